"""Writes tables of predictions, one after another, as Zarr, Parquet or CSV. Each returns the rows' count."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskivm.errors import InputError

_ZARR_CHUNK_ROWS = 2**18
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_SIGNED_NUMBER = r"^[+-][0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?$"


def _write_zarr(path: Path, tables: Iterator[pa.Table]) -> int:
    import zarr

    group, rows = zarr.create_group(path), 0
    for table in tables:
        for name, column in zip(table.column_names, table.columns, strict=True):
            numbers = pa.types.is_floating(column.type) or (
                pa.types.is_integer(column.type) and not column.null_count
            )
            values = column.to_numpy() if numbers else column.cast(pa.string()).fill_null("").to_numpy()
            if name not in group:
                fill = np.nan if values.dtype.kind == "f" else None
                dtype = values.dtype if numbers else str
                group.create_array(
                    name,
                    shape=(0,),
                    chunks=(_ZARR_CHUNK_ROWS,),
                    dtype=dtype,
                    dimension_names=["row"],
                    fill_value=fill,
                )
            array = group[name]
            assert isinstance(array, zarr.Array)
            if (array.dtype.kind in "iuf") != numbers:
                raise InputError(
                    f"Zarr cannot hold the gaps in the integers of {name!r}. Write Parquet or CSV."
                )
            array.append(values)
        rows += len(table)
    return rows


def _write_all(path: Path, tables: Iterator[pa.Table], writer: Any) -> int:
    first, rows = next(tables), 0
    with writer(str(path), first.schema) as sink:
        for table in chain([first], tables):
            sink.write_table(table.cast(first.schema))
            rows += len(table)
    return rows


def _write_parquet(path: Path, tables: Iterator[pa.Table]) -> int:
    from pyarrow.parquet import ParquetWriter

    return _write_all(path, tables, ParquetWriter)


def _write_csv(path: Path, tables: Iterator[pa.Table]) -> int:
    from pyarrow.csv import CSVWriter

    inert = (
        pa.table(list(map(_inert, t.columns)), _inert(pa.array(t.column_names)).to_pylist()) for t in tables
    )
    return _write_all(path, inert, CSVWriter)


def _inert(column: Any) -> Any:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    runs = pc.and_not(*(pc.match_substring_regex(column, form) for form in (_FORMULA, _SIGNED_NUMBER)))
    return pc.if_else(runs, pc.utf8_replace_slice(column, 0, 0, "'"), column)


WRITERS = {".zarr": _write_zarr, ".parquet": _write_parquet, ".csv": _write_csv}


def writer_for(out: str) -> Callable[[Path, Iterator[pa.Table]], int]:
    if (write := WRITERS.get(Path(out).suffix.lower())) is None:
        raise InputError(f"--out must end in .zarr, .parquet or .csv; got {out}.")
    return write
