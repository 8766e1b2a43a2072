"""The Dask graphs of a pass: a task for each span of rows, and a tree that merges them in order."""

import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from operator import add
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.optimization import cull
from dask.typing import Key

from daskivm.engine.columns import RowFactors
from daskivm.engine.executor import PIECES, Executor, Graph, Pieces, Plan
from daskivm.engine.inlining import with_small_chunks_inlined
from daskivm.engine.layout import (
    MIB,
    JoinedLayout,
    Layout,
    Span,
    TaskInput,
    annotations,
    fixed_windows,
    layout_of,
    upstream,
)
from daskivm.engine.probe import require_same
from daskivm.engine.task import Outcome, RowTask
from daskivm.engine.tokens import token_of
from daskivm.kernels.statistic import FLOAT_BYTES, Statistic, T
from daskivm.sources.table import Array, Table

_MERGED_AT_ONCE = 64 * MIB
_MOST_FAN_IN = 16  # more would leave results waiting in memory for the slowest task
_INPUT_OVER_RESULT = 4  # a task must read this many times the bytes that it returns, or it only moves data


class Planner:
    """Builds the graphs over one table. Their task names read well in the dashboard."""

    def __init__(self, table: Table, executor: Executor, kept: Sequence[Key] = ()) -> None:
        self._table, self._executor = table, executor
        self._upstream = upstream(list(table.arrays.values()), kept)
        lazy = [part for part in table.parts if isinstance(part, da.Array)]
        self._chunks = {key for part in lazy for key in flatten(part.__dask_keys__())}
        self.layout: Layout = JoinedLayout(table, executor) if table.blocks else layout_of(table.x, executor)

    def plan(
        self,
        title: str,
        tasks: Sequence[tuple[RowTask[T], np.ndarray]],
        windows: Sequence[Span],
        factors: RowFactors | None = None,
    ) -> Plan:
        """An output for each task, run on its columns of the `windows`. With `factors`, only X is read."""
        graph, outputs, pieces = dict(self._upstream), list[Key](), dict[Key, Pieces]()
        steps: list[Key] = []
        label, token = title.replace(" ", "-"), uuid.uuid4().hex
        beside_x: dict[str, Array] = (
            {"factors": factors.values, "in_use": factors.in_use} if factors else self._table.vectors
        )
        for number, (task, columns) in enumerate(tasks):
            name = f"{token}{number:x}"
            fewest_bytes = _INPUT_OVER_RESULT * task.footprint.result_bytes
            cut = (
                self._to_keep(windows, task, len(columns), len(tasks))
                if self._executor.checkpoint
                else windows
            )
            by_window = self.layout.spans(cut, columns, fewest_bytes)
            spans = [span for some in by_window for span in some]
            x = (
                self.layout.inputs(graph, spans, columns, f"x-{name}")
                if len(columns)
                else [None] * len(spans)
            )
            others = [
                self._inputs(graph, array, spans, factors.window[0] if factors else 0, f"{role}-{name}")
                for role, array in beside_x.items()
            ]
            alone = self._executor.client is None and len(spans) == len(tasks) == 1
            graph[f"kernel-{name}"] = self._executor.share(replace(task, alone=alone))
            leaves: Graph = {
                (f"{label}-{name}", i): (partial(_run_task, span, tuple(beside_x)), f"kernel-{name}", *inputs)
                for i, (span, *inputs) in enumerate(zip(spans, x, *others, strict=True))
            }
            graph.update(leaves)
            steps += leaves
            tree = partial(_add_tree, graph, task=task, task_key=f"kernel-{name}")
            root = f"merge-{label}-{name}"
            if not self._executor.checkpoint:
                outputs.append(tree(list(leaves), root))
                continue
            # Work is found again only by the very same task, and so by the same results of earlier passes.
            same, rest = token_of((task, columns, factors)), iter(leaves)
            groups = [list(islice(rest, len(some))) for some in by_window]
            if _finishes(task):
                keys: dict[Hashable, Key] = {(same, tuple(cut)): tree(list(leaves), root)}
            else:
                keys = {
                    (same, window): tree(group, f"{root}-{k}") if group[1:] else group[0]
                    for k, (window, group) in enumerate(zip(cut, groups, strict=True))
                }
            outputs.append(root)
            pieces[root] = Pieces(keys, check=_require_same_rows if task.probes else None)
        options = annotations(list(self._table.arrays.values()))
        graph = graph if pieces else cull(graph, outputs)[0]
        if self._executor.client and len(steps) >= self._executor.threads():
            graph = with_small_chunks_inlined(graph, steps, self._chunks)
        return Plan(graph, outputs, steps, options, pieces)

    def _to_keep(self, windows: Sequence[Span], task: RowTask[T], width: int, tasks: int) -> Sequence[Span]:
        """The windows, cut into pieces for a checkpoint."""
        count = -(-PIECES // (tasks * len(windows)))
        rows = _INPUT_OVER_RESULT * task.footprint.result_bytes // (FLOAT_BYTES * max(width, 1))
        return (
            windows
            if _finishes(task)
            else [span for window in windows for span in fixed_windows(self.layout, window, count, rows)]
        )

    def _inputs(
        self, graph: Graph, array: Array, spans: list[Span], first_row: int, name: str
    ) -> list[TaskInput]:
        """Each span's part of an array that starts at the table's `first_row`."""
        shifted = [(start - first_row, stop - first_row) for start, stop in spans]
        columns = np.arange(array.shape[1] if array.ndim == 2 else 1)
        return layout_of(array, self._executor).inputs(graph, shifted, columns, name)


def _finishes(task: RowTask[T]) -> bool:
    """Whether the statistic's total shrinks on a worker, so that only the shrunk one is kept."""
    return type(task.statistic).finish is not Statistic.finish


def _require_same_rows(saved: Outcome[T], again: Outcome[T]) -> None:
    assert saved.audit.probe is not None and again.audit.probe is not None
    require_same(saved.audit.probe[0], again.audit.probe)


def _run_task(
    span: Span, roles: tuple[str, ...], task: RowTask[T], x: TaskInput | None, *others: TaskInput
) -> Outcome[T]:
    return task(span, x, dict(zip(roles, others, strict=True)))


def _merge(outcomes: list[Outcome[T]]) -> Outcome[T]:
    return reduce(add, outcomes)


def _merge_and_finish(outcomes: list[Outcome[T]], task: RowTask[T]) -> Outcome[T]:
    total = _merge(outcomes)
    return total if total.value is None else replace(total, value=task.statistic.finish(total.value))


def _add_tree(graph: Graph, keys: list[Key], name: str, task: RowTask[T], task_key: str) -> Key:
    """Merge in order, with as many inputs to a task as fit in its bytes. Returns the root's key."""
    fan_in = int(np.clip(_MERGED_AT_ONCE // max(task.footprint.result_bytes, 1), 2, _MOST_FAN_IN))
    keys = merged_down(graph, keys, name, _merge, fan_in, most=fan_in)
    graph[name, 0, 0] = (_merge_and_finish, keys, task_key)
    return name, 0, 0


def merged_down(
    graph: Graph, keys: list[Key], name: str, merge: Callable[[list[Any]], Any], fan_in: int, most: int = 1
) -> list[Key]:
    """Adds levels of tasks that each `merge` some neighbours, until at `most` so many keys are left."""
    while len(keys) > most:
        level: Graph = {
            (name, len(keys), i): (merge, keys[i : i + fan_in]) for i in range(0, len(keys), fan_in)
        }
        graph |= level
        keys = list(level)
    return keys
