"""Passes over a table: tree reductions of block kernels. The first one also validates the data."""

import uuid
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.optimization import cull

from daskivm.engine.audit import refuse_faults
from daskivm.engine.executor import Executor, Graph, Plan
from daskivm.engine.layout import MIB, Span, layout_of, upstream
from daskivm.engine.task import Job, RowTask
from daskivm.errors import DataWarning, InputError
from daskivm.kernels.block import merge
from daskivm.sources.table import Table
from daskivm.sources.variable import absent_chunks_message

_MERGED_AT_ONCE = 64 * MIB
_MOST_FAN_IN = 16


class Passes:
    """All that one fit does with its table.

    `n_rows` is the number of rows in use (an estimate before the first pass, if some may be dropped or held
    out), and `count` the most times that any chunk of X has been read.
    """

    def __init__(
        self,
        table: Table,
        *,
        missing: str | None = None,
        support: tuple[float, float] | None = None,
        progress: bool = False,
    ) -> None:
        in_memory = not isinstance(table.x, da.Array) and not isinstance(table.y, da.Array)
        self.executor = Executor(progress, in_memory=in_memory)
        self._missing, self._support = missing, support
        self._reads = np.zeros(table.n_columns, dtype=int)
        self.table = table = self._with_lengths(table)
        self.length = int(table.x.shape[0])
        if table.y is not None and table.y.shape[0] != self.length:
            raise InputError(
                f"X has {self.length} rows but {table.target} has {table.y.shape[0]}; they must match."
            )
        if self.length == 0:
            raise InputError("The data has no rows (0 samples).")
        self.layout = layout_of(table.x, self.executor)
        self._upstream = upstream([table.x, table.y])
        self.n_rows = round(self.length * (table.holdout.share if table.holdout else 1))
        self.n_dropped = 0
        self.validated = False
        self._gappy = np.empty(0, dtype=int)  # the columns that hold NaN, under missing="drop"
        self._warned: set[str] = set()

    @property
    def n_columns(self) -> int:
        return self.table.n_columns

    @property
    def count(self) -> int:
        return int(self._reads.max())

    def reduce(self, title: str, job: Job, *, settles: bool = False) -> Any:
        """One pass over all rows. One over all columns validates the data; with `settles`, any does."""
        [result], audit = self.run(title, [job])
        self.note_pass(job.columns)
        if (settles or job.columns is None) and not self.validated:
            self.settle(audit)
        if self.validated:
            self.take_count(audit)
        return result

    def run(
        self, title: str, jobs: Sequence[Job], window: Span | None = None, notes: np.ndarray | None = None
    ) -> tuple[list[Any], dict[str, Any]]:
        """Several reductions in one graph, and their joint audit. The caller calls `note_pass`.

        `notes`, a row for each row of the table's `window`, replaces y. Rows whose notes are NaN are skipped.
        """
        outcomes = self.executor.run(title, partial(self.plan, title, jobs, window, notes))
        audits = [
            self._placed(outcome["audit"], job, notes) for job, outcome in zip(jobs, outcomes, strict=True)
        ]
        audit = reduce(merge, audits)
        if fresh := set(audit["absent"]) - self._warned:
            self._warned |= fresh
            warnings.warn(absent_chunks_message(list(fresh)), DataWarning, stacklevel=2)
        return [outcome["result"] for outcome in outcomes], audit

    def plan(
        self, title: str, jobs: Sequence[Job], window: Span | None = None, notes: np.ndarray | None = None
    ) -> Plan:
        """The graph of `run`, with task names that read well in the dashboard."""
        window = window or (0, self.length)
        graph, outputs = dict(self._upstream), []
        steps: list[Any] = []
        label, token = title.replace(" ", "-"), uuid.uuid4().hex
        y = self.table.y if notes is None else notes
        y_layout = None if y is None else layout_of(y, self.executor)
        y_columns, offset = (np.arange(1), 0) if notes is None else (np.arange(notes.shape[1]), window[0])
        for number, job in enumerate(jobs):
            name = f"{token}{number:x}"
            columns, width = self._columns_read(job, notes)
            spans = self.layout.spans(window, columns, 4 * job.result_bytes)
            nothing = [None] * len(spans)
            x_supplies = self.layout.supplies(graph, spans, columns, f"x-{name}") if len(columns) else nothing
            shifted = [(start - offset, stop - offset) for start, stop in spans]
            y_supplies = y_layout.supplies(graph, shifted, y_columns, f"y-{name}") if y_layout else nothing
            task = RowTask(
                job,
                width,
                check=not self.validated or self.n_dropped > 0 or notes is not None,
                support=None if self.validated else self._support,
                holdout=self.table.holdout,
                alone=self.executor.client is None and len(spans) == len(jobs) == 1,
            )
            graph[f"kernel-{name}"] = self.executor.share(task)
            leaves = {
                (f"{label}-{name}", i): (partial(_run_task, span), f"kernel-{name}", x, y)
                for i, (span, x, y) in enumerate(zip(spans, x_supplies, y_supplies, strict=True))
            }
            graph.update(leaves)
            steps += leaves
            outputs.append(_add_tree(graph, list(leaves), f"merge-{label}-{name}", job))
        return cull(graph, outputs)[0], outputs, steps

    def note_pass(self, columns: np.ndarray | None, times: int | None = None) -> None:
        """Count a reading of the chunks that hold these columns."""
        columns = self._columns_read(Job(len, columns), None)[0]
        chunks = self.layout.chunk_of_column
        self._reads[np.isin(chunks, chunks[columns])] += times or self.layout.rereads(columns)

    def settle(self, audit: dict[str, Any]) -> None:
        """Act on an audit of every column."""
        refuse_faults(self.table, audit, self._missing, self._support)
        self._gappy = np.flatnonzero(audit.get("bad_x", 0))
        self.n_dropped = audit.get("dropped", 0)
        self.validated = True

    def take_count(self, audit: dict[str, Any]) -> None:
        self.n_rows, self.n_dropped = audit["rows"], audit.get("dropped", 0)
        if self.n_rows == 0:
            raise InputError(
                "No rows are left (0 samples) once those with NaN or infinity, or held out, are set aside. "
                "Leave out the columns with the most gaps."
            )

    def _columns_read(self, job: Job, notes: np.ndarray | None) -> tuple[np.ndarray, int]:
        """The job's columns, then those that decide whether a row is dropped; and how many are the job's."""
        columns = np.arange(self.n_columns) if job.columns is None else np.asarray(job.columns, dtype=int)
        extra = np.setdiff1d(self._gappy, columns) if notes is None else self._gappy[:0]
        return np.concatenate([columns, extra]), len(columns)

    def _placed(self, audit: dict[str, Any], job: Job, notes: np.ndarray | None) -> dict[str, Any]:
        """The audit with its counts by column spread over the whole table's columns."""
        columns = self._columns_read(job, notes)[0]
        counts = {key: audit[key] for key in ("bad_x", "outside") if key in audit}
        return audit | {k: np.bincount(columns, v, self.n_columns).astype(int) for k, v in counts.items()}

    def _with_lengths(self, table: Table) -> Table:
        """Count the rows of chunks whose size is unknown. Pairing and sampling go by position."""
        arrays: dict[str, Any] = {"x": table.x, "y": table.y}
        unknown = {k: a for k, a in arrays.items() if isinstance(a, da.Array) and np.isnan(a.shape[0])}
        if not unknown:
            return table
        name = f"count-rows-{uuid.uuid4().hex}"
        firsts = {role: [next(flatten([row])) for row in a.__dask_keys__()] for role, a in unknown.items()}
        counts = {(name, role, i): (len, key) for role in firsts for i, key in enumerate(firsts[role])}
        graph = cull(upstream(list(unknown.values())) | counts, list(counts))[0]
        lengths = iter(self.executor.run("count rows", lambda: (graph, list(counts), list(counts))))
        for role, array in unknown.items():
            chunks = (tuple(next(lengths) for _ in firsts[role]), *array.chunks[1:])
            arrays[role] = da.Array(array.dask, array.name, chunks, dtype=array.dtype)
        self._reads += "x" in unknown
        return replace(table, x=arrays["x"], y=arrays["y"])


def _run_task(span: Span, task: RowTask, x_supply: Any, y_supply: Any) -> dict[str, Any]:
    return task(span, x_supply, y_supply)


def _merge_all(finish: Callable[[Any], Any] | None, outcomes: list[dict[str, Any]]) -> dict[str, Any]:
    total = reduce(merge, outcomes)
    return total | {"result": finish(total["result"])} if finish else total


def _add_tree(graph: Graph, keys: list[Any], name: str, job: Job) -> Any:
    """Merge in order, with as many inputs to a task as fit in its bytes. Returns the root's key."""
    fan_in = int(np.clip(_MERGED_AT_ONCE // max(job.result_bytes, 1), 2, _MOST_FAN_IN))
    depth = 0
    while len(keys) > fan_in:
        level = {
            (name, depth, i): (partial(_merge_all, None), keys[i : i + fan_in])
            for i in range(0, len(keys), fan_in)
        }
        graph.update(level)
        keys, depth = list(level), depth + 1
    graph[name, depth, 0] = (partial(_merge_all, job.finish), keys)
    return name, depth, 0
