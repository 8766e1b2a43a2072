"""Cuts an array into tasks by bytes, whatever its chunks, and gets each task its rows."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from scipy import sparse

from daskivm.engine.executor import Executor, Graph
from daskivm.errors import DataChanged
from daskivm.kernels.batch import as_block, is_sparse, side_by_side
from daskivm.sources.table import Array, Table
from daskivm.sources.zarr_arrays.stored import StoredArray
from daskivm.sources.zarr_arrays.variable import Reading

MIB = 2**20
SMALL_TASK = 16 * MIB  # below this, scheduling costs more than the work
LARGE_PIECE = 128 * MIB  # the most that a task holds of X, unless one chunk is larger
_WIDEST_STRIPE = 512 * MIB  # of a store's row of chunks, which a task with memory to spare holds whole
_STRIPES_A_TASK = 5  # of its memory: the decoded chunks, their copy, and room for the rest
_LONGEST_STREAM = 1024 * MIB  # a task on a store holds one slab at a time, so it can be long
_MOST_ROWS = 2**22  # bounds the piece of y that a task holds
_GUESSED_ENTRIES = 100  # in a sparse row that is yet to be computed; it only sizes the tasks
_INDEX_BYTES = 4
_TASKS_A_THREAD = 24  # enough that the last tasks leave little of the cluster idle
_OPTIONS = ("retries", "priority", "resources", "workers", "allow_other_workers")

Span = tuple[int, int]
# A task's rows of one array: [Slabs, store], or chunks in rows of chunks, or [Parts, an input for each part].
TaskInput = list[Any]


def _group(edges: np.ndarray, fewest: int, most: int) -> list[Span]:
    """Spans that join chunks until they have `fewest` rows, and cut those with more than `most`."""
    spans: list[Span] = []
    start = int(edges[0])
    while start < edges[-1]:
        stop = int(edges[min(int(np.searchsorted(edges, start + max(fewest, 1))), len(edges) - 1)])
        cuts = np.linspace(start, stop, -(-(stop - start) // max(most, 1)) + 1).astype(int).tolist()
        spans += pairwise(cuts)
        start = stop
    return spans


@dataclass(frozen=True)
class Slabs:
    """What a task on a store is given in place of data: the rows to read, a slab at a time."""

    start: int
    stop: int
    unit_rows: int
    slab_rows: int

    def read(self, stored: StoredArray, reading: Reading) -> Iterator[np.ndarray]:
        aligned = (
            np.arange(self.start // self.unit_rows + 1, -(-self.stop // self.unit_rows)) * self.unit_rows
        )
        edges = np.concatenate([[self.start], aligned, [self.stop]])
        most = self.slab_rows if self.slab_rows < self.unit_rows else self.stop
        for start, stop in _group(edges, self.slab_rows, most):
            yield stored.read(reading, start, stop)


class Parts:
    """Marks the input of a table that holds blocks."""

    @staticmethod
    def read(streams: list[Iterator[np.ndarray]]) -> Iterator[np.ndarray]:
        """Reads the streams in slabs. Each is cut in its own way, so a slab ends where any of them does."""
        held = [next(stream, None) for stream in streams]
        while len(slabs := [slab for slab in held if slab is not None]) == len(held):
            rows = min(slab.shape[0] for slab in slabs)
            yield side_by_side([slab[:rows] for slab in slabs])
            held = [slab[rows:] if slab.shape[0] > rows else None for slab in slabs]
            del slabs  # before the next are read
            held = [
                next(stream, None) if slab is None else slab
                for stream, slab in zip(streams, held, strict=True)
            ]
        require_length(sum(slab.shape[0] for slab in held if slab is not None), 0)


def pieces(source: TaskInput, reading: Reading, fewest_rows: int) -> Iterator[np.ndarray]:
    """Inside a task: the consecutive arrays that a layout's input stands for, short ones joined."""
    if isinstance(source[0], Parts):
        yield from Parts.read([pieces(part, reading, fewest_rows) for part in source[1:]])
        return
    if isinstance(source[0], Slabs):
        stripes = source[0].read(source[1], reading)
    else:
        stripes = (_joined(row, 1) for row in source)
    held: list[np.ndarray] = []
    rows = 0
    for stripe in chain(stripes, [None]):
        if stripe is not None:
            held.append(stripe)
            rows += stripe.shape[0]
        if held and (stripe is None or rows >= fewest_rows):
            yield as_block(held.pop()) if len(held) == 1 else _joined(held, 0)
            held, rows = [], 0


