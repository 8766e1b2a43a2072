"""A function of each row: at once for data in memory, and lazily, a block at a time, for the rest."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from daskivm.engine.allocator import reusing_memory
from daskivm.engine.audit import Audit, refuse_faults
from daskivm.engine.blas import one_blas_thread
from daskivm.engine.executor import Executor
from daskivm.engine.layout import LARGE_PIECE, SMALL_TASK, StoreLayout, holds_sparse
from daskivm.engine.passes import common_length
from daskivm.engine.progress import Progress
from daskivm.engine.survey import with_known_lengths
from daskivm.errors import InputError, warn_user
from daskivm.kernels.batch import as_block, dense, gaps_in, side_by_side, surely_finite
from daskivm.model.background import Background
from daskivm.model.novelty import Novelty
from daskivm.sources.table import Array, Table
from daskivm.sources.zarr_arrays.stored import StoredArray

_WIDEST_FULLY_CHECKED = 512  # beyond this, reading every column costs far more than predicting
_BATCH_ENTRIES = 2**20
_MOST_BATCH_ROWS = 2**13  # a basis of several indices takes some 200 numbers a row
_BLOCKS_A_THREAD = 8  # computed together: enough to keep the threads busy, and little to hold


@dataclass(frozen=True)
class _RowMap:
    function: Callable[..., np.ndarray]
    shape: tuple[int, ...]
    read: np.ndarray  # columns of the table
    used: np.ndarray  # places among those read, and then among the `background`'s
    missing: str | None
    labels: Table
    novelty: Novelty | None
    background: Background | None

    def __call__(self, x: np.ndarray, *beside: np.ndarray) -> np.ndarray:
        n = x.shape[0]
        for y in beside:
            if len(y) != n:
                raise InputError(
                    f"X has {n} rows but y has {len(y)}; they must match, in each lazy block too."
                )
        result, faults, new = np.full((n, *self.shape), np.nan), np.zeros(len(self.read), dtype=int), []
        step = int(
            np.clip(
                _BATCH_ENTRIES // (len(self.used) if self.background else x.shape[1]), 1, _MOST_BATCH_ROWS
            )
        )
        for start in range(0, n, step):
            block = as_block(x[start : start + step])
            if not (self.background and block.dtype.kind in "fiub"):
                block = dense(block).astype(float, copy=False)
            whole = np.ones(block.shape[0], dtype=bool)
            if self.missing != "keep" and not surely_finite(block):
                gaps = gaps_in(block)
                whole, faults = gaps.sum(axis=1) == 0, faults + gaps.sum(axis=0)
            if whole.any():
                used = self.background.taken(block, self.used) if self.background else block[:, self.used]
                used = used if whole.all() else used[whole]
                result[start : start + step][whole] = self.function(
                    used, *(y[start : start + step][whole].astype(float) for y in beside)
                )
                new += [self.novelty.counts(used)] if self.novelty else []
        if faults.any():
            audit = Audit(gaps_in_x=faults).over_table(self.read, int(self.read.max()) + 1)
            refuse_faults(self.labels, audit, self.missing)
        for message in self.novelty.warnings(np.sum(new, axis=0), n) if self.novelty and new else ():
            warn_user(message)
        return result


def _apply(x: np.ndarray, row_map: _RowMap, *beside: np.ndarray) -> np.ndarray:
    with reusing_memory(), one_blas_thread():
        return row_map(x, *(np.asarray(y).ravel() for y in beside)).reshape(x.shape[0], prod(row_map.shape))


def columns_to_read(n_columns: int, used: np.ndarray) -> np.ndarray:
    """Every column, so that a gap is noticed; but of wide data without a background only those used."""
    if n_columns <= _WIDEST_FULLY_CHECKED or np.any(used >= n_columns):
        return np.arange(n_columns)
    return used if len(used) else np.arange(1)


def map_rows(
    title: str,
    table: Table,
    function: Callable[..., np.ndarray],
    columns: np.ndarray,
    shape: tuple[int, ...],
    missing: str | None,
    novelty: Novelty | None = None,
    background: Background | None = None,
) -> np.ndarray | da.Array:
    """`function` of the rows of the sorted `columns`, shape (n, *shape); NaN for a row that is dropped.

    If the table has a y, that is the function's second argument.
    """
    table = _paired(table)
    if table.stand_in:
        missing, novelty = "keep" if missing == "keep" else "drop", None
    read = columns_to_read(table.n_columns, columns)
    labels = Table(np.empty((0, 0)), names=table.names)
    background = background if np.any(columns >= table.n_columns) else None
    used = columns if background else np.searchsorted(read, columns)
    row_map = _RowMap(function, shape, read, used, missing, labels, novelty, background)
    parts = [(table.parts[number], places) for number, places in table.runs(read)]
    if not any(isinstance(part, StoredArray | da.Array) for part in table.parts):
        beside = [] if table.y is None else [np.asarray(table.y)]
        return row_map(side_by_side([_taken(*part) for part in parts]), *beside)

    x = _in_whole_rows(parts, keeps_sparse=background is not None)
    # The model is one node of the graph, however many blocks use it.
    token = uuid.uuid4().hex
    model = dask.delayed(row_map, traverse=False, name=f"model-{token}")
    # Dask would copy each block to drop an axis.
    chunks = (x.chunks[0], (prod(shape),))
    y = [] if table.y is None else [_in_blocks_of(x, table.y)]
    mapped = da.map_blocks(
        _apply, x, model, *y, name=f"{title}-{token}", chunks=chunks, meta=np.empty((0, 0))
    )
    return mapped if shape else mapped[:, 0]


def _taken(part: Any, places: np.ndarray) -> Any:
    return part if len(places) == part.shape[1] else part[:, places]


def _in_whole_rows(parts: list[tuple[Array, np.ndarray]], *, keeps_sparse: bool) -> da.Array:
    """Those places of each part, side by side, in blocks that span all of them."""
    arrays = [_lazy_rows(part, places, keeps_sparse) for part, places in parts]
    if len(arrays) == 1:
        return arrays[0]
    # Dask cannot cut sparse blocks anew.
    rows = max(
        arrays, key=lambda array: (holds_sparse(array) and array.numblocks[0] > 1, array.numblocks[0])
    ).chunks[0]
    indexed = []
    for number, array in enumerate(arrays):
        indexed += [
            array if np.isnan(array.shape[0]) else array.rechunk({0: rows}),
            ("rows", f"part {number}"),
        ]
    width = sum(array.shape[1] for array in arrays)
    return da.blockwise(
        _parts_side_by_side,
        ("rows", "columns"),
        *indexed,
        new_axes={"columns": width},
        align_arrays=False,
        meta=np.empty((0, 0)),
    )


def _parts_side_by_side(*parts: list[Any]) -> Any:
    return side_by_side([block for [block] in parts])


def _lazy_rows(part: Array, places: np.ndarray, keeps_sparse: bool) -> da.Array:
    if isinstance(part, StoredArray):
        stored, rows = part.take(places), StoreLayout(part, Executor()).slab_rows(places)
        return da.from_array(stored, chunks=(rows, -1), name=False, meta=np.empty((0, 0), stored.dtype))
    if not isinstance(part, da.Array):
        return da.from_array(_taken(part, places), chunks=-1, name=False, asarray=False)
    if holds_sparse(part) and keeps_sparse:
        width, meta = {"k": part.shape[1]}, meta_from_array(part)
        return da.blockwise(side_by_side, "ik", part, "ij", new_axes=width, meta=meta)
    x = _dense_columns(part, places) if holds_sparse(part) else _taken(part, places)
    row_bytes = len(places) * x.dtype.itemsize
    too_large = x.numblocks[1] > 1 and np.max(x.chunks[0]) * row_bytes > LARGE_PIECE
    return x.rechunk({0: max(SMALL_TASK // row_bytes, 1), 1: -1} if too_large else {1: -1})


def _paired(table: Table) -> Table:
    """The table with known lengths, unless all its arrays are lazy and cut alike, as a frame's are."""
    arrays = list(table.arrays.values())
    counts = {
        array.numblocks[0] if isinstance(array, da.Array) and np.isnan(array.shape[0]) else 0
        for array in arrays
    }
    if len(arrays) == 1 or (len(counts) == 1 and 0 not in counts):
        return table
    table = with_known_lengths(table, Executor())
    common_length(table)
    if isinstance(table.y, StoredArray):
        rows = table.y.unit_rows
        table = replace(
            table, y=da.from_array(table.y, chunks=rows, name=False, meta=np.empty(0, table.y.dtype))
        )
    return table


