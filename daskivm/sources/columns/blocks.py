"""Finds the blocks of numbers in a table: columns of lists, a dict's matrices, and a Zarr group's matrix."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskivm.errors import InputError
from daskivm.sources.columns.frames import Frame
from daskivm.sources.zarr_arrays.stored import StoredArray

_IN_A_BLOCK = re.compile(r"(.*)\[[0-9]+\]", re.DOTALL)
_FRAME_ROWS = 2**18  # in a partition of a store's 1-D arrays; some megabytes a column


class Block(NamedTuple):
    start: int  # the place of its first column in the table
    values: Any  # of shape (n, width)
    names: Sequence[str]


def block_names(name: Any, width: int) -> list[str]:
    return [f"{name}[{k}]" for k in range(width)]


def stem(name: str) -> str:
    """The block's name: "emb" for "emb[3]". Any other name is its own."""
    return found[1] if (found := _IN_A_BLOCK.fullmatch(name)) else name


def fitted_widths(names: Sequence[str]) -> Counter[str]:
    """The width of each block among a model's columns."""
    return Counter(block for name in names if (block := stem(name)) != name)


def may_hold_lists(dtype: Any) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return is_list_type(dtype.pyarrow_dtype)
    return dtype == np.dtype(object)


def is_list_type(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _lists(column: pd.Series) -> pa.ChunkedArray | None:
    """The column as Arrow lists; None unless each cell is a gap or a list of numbers."""
    cells = column if column.dtype == object else ()
    if not all(isinstance(cell, list | np.ndarray) or pd.isna(cell) is True for cell in cells):
        return None
    try:
        lists = pa.chunked_array(pa.table({"": column})[""])
    except pa.ArrowException:  # arrays of several types, or cells that are no numbers
        try:
            lists = pa.chunked_array(
                [pa.array([np.asarray(cell).tolist() for cell in column], from_pandas=True)]
            )
        except pa.ArrowException:
            return None
    if pa.types.is_null(lists.type):
        return lists.cast(pa.list_(pa.float64()))
    kinds = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_null
    return lists if is_list_type(lists.type) and any(kind(lists.type.value_type) for kind in kinds) else None


def list_lengths(column: pd.Series) -> set[int]:
    """Empty unless it holds lists of numbers."""
    lists = _lists(column) if may_hold_lists(column.dtype) else None
    return set() if lists is None else set(pc.unique(pc.list_value_length(lists)).drop_null().to_pylist())


def list_block(column: Frame, width: int | None) -> np.ndarray | da.Array | None:
    """The column's block; None for no lists, or ragged ones. A lazy column's first lists give `width`."""
    [dtype] = column.dtypes
    if not (width or may_hold_lists(dtype)):
        return None
    if not width:
        partitions = (dask.get(column.graph, key) for key in column.keys)
        first = next((partition for partition in partitions if partition.notna().any()), column.in_memory)
        lengths = set() if first is None else list_lengths(first)
        if len(lengths) != 1 or not (width := lengths.pop()):
            return None
    own = (
        dtype.pyarrow_dtype.value_type if isinstance(dtype, pd.ArrowDtype) and may_hold_lists(dtype) else None
    )
    is_single = own in (pa.float16(), pa.float32())
    return column.mapped(partial(_list_values, width), width, np.float32 if is_single else float)


def _list_values(width: int, column: pd.Series) -> np.ndarray:
    """The lists as a matrix (n, width), in the numbers' own type unless there are gaps."""
    lists = _lists(column) if may_hold_lists(column.dtype) else None
    if column.isna().all():
        return np.full((len(column), width), np.nan)
    if lists is None:
        raise InputError(f"Column {column.name!r} must hold lists of {width} numbers. Mend it.")
    lengths = pc.list_value_length(lists).to_numpy()
    present = ~np.isnan(lengths)
    if len(odd := np.flatnonzero(present & (lengths != width))):
        raise InputError(
            f"Column {column.name!r} holds ragged lists: row {column.index[odd[0]]} has "
            f"{lengths[odd[0]]:.0f} numbers, and the block has {width}. Pad them, or leave the column out."
        )
    numbers = pc.list_flatten(lists)
    if numbers.null_count and not pa.types.is_floating(numbers.type):
        numbers = numbers.cast(pa.float64(), safe=False)
    found = numbers.to_numpy().reshape(-1, width)
    if present.all():
        return found
    values = np.full((len(column), width), np.nan, np.result_type(found, np.float32))
    values[present] = found
    return values


def split_store(stored: StoredArray) -> tuple[StoredArray | Frame | None, list[Block]]:
    """The 1-D arrays, as a lazy frame if any holds text or dates; and each run of a matrix's columns."""
    in_matrix = np.array([len(variable.stored_shape) == 2 for variable in stored.variables])[
        stored.variable_of_column
    ]
    if stored.ndim == 1 or in_matrix.all() or not (in_matrix.any() or stored.dtype == object):
        return stored, []
    runs = np.split(np.arange(len(in_matrix)), np.flatnonzero(np.diff(in_matrix)) + 1)
    matrices = [(int(run[0]), stored.only(run)) for run in runs if in_matrix[run[0]]]
    vectors = stored.only(np.flatnonzero(~in_matrix))
    blocks = [Block(start, matrix, matrix.names or ()) for start, matrix in matrices]
    return _stored_frame(vectors) if vectors.dtype == object else vectors, blocks


def _stored_frame(stored: StoredArray) -> Frame:
    n, name = stored.shape[0], f"read-vectors-{uuid4().hex}"
    step = stored.unit_rows * max(_FRAME_ROWS // stored.unit_rows, 1)
    spans = [(start, min(start + step, n)) for start in range(0, n, step)]
    graph: dict[Any, Any] = {
        (name, i): (partial(_read_frame, stored, *span),) for i, span in enumerate(spans)
    }
    lengths = tuple(stop - start for start, stop in spans)
    return Frame(_read_frame(stored, 0, 0).dtypes, 2, graph, list(graph), lengths=lengths)


def _read_frame(stored: StoredArray, start: int, stop: int) -> pd.DataFrame:
    columns = {}
    for place, name in enumerate(stored.names or ()):
        single = stored.only(np.array([place]))
        values, dtype = pd.Series(single[start:stop, 0]), single.variables[0].dtype
        columns[name] = values.astype(dtype if dtype.kind in "fiubMm" else pd.StringDtype("pyarrow"))
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(start, stop))
