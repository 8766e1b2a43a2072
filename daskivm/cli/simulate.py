"""daskivm simulate, and the demo that is built on it."""

import inspect
import tempfile
import time
from pathlib import Path
from typing import Any

import click
import dask.array as da
import numpy as np
import zarr

from daskivm.cli.cluster import local_cluster
from daskivm.cli.config import read_config
from daskivm.cli.terminal import echo_sections, shows_progress
from daskivm.datasets import Truth, make_index_volatility
from daskivm.engine.writing import store_arrays
from daskivm.errors import InputError, listed
from daskivm.outputs import check_output, whole_or_nothing


def run_simulate(config: str, out: str, overwrite: bool, quiet: bool | None) -> None:
    settings = read_config(config, "simulate", list(inspect.signature(make_index_volatility).parameters))
    check_output(out, overwrite, [config], store=True)
    try:
        X, y, truth = make_index_volatility(**settings)
    except InputError as error:
        raise InputError(f"{config}: {error}") from None
    with whole_or_nothing(out, overwrite, store=True) as draft:
        write_store(draft, X, y, truth, progress=shows_progress(quiet))
    click.echo(f"Wrote X ({X.shape[0]:,} x {X.shape[1]:,}), y and the true indices to {out}.")


def write_store(path: Path, X: da.Array, y: da.Array, truth: Truth, progress: bool = False) -> None:
    group = zarr.create_group(path)
    known = group.create_group("truth")
    for name in ("mean_index", "variance_index"):
        known.create_array(name, data=getattr(truth, name))
    # Every chunk is written, so that a missing one always means loss.
    config: Any = {"write_empty_chunks": True}
    targets = [
        group.create_array(
            name, shape=array.shape, chunks=tuple(map(int, array.chunksize)), dtype=array.dtype, config=config
        )
        for name, array in (("X", X), ("y", y))
    ]
    store_arrays("write store", [X, y], targets, progress)


def run_demo(rows: int, quiet: bool | None) -> None:
    from daskivm.estimators.regressor import IndexVolatilityRegressor
    from daskivm.metrics import cosine_distance
    from daskivm.sources.files import open_dataset
    from daskivm.summary.facts import describe
    from daskivm.summary.wording import summary_sections

    X, y, truth = make_index_volatility(rows, 100, link="quadratic")
    click.echo(f"Simulating {rows:,} x 100 with spread 0.5 + (gamma.x)^2, on two local workers.", err=True)
    with tempfile.TemporaryDirectory(prefix="daskivm-demo-") as folder, local_cluster(2):
        store = Path(folder) / "demo.zarr"
        write_store(store, X, y, truth, progress=shows_progress(quiet))
        started = time.perf_counter()
        model = IndexVolatilityRegressor(progress=shows_progress(quiet)).fit(*open_dataset(store))
        seconds = time.perf_counter() - started

    echo_sections(summary_sections(describe(model)))
    click.echo()
    for label, index in (("Columns found:", model.variance_index_), ("True columns: ", truth.variance_index)):
        click.echo(f"{label} {listed((f'x{j}' for j in np.flatnonzero(index)), 20)}")
    distance = cosine_distance(model.variance_index_, truth.variance_index)
    click.echo(f"Cosine distance to the true variance index: {distance:.1e} (fitted in {seconds:.1f} s)")
