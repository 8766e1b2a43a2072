"""daskivm predict."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from daskivm.cli.data import dataset_of, working_on
from daskivm.engine.mapping import in_order
from daskivm.errors import InputError
from daskivm.estimators.loading import load
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.model import PREDICTIONS
from daskivm.outputs import check_output, whole_or_nothing
from daskivm.sources.choice import Choice

_ZARR_CHUNK_ROWS = 2**18


def run_predict(options: dict[str, Any]) -> None:
    model, out = load(options["model"]), options["out"]
    if not isinstance(model, IndexVolatilityRegressor):
        raise InputError(
            "The published estimator finds indices but no variance link. Fit the default one to predict."
        )
    write = _WRITERS.get(Path(out).suffix.lower())
    if write is None:
        raise InputError(f"--out must end in .zarr, .parquet or .csv; got {out}.")
    names = list(getattr(model, "feature_names_in_", ()))
    dataset = dataset_of(options, Choice(None, names or None))
    check_output(
        out,
        options["overwrite"],
        [options["model"], *dataset.local_paths, *filter(None, [options["config"]])],
    )
    model.set_params(missing=options["missing"] or model.missing)

    with working_on(dataset, options) as table, whole_or_nothing(out, options["overwrite"]) as draft:
        predictions = model._predict_all(model._table_to_predict(table), options["coverage"])
        rows = write(draft, in_order("predict", predictions, progress=not options["quiet"]))
    click.echo(f"Wrote {', '.join(PREDICTIONS)} for {rows:,} rows to {out}.")


def _write_zarr(path: Path, blocks: Iterable[np.ndarray]) -> int:
    import zarr

    group = zarr.create_group(path)
    arrays = [
        group.create_array(
            name,
            shape=(0,),
            chunks=(_ZARR_CHUNK_ROWS,),
            dtype=float,
            fill_value=np.nan,
            dimension_names=["row"],
        )
        for name in PREDICTIONS
    ]
    for block in blocks:
        for array, column in zip(arrays, block.T, strict=True):
            array.append(column)
    return arrays[0].shape[0]


def _write_table(path: Path, blocks: Iterable[np.ndarray], writer: Any) -> int:
    import pyarrow as pa

    schema, rows = pa.schema((name, pa.float64()) for name in PREDICTIONS), 0
    with writer(str(path), schema) as sink:
        for block in blocks:
            sink.write_table(pa.Table.from_arrays(list(np.ascontiguousarray(block.T)), schema=schema))
            rows += len(block)
    return rows


def _write_parquet(path: Path, blocks: Iterable[np.ndarray]) -> int:
    from pyarrow.parquet import ParquetWriter

    return _write_table(path, blocks, ParquetWriter)


def _write_csv(path: Path, blocks: Iterable[np.ndarray]) -> int:
    from pyarrow.csv import CSVWriter

    return _write_table(path, blocks, CSVWriter)


_WRITERS = {".zarr": _write_zarr, ".parquet": _write_parquet, ".csv": _write_csv}
