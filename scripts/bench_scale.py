"""Tall and wide data on clusters with memory limits, as multiples of the time that Dask takes to sum it."""

import shutil
import sys
import tempfile
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import psutil
import zarr

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator, open_dataset
from daskivm.cli.cluster import local_cluster
from daskivm.cli.simulate import write_store
from daskivm.datasets import make_index_volatility
from daskivm.designs import Gaussian
from daskivm.engine.passes import Passes
from daskivm.metrics import cosine_distance
from daskivm.sources.containers import as_table
from daskivm.stages.moments import TruncatedMoment

from harness import PassTimer, cramer_rao, heading, in_fresh_process, peak_memory, row, run_parts, timed

TALL = {"n_samples": 5_000_000, "chunks": 25_000}
WIDE = {"n_samples": 10_000, "n_features": 100_000, "chunks": (2000, 5000), "dtype": "float32"}
COLUMNS = ("data", "s", "one read, s", "reads", "passes", "cosine", "peak GB", "spilled", "restarts")


@contextmanager
def simulated(folder, write, **settings):
    """Yields the path that `write` filled, and the true variance index."""
    X, y, truth = make_index_volatility(**{"link": "quadratic"} | settings)
    if shutil.disk_usage(folder).free < 1.2 * X.nbytes:
        sys.exit(f"{folder} needs {1.2 * X.nbytes / 1e9:.0f} GB free; name another with --folder.")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch) / ("data.zarr" if write is write_store else "data")
        write(path, X, y, truth)
        yield str(path), truth.variance_index


def write_parquet(path, X, y, truth):
    names = [*(f"x{j}" for j in range(X.shape[1])), "y"]
    dd.from_dask_array(da.hstack([X, y[:, None]]).rechunk({1: -1}), names).to_parquet(path, write_index=False)


def one_read(path):
    data = da.from_zarr(f"{path}/X") if path.endswith(".zarr") else dd.read_parquet(path)
    return data.sum().compute()


def _bytes_spilled(dask_worker):
    return sum(
        value for key, value in dask_worker.digests_total.items() if {"disk-write", "bytes"} <= set(key)
    )


class Measured(NamedTuple):
    result: object
    seconds: float
    read: float
    passes: list
    peak: float
    spilled: int
    restarts: int


def measure(work, source, memory):
    """`work` of a path, or of lazy data's settings, on a new cluster. A read is timed before it and after."""
    with local_cluster(2, memory) as client:
        pids = client.run(lambda: psutil.Process().pid)
        client.run(lambda: IndexVolatilityRegressor and None)  # the workers' imports are not timed

        def read():
            return timed(partial(one_read, source))[0] if isinstance(source, str) else np.nan

        before = min(read(), read())
        with peak_memory() as peak, PassTimer() as passes:
            seconds, result = timed(partial(work, source))
        spilled = sum(client.run(_bytes_spilled).values())
        restarts = len(set(client.run(lambda: psutil.Process().pid).values()) - set(pids.values()))
        return Measured(result, seconds, (before + read()) / 2, passes, peak[0] / 1e9, spilled, restarts)


def fit(estimator, source, target="y"):
    data = open_dataset(source, target) if isinstance(source, str) else make_index_volatility(**source)[:2]
    return estimator.fit(*data)


def report(label, work, source, truth=None, memory="1GB", bound=None):
    found = in_fresh_process(measure, work, source, memory)
    distance = np.nan if truth is None else cosine_distance(found.result.variance_index_, truth)
    times = found.seconds, found.read, found.seconds / found.read
    extra = [distance / bound] if bound else []
    passes = getattr(found.result, "n_passes_", "")
    row(label, *times, passes, distance, found.peak, found.spilled, found.restarts, *extra)
    print("   ", "; ".join(f"{t}: {n} tasks, {s:.1f} s" for t, n, s in found.passes), file=sys.stderr)
    return found.result


default = partial(fit, IndexVolatilityRegressor())


def _add_targets(path, truth):
    """The mean of "rough" has a jump, which calls for trees. The spread of "flat" is constant."""
    X = da.from_zarr(f"{path}/X")
    noise = da.random.default_rng(1).normal(size=len(X), chunks=X.chunks[:1])
    jump = 2 * da.where(X[:, 0] > 0.3, X[:, 1] + X[:, 2], X[:, 3] - X[:, 1])
    targets = {"rough": jump + (0.5 + (X @ truth[:, 0]) ** 2) * noise, "flat": X[:, :10].sum(axis=1) + noise}
    for name, y in dask.compute(targets)[0].items():
        zarr.open_group(path).create_array(name, data=y, chunks=X.chunksize[:1])


