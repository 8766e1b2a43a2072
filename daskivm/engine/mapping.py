"""A function of each row: at once for data in memory, and lazily, a block at a time, for the rest."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np

from daskivm.engine.audit import Audit, refuse_faults
from daskivm.engine.blas import one_blas_thread
from daskivm.engine.executor import Executor, progress_bar
from daskivm.engine.layout import LARGE_PIECE, SMALL_TASK, StoreLayout
from daskivm.errors import warn_user
from daskivm.extent import Extent
from daskivm.sources.stored import StoredArray
from daskivm.sources.table import Table

_WIDEST_FULLY_CHECKED = 512  # beyond this, reading every column costs far more than predicting
_BATCH_ENTRIES = 2**20
_MOST_BATCH_ROWS = 2**13  # a basis of several indices takes some 200 numbers a row
_BLOCKS_A_THREAD = 8  # computed together: enough to keep the threads busy, and little to hold


@dataclass(frozen=True)
class _RowMap:
    function: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]
    read: np.ndarray  # columns of the table
    used: np.ndarray  # places among those read
    missing: str | None
    labels: Table
    extent: Extent | None  # rows beyond it get a warning

    def __call__(self, x: np.ndarray) -> np.ndarray:
        result = np.full((len(x), *self.shape), np.nan)
        faults, outside = np.zeros(len(self.read), dtype=int), 0
        step = int(np.clip(_BATCH_ENTRIES // x.shape[1], 1, _MOST_BATCH_ROWS))
        for start in range(0, len(x), step):
            block = np.asarray(x[start : start + step], dtype=float)
            finite = np.isfinite(block)
            whole = finite.all(axis=1)
            if not whole.all():
                faults += (~finite).sum(axis=0)
            if whole.any():
                used = block[np.ix_(whole, self.used)]
                result[start : start + step][whole] = self.function(used)
                outside += int(self.extent.outside(used).sum()) if self.extent else 0
        if faults.any():
            audit = Audit(gaps_in_x=faults).over_table(self.read, int(self.read.max()) + 1)
            refuse_faults(self.labels, audit, self.missing)
        if self.extent and (message := self.extent.warning(outside, len(x))):
            warn_user(message)
        return result


def _apply(x: np.ndarray, row_map: _RowMap) -> np.ndarray:
    with one_blas_thread():
        return row_map(x)


def columns_to_read(n_columns: int, used: np.ndarray) -> np.ndarray:
    """Every column, so that a gap in any is noticed; but of wide data only those used."""
    if n_columns <= _WIDEST_FULLY_CHECKED:
        return np.arange(n_columns)
    return used if len(used) else np.arange(1)


def map_rows(
    title: str,
    table: Table,
    function: Callable[[np.ndarray], np.ndarray],
    columns: np.ndarray,
    shape: tuple[int, ...],
    missing: str | None,
    extent: Extent | None = None,
) -> np.ndarray | da.Array:
    """`function` of the finite rows of `columns`, which are sorted. The result is (n, *shape), else NaN."""
    read = columns_to_read(table.n_columns, columns)
    everything = len(read) == table.n_columns
    labels = Table(np.empty((0, 0)), names=table.names)
    row_map = _RowMap(function, shape, read, np.searchsorted(read, columns), missing, labels, extent)
    if isinstance(table.x, np.ndarray):
        return row_map(table.x if everything else table.x[:, read])

    executor = Executor()
    if isinstance(table.x, StoredArray):
        stored = table.x.take(read)
        rows = StoreLayout(table.x, executor).slab_rows(read)
        x = da.from_array(stored, chunks=(rows, -1), name=False, meta=np.empty((0, 0), stored.dtype))
    else:
        x = table.x if everything else table.x[:, read]
        stripe_rows = np.max(x.chunks[0])
        too_large = x.numblocks[1] > 1 and stripe_rows * len(read) * x.dtype.itemsize > LARGE_PIECE
        rows = max(SMALL_TASK // (len(read) * x.dtype.itemsize), 1)
        x = x.rechunk({0: rows, 1: -1} if too_large else {1: -1})
    # The model is one node of the graph, however many blocks use it.
    token = uuid.uuid4().hex
    model = dask.delayed(row_map, traverse=False, name=f"model-{token}")
    return x.map_blocks(
        _apply,
        model,
        name=f"{title}-{token}",
        chunks=(x.chunks[0], *((size,) for size in shape)),
        drop_axis=() if shape else 1,
        meta=np.empty((0,) * (1 + len(shape))),
    )


def in_order(title: str, rows: np.ndarray | da.Array, progress: bool) -> Iterator[np.ndarray]:
    """A result's rows from first to last, computed a few blocks at a time."""
    if isinstance(rows, np.ndarray):
        yield rows
        return
    blocks, batch = rows.numblocks[0], _BLOCKS_A_THREAD * Executor().threads()
    starts = range(0, blocks, batch)
    with progress_bar(title, len(starts) * progress) as advance:
        for start in starts:
            yield rows.blocks[start : start + batch].compute()
            advance()
