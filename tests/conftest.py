import gc
import signal
import sys
import warnings
from types import SimpleNamespace

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from daskivm.cli.main import main

from support import LOOPBACK, fit, simulated


@pytest.fixture(scope="session")
def clean():
    """A small table, and its fit from NumPy arrays in memory."""
    X, y, truth = simulated()
    frame = pd.DataFrame(X, columns=list("abcdefgh")).assign(y=y)
    return SimpleNamespace(X=X, y=y, truth=truth, frame=frame, names=list("abcdefgh"), model=fit(X, y))


@pytest.fixture(scope="session")
def cluster():
    # It is mostly idle, and watching itself would then take a tenth of a core from the other tests.
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    with (
        dask.config.set(quiet),
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", **LOOPBACK) as running,
    ):
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture
def small_sample(monkeypatch):
    """Shrinks the sample, so that modest data takes the road of tall data."""
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 3000)


@pytest.fixture
def small_tasks(monkeypatch):
    """Shrinks the tasks, so that modest data is cut as huge data is."""
    for module in ("layout", "mapping"):
        monkeypatch.setattr(f"daskivm.engine.{module}.SMALL_TASK", 2**16)
    for module in ("layout", "mapping", "columns"):
        monkeypatch.setattr(f"daskivm.engine.{module}.LARGE_PIECE", 2**21)


@pytest.fixture
def daskivm(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["daskivm", *map(str, arguments)])
        handler, thresholds = signal.getsignal(signal.SIGTERM), gc.get_threshold()
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            main()
        signal.signal(signal.SIGTERM, handler)
        gc.set_threshold(*thresholds)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code or 0, out=out, err=err)

    return run


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and parallel workers must collect the same names."""
    return argname if isinstance(val, bytes) else None