def tall(options):
    heading(*COLUMNS, "cosine / bound")
    with simulated(options.folder, write_store, **TALL | {"n_samples": options.rows}) as (path, truth):
        _add_targets(path, truth)
        bound = cramer_rao("quadratic", options.rows)
        report(f"{options.rows:,} x 100", default, path, truth, bound=bound)
        report("with a constant spread", partial(default, target="flat"), path)
        rough = report("with a jump in the mean", partial(default, target="rough"), path, truth, bound=bound)
        assert rough._model.functions.mean.stack.trees
        report("the published estimator", partial(fit, SteinIndexEstimator()), path, truth, bound=bound)


def _predict(model, path):
    model.predict(open_dataset(path)[0]).compute()


def _predict_quantiles(model, path):
    model.predict_quantiles(open_dataset(path)[0], [0.01, 0.05, 0.5, 0.95, 0.99]).compute()


def _fit_dasks_frame(path):
    frame = dd.read_parquet(path)
    return IndexVolatilityRegressor().fit(frame[list(frame.columns[:-1])], frame["y"])


def parquet(options):
    """Dask's own sum of these files stalls on workers of 1 GB."""
    heading(*COLUMNS)
    with simulated(options.folder, write_parquet, **TALL | {"n_features": 50, "chunks": 200_000}) as found:
        model = report("5,000,000 x 50 in 25 files", default, *found, "3GB")
        report("predict", partial(_predict, model), found[0], memory="3GB")
        report("predict five quantiles", partial(_predict_quantiles, model), found[0], memory="3GB")
        report("a fit from dd.read_parquet", _fit_dasks_frame, *found, "3GB")


def lazy(options):
    heading(*COLUMNS, "cosine / bound")
    for n in (10_000_000, 100_000_000):
        settings = {"n_samples": n, "link": "quadratic"}
        truth = make_index_volatility(**settings)[2].variance_index
        report(f"{n:,} x 100, lazy", default, settings, truth, bound=cramer_rao("quadratic", n))


def wide(options):
    heading(*COLUMNS)
    for correlation in (0.0, 0.6):
        with simulated(options.folder, write_store, **WIDE, correlation=correlation) as found:
            report(f"10,000 x 100,000, AR({correlation})", default, *found, "1.5GB")


def _published(source):
    with warnings.catch_warnings(record=True) as caught:
        model = fit(SteinIndexEstimator(penalty="auto", mean_penalty=0.1, split=False), source)
    print("    warnings:", [str(one.message)[:50] for one in caught], file=sys.stderr)
    return model


def tiled(options):
    heading(*COLUMNS)
    settings = {"n_features": 20_000, "dtype": "float32", "chunks": (2000, 2500)}
    for n in (20_000, 60_000):
        with simulated(options.folder, write_store, n_samples=n, **settings) as found:
            report(f"{n:,} x 20,000", _published, *found, "1.5GB")


def _linear_regression(path):
    from dask_ml.linear_model import LinearRegression

    LinearRegression(solver="lbfgs").fit(*(da.from_zarr(f"{path}/{name}") for name in "Xy"))


def _lightgbm(path):
    """100 trees for y, then 100 under the Gamma loss for the squared residuals."""
    from lightgbm import DaskLGBMRegressor

    X, y = (da.from_zarr(f"{path}/{name}") for name in "Xy")
    squares = ((y - DaskLGBMRegressor(verbosity=-1).fit(X, y).predict(X)) ** 2 + 1e-6).persist()
    DaskLGBMRegressor(objective="gamma", verbosity=-1).fit(X, squares)


def peers(options):
    """Both peers hold the data in memory, so the workers are large."""
    if any(stats.isup and "loopback" not in stats.flags for stats in psutil.net_if_stats().values()):
        sys.exit(
            "LightGBM listens on every interface. Run this part in a network namespace with only loopback."
        )
    heading(*COLUMNS)
    with simulated(options.folder, write_store, **TALL) as (path, truth):
        report("daskivm", default, path, truth, "10GB")
        report("dask-ml", _linear_regression, path, memory="10GB")
        report("LightGBM", _lightgbm, path, memory="10GB")


def graph(options):
    """The graph of one pass over 10^10 rows for 100 workers, built on an empty store and not run."""
    heading("rows", "tasks", "build, s")
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch, dask.config.set(num_workers=100):
        X = zarr.create_array(f"{scratch}/X", shape=(10**10, 100), chunks=(25_000, 100), dtype=float)
        y = zarr.create_array(f"{scratch}/y", shape=(10**10,), chunks=(25_000,), dtype=float)
        seconds, (tasks, *_) = timed(
            lambda: Passes(as_table(X, y)).plan("pass", [TruncatedMoment(Gaussian(), 2, np.inf)])
        )
    row("10^10", len(tasks), seconds)


if __name__ == "__main__":
    parts = [tall, parquet, wide, lazy, tiled, peers, graph]
    run_parts(__doc__, parts, folder=tempfile.gettempdir(), rows=TALL["n_samples"])