def _joined(blocks: list[Any], axis: int) -> np.ndarray | sparse.csr_array:
    blocks = list(map(as_block, blocks))
    if len(blocks) == 1:
        return blocks[0]
    if any(map(is_sparse, blocks)):
        return (sparse.hstack if axis else sparse.vstack)(list(map(sparse.csr_array, blocks)), format="csr")
    return np.concatenate(blocks, axis)


def _entry_bytes(array: np.ndarray | sparse.csr_array | da.Array) -> float:
    """The bytes of an average entry, zeros included."""
    if not holds_sparse(array):
        return array.dtype.itemsize
    a_row = _GUESSED_ENTRIES if isinstance(array, da.Array) else array.size / max(array.shape[0], 1)
    return (array.dtype.itemsize + _INDEX_BYTES) * min(max(a_row, 1) / array.shape[1], 1)


def holds_sparse(array: Array) -> bool:
    return is_sparse(meta_from_array(array) if isinstance(array, da.Array) else array)


class StoreLayout:
    """A Zarr array: each task reads its own rows."""

    def __init__(self, stored: StoredArray, executor: Executor) -> None:
        self._stored, self._executor = stored, executor
        self.chunk_of_column = stored.chunk_of_column
        self.stripe_bytes = stored.unit_rows * len(stored.columns) * stored.dtype.itemsize

    @cached_property
    def most_bytes(self) -> float:
        """The most bytes of X in a task. Whole rows spare every sweep a pass, so they may take more."""
        fits = LARGE_PIECE < self.stripe_bytes <= _WIDEST_STRIPE
        if fits and _STRIPES_A_TASK * self.stripe_bytes <= self._executor.remember(
            "task", self._executor.memory_a_task
        ):
            return self.stripe_bytes
        return LARGE_PIECE

    @property
    def edges(self) -> np.ndarray:
        """The rows at which its chunks start and end."""
        return np.append(np.arange(0, self._stored.shape[0], self._stored.unit_rows), self._stored.shape[0])

    def rereads(self, columns: np.ndarray) -> int:
        """How often a pass decodes each chunk: more than once if a row of chunks does not fit in a task."""
        return -(-self._stored.unit_rows // self.slab_rows(columns))

    def _row_bytes(self, columns: np.ndarray) -> int:
        decoded = np.isin(self.chunk_of_column, self.chunk_of_column[columns])
        return max(int(decoded.sum()), 1) * self._stored.dtype.itemsize

    def slab_rows(self, columns: np.ndarray) -> int:
        unit, held = self._stored.unit_rows, max(len(columns), 1) * self._stored.dtype.itemsize
        if unit * held > max(self.most_bytes, self._stored.unit_bytes):
            return max(LARGE_PIECE // held, 1)
        return unit * max(SMALL_TASK // (unit * self._row_bytes(columns)), 1)

    def spans(self, windows: Sequence[Span], columns: np.ndarray, fewest_bytes: int) -> list[list[Span]]:
        """The rows of each task, window by window."""
        row_bytes, unit = self._row_bytes(columns), self._stored.unit_rows
        all_bytes = sum(stop - start for start, stop in windows) * row_bytes
        even_share = all_bytes / (_TASKS_A_THREAD * self._executor.threads())
        worthwhile = fewest_bytes // (max(len(columns), 1) * self._stored.dtype.itemsize)
        rows = min(max(np.clip(even_share, SMALL_TASK, _LONGEST_STREAM) // row_bytes, worthwhile), _MOST_ROWS)
        step = unit * max(int(rows) // unit, 1)
        most = self.slab_rows(columns) if self.rereads(columns) > 1 else step
        return [
            _group(np.r_[start, np.arange(start // step + 1, -(-stop // step)) * step, stop], 1, most)
            for start, stop in windows
        ]

    def inputs(self, graph: Graph, spans: list[Span], columns: np.ndarray, name: str) -> list[TaskInput]:
        key = f"store-{name}"
        graph[key] = self._executor.share(self._stored.take(columns))
        unit, rows = self._stored.unit_rows, self.slab_rows(columns)
        return [[Slabs(start, stop, unit, rows), key] for start, stop in spans]


class ChunkLayout:
    """A Dask array, or one in memory cut into chunks: each task depends on the chunks that it covers."""

    def __init__(self, array: np.ndarray | sparse.csr_array | da.Array, executor: Executor) -> None:
        self._array, self._executor = array, executor
        width = array.shape[1] if array.ndim == 2 else 1
        self._itemsize = _entry_bytes(array)
        if not isinstance(array, da.Array):
            rows = max(int(2 * SMALL_TASK / (width * self._itemsize)), 1)
            self.edges, widths = np.append(np.arange(0, array.shape[0], rows), array.shape[0]), (width,)
        else:
            self.edges, widths = np.cumsum([0, *array.chunks[0]]), (*array.chunks, (1,))[1]
        self._column_edges = np.cumsum([0, *widths])
        self.chunk_of_column = np.repeat(np.arange(len(widths)), widths)
        self.stripe_bytes = int(np.diff(self.edges).max(initial=0) * (width * self._itemsize))
        self.most_bytes = LARGE_PIECE

    def rereads(self, columns: np.ndarray) -> int:
        return 1

    def spans(self, windows: Sequence[Span], columns: np.ndarray, fewest_bytes: int) -> list[list[Span]]:
        row_bytes = max(int(max(len(columns), 1) * self._itemsize), 1)
        touched = np.unique(self.chunk_of_column[columns])
        across, computed = len(touched), np.diff(self._column_edges)[touched].sum() * self._itemsize
        chunk_bytes = self.stripe_bytes // (len(self._column_edges) - 1)
        # Chunks that are joined side by side are copied, so their tasks get less.
        most = LARGE_PIECE // 2 if across > 1 else LARGE_PIECE if chunk_bytes > 2 * LARGE_PIECE else np.inf
        # A task's work lies in the whole chunks that are computed for it, however few columns it takes.
        work = max(int(computed), row_bytes) if isinstance(self._array, da.Array) else row_bytes
        fewest = max(min(fewest_bytes, LARGE_PIECE // 2) // row_bytes, SMALL_TASK // work)
        sizes = min(fewest, _MOST_ROWS), int(min(most / row_bytes, _MOST_ROWS))
        return [_group(np.unique(np.clip(self.edges, *window)), *sizes) for window in windows]

    def inputs(self, graph: Graph, spans: list[Span], columns: np.ndarray, name: str) -> list[TaskInput]:
        chunk = self.chunk_of_column[columns]
        cuts = []
        for run in np.split(columns, np.flatnonzero(np.diff(chunk)) + 1):
            j = int(self.chunk_of_column[run[0]])
            first, last = self._column_edges[j : j + 2]
            cuts.append((j, None if np.array_equal(run, np.arange(first, last)) else run - first))
        inputs = []
        for start, stop in spans:
            stripes = range(
                np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop)
            )
            inputs.append(
                [
                    [
                        self._piece(graph, name, i, (start, stop), number, *cut)
                        for number, cut in enumerate(cuts)
                    ]
                    for i in stripes
                    if self.edges[i + 1] > self.edges[i]
                ]
            )
        return inputs

    def _piece(
        self, graph: Graph, name: str, i: int, span: Span, number: int, j: int, places: np.ndarray | None
    ) -> Hashable:
        first, last = (int(edge) for edge in self.edges[i : i + 2])
        if not isinstance(self._array, da.Array):
            key: Hashable = (f"rows-{name}", i)
            if key not in graph:
                graph[key] = self._executor.share(self._array[first:last], (id(self._array), i))
        else:
            key = (self._array.name, i, j)[: self._array.ndim + 1]
        start, stop = max(span[0], first) - first, min(span[1], last) - first
        if places is None and stop - start == last - first:
            return key
        cut = (f"cut-{name}", i, number, start)
        graph[cut] = (partial(_cut, start, stop, last - first, places), key)
        return cut


def _cut(start: int, stop: int, length: int, places: np.ndarray | None, chunk: Any) -> np.ndarray:
    require_length(chunk.shape[0], length)
    rows = (as_block(chunk) if is_sparse(chunk) else chunk)[start:stop]
    return rows if places is None else as_block(rows)[:, places]


def require_length(found: int, expected: int) -> None:
    if found != expected:
        raise DataChanged(
            f"A chunk has {found:,} rows where {expected:,} were declared or counted before, so rows cannot "
            "be paired. If the data changes each time that it is computed, persist it first."
        )


class JoinedLayout:
    """A table that holds blocks. The part that needs the most tasks decides where all are cut."""

    def __init__(self, table: Table, executor: Executor) -> None:
        self._table, self._parts = table, [layout_of(part, executor) for part in table.parts]
        self._largest = max(self._parts, key=lambda part: part.stripe_bytes)
        self.edges, self.stripe_bytes = self._largest.edges, self._largest.stripe_bytes
        owner = table.addresses[0]
        self.chunk_of_column = owner * table.n_columns
        for number, part in enumerate(self._parts):
            self.chunk_of_column[owner == number] += part.chunk_of_column

    @property
    def most_bytes(self) -> float:
        return self._largest.most_bytes

    def _runs(self, columns: np.ndarray) -> list[tuple[StoreLayout | ChunkLayout, np.ndarray]]:
        runs = [(self._parts[number], places) for number, places in self._table.runs(columns)]
        return runs or [(self._largest, columns)]

    def rereads(self, columns: np.ndarray) -> int:
        return max(part.rereads(places) for part, places in self._runs(columns))

    def spans(self, windows: Sequence[Span], columns: np.ndarray, fewest_bytes: int) -> list[list[Span]]:
        offers = (part.spans(windows, places, fewest_bytes) for part, places in self._runs(columns))
        return max(offers, key=lambda by_window: sum(map(len, by_window)))

    def inputs(self, graph: Graph, spans: list[Span], columns: np.ndarray, name: str) -> list[TaskInput]:
        by_run = [
            part.inputs(graph, spans, places, f"{name}-{number}")
            for number, (part, places) in enumerate(self._runs(columns))
        ]
        return [[Parts(), *inputs] for inputs in zip(*by_run, strict=True)]


Layout = StoreLayout | ChunkLayout | JoinedLayout


def fixed_windows(layout: Layout, window: Span, count: int, fewest_rows: int) -> list[Span]:
    """At most `count` runs of whole chunks. They do not depend on the cluster."""
    length = window[1] - window[0]
    return _group(np.unique(np.clip(layout.edges, *window)), max(-(-length // count), fewest_rows), length)


def layout_of(array: Array, executor: Executor) -> StoreLayout | ChunkLayout:
    return StoreLayout(array, executor) if isinstance(array, StoredArray) else ChunkLayout(array, executor)


def upstream(arrays: list[Array], kept: Sequence[Key] = ()) -> Graph:
    """The tasks behind the Dask arrays, optimised together so that what they share is computed once.

    The `kept` tasks are not fused away.
    """
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy:
        return {}
    graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in lazy))
    keys = [*kept, *(key for array in lazy for key in flatten(array.__dask_keys__()))]
    tasks = dict(da.Array.__dask_optimize__(graph, keys))
    # The optimiser drops the futures of persisted chunks, and a key that a graph lacks is taken for a tuple.
    return tasks | {key: graph[key] for key in keys if key not in tasks}


def annotations(arrays: list[Array]) -> dict[str, Any]:
    """What `dask.annotate` asked for in the graphs of these arrays, as options for a whole pass."""
    graphs: list[Any] = [array.__dask_graph__() for array in arrays if isinstance(array, da.Array)]
    asked = [layer.annotations for graph in graphs for layer in graph.layers.values() if layer.annotations]
    # A function of a task's key could not be asked about our own tasks.
    options = {
        name: value
        for subset in asked
        for name, value in subset.items()
        if name in _OPTIONS and not callable(value)
    }
    retries = [subset["retries"] for subset in asked if isinstance(subset.get("retries"), int)]
    return options | ({"retries": max(retries)} if retries else {})