def _in_blocks_of(x: da.Array, y: Any) -> da.Array:
    """The values as one column, in those blocks."""
    y = da.asarray(y)
    return (y if np.isnan(x.shape[0]) else y.rechunk((x.chunks[0],)))[:, None]


def _dense_columns(x: da.Array, columns: np.ndarray) -> da.Array:
    """Some columns of sparse blocks, which Dask itself cannot index or join."""
    edges, stripes = np.cumsum([0, *x.chunks[1]]), []
    for j, (start, stop) in enumerate(pairwise(edges)):
        if len(places := columns[(columns >= start) & (columns < stop)] - start):
            chunks, meta = (x.chunks[0], (len(places),)), np.empty((0, 0), x.dtype)
            stripes.append(x.blocks[:, j].map_blocks(partial(_take_dense, places), chunks=chunks, meta=meta))
    return da.concatenate(stripes, axis=1, allow_unknown_chunksizes=True)


def _take_dense(places: np.ndarray, block: Any) -> np.ndarray:
    return dense(as_block(block)[:, places])


def framed(rows: np.ndarray | da.Array, names: list[str], X: Any) -> Any:
    """The rows as a frame, lazy if they are. It has the index of a frame X."""
    import pandas as pd

    if isinstance(rows, np.ndarray):
        return pd.DataFrame(rows, X.index if isinstance(X, pd.DataFrame) else None, names)
    import dask.dataframe as dd

    keeps_index = isinstance(X, dd.DataFrame) and X.npartitions == rows.numblocks[0]
    return dd.from_dask_array(rows, columns=names, index=X.index if keeps_index else None)


def in_order(title: str, rows: np.ndarray | da.Array, progress: bool) -> Iterator[np.ndarray]:
    """A result's rows from first to last, computed a few blocks at a time."""
    if isinstance(rows, np.ndarray):
        yield rows
        return
    blocks, batch = rows.numblocks[0], _BLOCKS_A_THREAD * Executor().threads()
    starts = range(0, blocks, batch)
    with Progress(progress).stage(title, len(starts)) as advance:
        for start in starts:
            yield rows.blocks[start : start + batch].compute()
            advance()
