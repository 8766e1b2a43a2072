"""Tall and wide stores on clusters with memory limits. One read is da.from_zarr(X).sum() there."""

import logging
import shutil
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import dask.array as da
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

from harness import cramer_rao, heading, in_fresh_process, peak_memory, row, run_parts, timed

WIDE = {"n_samples": 10_000, "n_features": 100_000, "chunks": (2000, 5000), "dtype": "float32"}


@contextmanager
def store(folder, **settings):
    X, y, truth = make_index_volatility(**{"link": "quadratic"} | settings)
    if shutil.disk_usage(folder).free < 1.2 * X.nbytes:
        sys.exit(f"{folder} needs {1.2 * X.nbytes / 1e9:.0f} GB free; name another with --folder.")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        write_store(Path(scratch) / "data.zarr", X, y, truth)
        yield f"{scratch}/data.zarr", truth.variance_index


def _bytes_spilled(dask_worker):
    return sum(
        value for key, value in dask_worker.digests_total.items() if {"disk-write", "bytes"} <= set(key)
    )


def measure(source, estimator, memory, workers=2, pinned=False):
    """Fit a store's path, or lazy data's settings, on a new cluster."""
    with local_cluster(workers, memory) as client:
        X, y = open_dataset(source) if isinstance(source, str) else make_index_volatility(**source)[:2]
        pids = client.run(lambda: psutil.Process().pid)
        for core, pid in zip(psutil.Process().cpu_affinity(), pids.values() if pinned else (), strict=False):
            for thread in psutil.Process(pid).threads():
                psutil.Process(thread.id).cpu_affinity([core])
        read = np.nan
        if isinstance(source, str):
            read = min(timed(da.from_zarr(f"{source}/X").sum().compute)[0] for _ in range(2))
        with peak_memory() as peak, PassTimer() as passes:
            seconds, model = timed(lambda: estimator.fit(X, y))
        return {
            "read": read,
            "seconds": seconds,
            "passes": passes,
            "model": model,
            "peak": peak[0] / 1e9,
            "spilled": sum(client.run(_bytes_spilled).values()),
            "restarts": len(set(client.run(lambda: psutil.Process().pid).values()) - set(pids.values())),
        }


class PassTimer(logging.Handler):
    """Collects the title, task count and seconds of each graph, from the engine's log."""

    def __enter__(self):
        self.graphs = []
        logging.getLogger("daskivm").setLevel(logging.INFO)
        logging.getLogger("daskivm").addHandler(self)
        return self.graphs

    def __exit__(self, *_):
        logging.getLogger("daskivm").removeHandler(self)

    def emit(self, record):
        self.graphs.append(record.args)


COLUMNS = ("data", "fit, s", "one read, s", "reads", "passes", "cosine", "peak GB", "spilled", "restarts")


def report(label, source, truth, estimator, memory, *extra):
    found = in_fresh_process(measure, source, estimator, memory)
    distance = cosine_distance(found["model"].variance_index_, truth)
    figures = [
        found["seconds"],
        found["read"],
        found["seconds"] / found["read"],
        found["model"].n_passes_,
        distance,
    ]
    row(label, *figures, found["peak"], found["spilled"], found["restarts"], *(f(distance) for f in extra))
    print("   ", "; ".join(f"{t}: {n} tasks, {s:.1f} s" for t, n, s in found["passes"]), file=sys.stderr)
    return found["model"]


def tall(options):
    heading(*COLUMNS, "cosine / bound")
    for n in (500_000, 5_000_000):
        with store(options.folder, n_samples=n, chunks=25_000) as (path, truth):
            report(f"{n:,} x 100", path, truth, IndexVolatilityRegressor(), "1GB", partial(over_bound, n))
            report(
                f"{n:,} x 100, published", path, truth, SteinIndexEstimator(), "1GB", partial(over_bound, n)
            )


def over_bound(n, distance):
    return distance / cramer_rao("quadratic", n)


def huge(options):
    heading(*COLUMNS, "cosine / bound")
    with store(options.folder, n_samples=20_000_000, chunks=25_000) as (path, truth):
        report("20,000,000 x 100", path, truth, IndexVolatilityRegressor(), "1GB", partial(over_bound, 2e7))


def lazy(options):
    heading(*COLUMNS, "cosine / bound")
    for n in (10_000_000, 100_000_000):
        settings = {"n_samples": n, "link": "quadratic"}
        truth = make_index_volatility(**settings)[2].variance_index
        report(
            f"{n:,} x 100, lazy", settings, truth, IndexVolatilityRegressor(), "1GB", partial(over_bound, n)
        )


def wide(options):
    heading(*COLUMNS)
    for correlation in (0.0, 0.6):
        with store(options.folder, **WIDE, correlation=correlation) as (path, truth):
            report(f"10,000 x 100,000, AR({correlation})", path, truth, IndexVolatilityRegressor(), "1.5GB")


def tiled(options):
    heading(*COLUMNS)
    settings = {"n_samples": 20_000, "dtype": "float32", "chunks": (2000, 2500)}
    published = partial(SteinIndexEstimator, penalty="auto", mean_penalty=0.1, split=False)
    with store(options.folder, n_features=20_000, **settings) as (path, truth):
        report("20,000 x 20,000, tiled", path, truth, published(), "1.5GB")
    with store(options.folder, n_features=3000, **settings) as (path, truth):
        dense = report("20,000 x 3,000, dense", path, truth, published(), "1.5GB")
        tiles = report("20,000 x 3,000, tiled", path, truth, published(memory_limit="200MB"), "1.5GB")
    distance = cosine_distance(dense.variance_index_, tiles.variance_index_)
    print(f"\nCosine distance between the two routes: {distance:.1e}")


def workers(options):
    """Zarr decodes in threads of its own, so a lone worker uses a second core unless it is pinned to one."""
    heading("workers", "passes on one, s", "passes on two, s", "speed-up", "one read's speed-up")
    with store(options.folder, n_samples=2_000_000, chunks=25_000) as (path, _):
        for pinned in (True, False):
            runs = [
                in_fresh_process(measure, path, IndexVolatilityRegressor(), "1GB", k, pinned) for k in (1, 2)
            ]
            one, two = (sum(seconds for *_, seconds in run["passes"]) for run in runs)
            row(
                "a core each" if pinned else "unpinned",
                one,
                two,
                one / two,
                runs[0]["read"] / runs[1]["read"],
            )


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
    run_parts(__doc__, [tall, huge, lazy, wide, tiled, workers, graph], folder=tempfile.gettempdir())
