import os
import shutil
import signal
import sys
import warnings
from functools import partial

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from threadpoolctl import threadpool_info, threadpool_limits

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator, open_dataset, stein_moments
from daskivm.designs import Gaussian
from daskivm.engine.executor import Executor
from daskivm.metrics import sine_distance

from support import LOOPBACK, assert_close, assert_same_fit, fit, many_small_effects, simulated, write_group


@pytest.fixture
def tall(small_sample, small_tasks):
    """Data and its fit without a cluster; ask for it before the client."""
    X, y, _ = simulated(40_000, 10)
    return X, y, fit(X, y), SteinIndexEstimator().fit(X, y)


def test_a_cluster_gives_the_same_fits_from_a_relative_path(tall, client, tmp_path, monkeypatch, capsys):
    X, y, default, published = tall
    monkeypatch.chdir(tmp_path)
    group = write_group("data.zarr", X, y, chunks=(3000, 4))
    assert_same_fit(fit(*open_dataset("data.zarr"), progress=True), default)
    out, err = capsys.readouterr()
    assert not out and "sample rows" in err and "100%" in err
    assert_same_fit(fit(da.from_zarr("data.zarr/X") * 1, group["y"]), default)
    assert_same_fit(fit(*open_dataset(shutil.make_archive("data", "zip", "data.zarr"))), default)
    assert_same_fit(SteinIndexEstimator().fit(group["X"], group["y"]), published)
    np.testing.assert_allclose(default.predict(group["X"]).compute(), default.predict(X))


def test_persisted_collections(clean, client):
    X, frame = (
        da.from_array(clean.X, (300, 3)).persist(),
        dd.from_pandas(clean.frame, npartitions=3).persist(),
    )
    assert_same_fit(fit(X, frame["y"]), clean.model)
    assert_same_fit(fit(frame[clean.names], frame["y"]), clean.model)
    assert_same_fit(fit(X[X[:, 0] < 99] + 0, clean.y), clean.model)
    np.testing.assert_allclose(clean.model.predict(X[X[:, 0] < 99]).compute(), clean.model.predict(clean.X))


@pytest.mark.parametrize("scheduler", ["sync", "processes"])
def test_the_configured_scheduler(clean, scheduler):
    with dask.config.set(scheduler=scheduler, num_workers=1):
        assert_same_fit(fit(da.from_array(clean.X, 500), clean.y), clean.model)


def test_tiles_on_a_cluster(client):
    X, y, _ = simulated(6000, 120, link="quadratic")
    dense, tiled = (
        SteinIndexEstimator(penalty="auto", memory_limit=limit).fit(da.from_array(X, (2000, 30)), y)
        for limit in (None, "500kB")
    )
    assert tiled.moment_ is None and sine_distance(tiled.variance_index_, dense.variance_index_) < 5e-3


def test_large_inputs_are_sent_once_and_not_in_the_graph(client, small_sample, monkeypatch):
    X, y, _ = simulated(40_000, 100)
    sent, scatter = [], client.scatter
    monkeypatch.setattr(
        client, "scatter", lambda data, **options: sent.extend(data) or scatter(data, **options)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert fit(X, y).n_passes_ >= 2
        assert sum(part.nbytes for part in sent if isinstance(part, np.ndarray)) == X.nbytes + y.nbytes
        stein_moments(np.ones((5, 1300)), np.ones(5), design=Gaussian(cov=np.eye(1300) + 0.1), order=1)


def test_a_store_that_the_workers_cannot_see_is_an_error(clean, client):
    write_group("memory://private.zarr", clean.X, clean.y)  # it exists in this process alone
    with pytest.raises(ValueError, match="worker cannot see the store"):
        fit(*open_dataset("memory://private.zarr"))


class Fatal(Gaussian):
    """Kills the worker that first computes a second-order moment with it."""

    def __init__(self, marker):
        super().__init__()
        self.marker = marker

    def score_derivative(self, x):
        die_once(self.marker)
        return super().score_derivative(x)


def die_once(marker):
    try:
        get_worker()
        marker.touch(exist_ok=False)
    except (ValueError, FileExistsError):
        return
    os.kill(os.getpid(), signal.SIGKILL)


def fatal_on_second_reading(folder, block, block_id=None):
    if block_id == (7, 0):
        if (folder / "read").exists():
            die_once(folder / "killed")
        (folder / "read").touch()
    return block


@pytest.fixture
def by_value():
    """Workers cannot import this module, so its functions travel whole."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def test_a_killed_worker_changes_nothing(tall, client, tmp_path, by_value):
    X, y, default, _ = tall
    lazy = da.from_array(X, (2000, 10)).map_blocks(partial(fatal_on_second_reading, tmp_path), meta=X[:0])
    assert_same_fit(fit(lazy, da.from_array(y, 2000)), default)
    assert (tmp_path / "killed").exists()


def test_rows_that_a_killed_worker_held_are_sent_again(tall, client, tmp_path, by_value):
    X, y, _, published = tall
    model = SteinIndexEstimator(design=Fatal(tmp_path / "killed")).fit(X, y)
    assert (tmp_path / "killed").exists() and model.n_samples_ == 40_000
    assert_close(model.moment_, published.moment_)


@pytest.mark.parametrize("lazy", [False, True])
def test_fit_inside_a_task_on_one_thread_finishes(clean, lazy):
    def task(X, y):
        return fit(da.from_array(X, (500, 8)) if lazy else X, y)

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK) as one,
        Client(one) as client,
    ):
        assert_same_fit(client.submit(task, clean.X, clean.y).result(timeout=60), clean.model)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_threads_do_not_multiply_and_are_restored(clean, small_tasks):
    seen = set()

    class Watching(Gaussian):
        def score(self, x):
            seen.update(blas_threads())
            return x

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        stein_moments(
            da.from_array(clean.X, (1000, 8)).repeat(4, 0), np.ones(8000), design=Watching(), order=1
        )
        fit(clean.X, clean.y)
        assert seen == {1} and blas_threads() == before


@pytest.fixture
def with_background(monkeypatch):
    """Data and its fit without a cluster; ask for it before the client."""
    monkeypatch.setattr("daskivm.stages.adaptive.all_rows.products.LARGE_PIECE", 0)
    X, y = many_small_effects()
    return X, y, fit(X, y)


def test_a_cluster_fits_many_small_effects(with_background, client):
    X, y, local = with_background
    model = fit(da.from_array(X, (400, 250)), y)
    assert "small effects" in model.summary()
    np.testing.assert_allclose(model.predict(da.from_array(X, 400)).compute(), local.predict(X), atol=1e-4)


def test_work_inside_a_task_has_the_budget_of_its_slot(client):
    def budget():
        return Executor(in_memory=True).capacities()

    worker = next(iter(client.scheduler_info()["workers"].values()))
    assert client.submit(budget).result() == [(1, worker["memory_limit"] / worker["nthreads"])]


def test_a_scheduler_without_the_package_is_named(client, clean, monkeypatch):
    monkeypatch.setattr("daskivm.engine.executor._checked", set())
    monkeypatch.setattr(client, "run_on_scheduler", lambda _: False)
    with pytest.raises(ValueError, match="not installed on the cluster's scheduler"):
        IndexVolatilityRegressor().fit(clean.X, clean.y)
