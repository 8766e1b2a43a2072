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

from daskivm.engine.allocator import reusing_memory
from daskivm.engine.audit import Audit, refuse_faults
from daskivm.engine.blas import one_blas_thread
from daskivm.engine.executor import Executor
from daskivm.engine.layout import LARGE_PIECE, SMALL_TASK, StoreLayout, holds_sparse
from daskivm.engine.passes import common_length
from daskivm.engine.progress import Progress
from daskivm.engine.survey import with_known_lengths
from daskivm.errors import InputError, warn_user
from daskivm.kernels.batch import as_block, dense, surely_finite
from daskivm.model.novelty import Novelty
from daskivm.sources.stored import StoredArray
from daskivm.sources.table import Table

_WIDEST_FULLY_CHECKED = 512  # beyond this, reading every column costs far more than predicting
_BATCH_ENTRIES = 2**20
_MOST_BATCH_ROWS = 2**13  # a basis of several indices takes some 200 numbers a row
_BLOCKS_A_THREAD = 8  # computed together: enough to keep the threads busy, and little to hold


@dataclass(frozen=True)
class _RowMap:
    function: Callable[..., np.ndarray]
    shape: tuple[int, ...]
    read: np.ndarray  # columns of the table
    used: np.ndarray  # places among those read
    missing: str | None
    labels: Table
    novelty: Novelty | None

    def __call__(self, x: np.ndarray, *beside: np.ndarray) -> np.ndarray:
        n = x.shape[0]
        for y in beside:
            if len(y) != n:
                raise InputError(
                    f"X has {n} rows but y has {len(y)}; they must match, in each lazy block too."
                )
        result, faults, new = np.full((n, *self.shape), np.nan), np.zeros(len(self.read), dtype=int), []
        step = int(np.clip(_BATCH_ENTRIES // x.shape[1], 1, _MOST_BATCH_ROWS))
        for start in range(0, n, step):
            block = dense(x[start : start + step]).astype(float, copy=False)
            whole = np.ones(len(block), dtype=bool)
            if self.missing != "keep" and not surely_finite(block):
                gaps = ~np.isfinite(block)
                whole, faults = ~gaps.any(axis=1), faults + gaps.sum(axis=0)
            if whole.any():
                used = block[:, self.used] if whole.all() else block[np.ix_(whole, self.used)]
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
    """Every column, so that a gap in any is noticed; but of wide data only those used."""
    if n_columns <= _WIDEST_FULLY_CHECKED:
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
) -> np.ndarray | da.Array:
    """`function` of the rows of the sorted `columns`, shape (n, *shape); NaN for a row that is dropped.

    If the table has a y, that is the function's second argument.
    """
    table = _paired(table)
    if table.stand_in:
        missing, novelty = "keep" if missing == "keep" else "drop", None
    read = columns_to_read(table.n_columns, columns)
    everything = len(read) == table.n_columns
    labels = Table(np.empty((0, 0)), names=table.names)
    row_map = _RowMap(function, shape, read, np.searchsorted(read, columns), missing, labels, novelty)
    if not isinstance(table.x, StoredArray | da.Array):
        return row_map(
            table.x if everything else table.x[:, read], *([] if table.y is None else [np.asarray(table.y)])
        )

    executor = Executor()
    if isinstance(table.x, StoredArray):
        stored = table.x.take(read)
        rows = StoreLayout(table.x, executor).slab_rows(read)
        x = da.from_array(stored, chunks=(rows, -1), name=False, meta=np.empty((0, 0), stored.dtype))
    else:
        if holds_sparse(table.x):
            x = _dense_columns(table.x, read)
        else:
            x = table.x if everything else table.x[:, read]
        stripe_rows = np.max(x.chunks[0])
        too_large = x.numblocks[1] > 1 and stripe_rows * len(read) * x.dtype.itemsize > LARGE_PIECE
        rows = max(SMALL_TASK // (len(read) * x.dtype.itemsize), 1)
        x = x.rechunk({0: rows, 1: -1} if too_large else {1: -1})
    # The model is one node of the graph, however many blocks use it.
    token = uuid.uuid4().hex
    model = dask.delayed(row_map, traverse=False, name=f"model-{token}")
    # Dask would copy each block to drop an axis.
    chunks = (x.chunks[0], (prod(shape),))
    beside = [] if table.y is None else [_in_blocks_of(x, table.y)]
    mapped = da.map_blocks(
        _apply, x, model, *beside, name=f"{title}-{token}", chunks=chunks, meta=np.empty((0, 0))
    )
    return mapped if shape else mapped[:, 0]


def _paired(table: Table) -> Table:
    """With known lengths, unless X and y are lazy and cut alike, as the columns of one frame are."""
    if table.y is None:
        return table
    x, y = table.x, table.y
    if (
        isinstance(x, da.Array)
        and isinstance(y, da.Array)
        and x.numblocks[0] == y.numblocks[0]
        and np.isnan([x.shape[0], y.shape[0]]).all()
    ):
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
    """As one column."""
    y = da.asarray(y)
    return (y if np.isnan(x.shape[0]) else y.rechunk((x.chunks[0],)))[:, None]


def _dense_columns(x: da.Array, columns: np.ndarray) -> da.Array:
    """Of sparse blocks, which Dask itself cannot index or join."""
    edges, stripes = np.cumsum([0, *x.chunks[1]]), []
    for j, (start, stop) in enumerate(pairwise(edges)):
        if len(places := columns[(columns >= start) & (columns < stop)] - start):
            chunks, meta = (x.chunks[0], (len(places),)), np.empty((0, 0), x.dtype)
            stripes.append(x.blocks[:, j].map_blocks(partial(_take_dense, places), chunks=chunks, meta=meta))
    return da.concatenate(stripes, axis=1, allow_unknown_chunksizes=True)


def _take_dense(places: np.ndarray, block: Any) -> np.ndarray:
    return dense(as_block(block)[:, places])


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
