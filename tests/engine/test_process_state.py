import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import pytest
from distributed import Client, LocalCluster

from daskivm.engine.executor import Executor
from daskivm.engine.turns import Turns

from support import LOOPBACK, assert_same_fit, fit

SCRIPT = """
import multiprocessing, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

def work(seed):
    import daskivm
    X = np.random.default_rng(seed).normal(size=(3000, 4))
    y = X[:, 0] * X[:, 1] + np.exp(X[:, 2] / 2) * np.random.default_rng(9).normal(size=3000)
    model = daskivm.IndexVolatilityRegressor() if seed % 2 else daskivm.SteinIndexEstimator(order=1)
    return int(np.abs(model.fit(X, y).variance_index_).argmax())

def threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

threadpool_limits(2, "blas")
if sys.argv[1] == "threads":
    with ThreadPoolExecutor(2) as pool:
        other = pool.map(work, [1, 2, 3])
        found = [work(5), *other]
else:
    work(1)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        found = pool.map(work, [1, 2, 3, 5])
after = threads()
with threadpool_limits(1, "blas"):
    inside = threads()
print(found, after, inside, threads())
"""


@pytest.mark.parametrize("how", ["threads", "fork"])
def test_fits_finish_in_threads_and_forks_and_leave_the_limits_as_they_were(how):
    done = subprocess.run([sys.executable, "-c", SCRIPT, how], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == "[2, 2, 2, 2] {2} {1} {2}", done.stderr


def test_another_thread_may_set_limits_after_a_fit():
    script = SCRIPT.partition("threadpool_limits(2")[0] + (
        "def limited():\n    with threadpool_limits(3, 'blas'):\n        return threads()\n"
        "work(2)\nprint(ThreadPoolExecutor(1).submit(limited).result())"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == "{3}", done.stderr


def test_an_adaptive_cluster_grows_from_nothing(clean, daskivm):
    clean.frame.to_csv("t.csv", index=False)
    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp://", threads_per_worker=1, memory_limit="20GB", **LOOPBACK
    ) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=10)
        with Client(cluster):
            assert_same_fit(fit(clean.X, clean.y), clean.model)
        cluster.scale(0)
        assert daskivm("fit", "t.csv", "--scheduler", cluster.scheduler_address).status == 0


def test_every_worker_counts_for_the_memory_of_a_task():
    with LocalCluster(
        n_workers=6, processes=False, protocol="tcp://", threads_per_worker=1, memory_limit="20GB", **LOOPBACK
    ) as cluster:
        cluster.new_spec["options"]["nthreads"] = 10
        cluster.scale(7)
        with Client(cluster) as client:
            client.wait_for_workers(7)
            assert Executor().threads() == 16 and Executor().memory_a_task() <= 2e9


def test_retries_asked_for_on_x_are_kept(clean, client, tmp_path):
    def fails_at_first(block, block_id=None):
        if not (mark := tmp_path / str(block_id)).exists():
            mark.touch()
            raise ConnectionError("at first")
        return block

    with dask.annotate(retries=2):
        X = da.from_array(clean.X, (500, 8)).map_blocks(fails_at_first, meta=clean.X[:0])
    assert_same_fit(fit(X, clean.y), clean.model)
    assert len(list(tmp_path.iterdir())) == 4


FAULTS = """
import resource, numpy as np
from daskivm.engine.allocator import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    print(faults())
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_worker_reuses_memory_inside_a_task_and_hands_it_back_after():
    as_a_worker = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    as_a_worker["MALLOC_TRIM_THRESHOLD_"] = "65536"
    done = subprocess.run([sys.executable, "-c", FAULTS], capture_output=True, env=as_a_worker, check=True)
    inside, after = map(int, done.stdout.split())
    assert 10 * inside < after


def test_lightgbm_is_shared_only_under_one_count_of_threads():
    turns, entered = Turns(), []

    def enter(setting):
        with turns.taken(setting):
            entered.append(setting)

    with ThreadPoolExecutor(2) as pool:
        with turns.taken(1):
            other, same = pool.submit(enter, 2), pool.submit(enter, 1)
            same.result()
            assert entered == [1]
        other.result()
    assert entered == [1, 2]
