"""The reading that lazy frames need before any other: it counts rows, and finds what columns hold."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.core import flatten
from dask.optimization import cull
from dask.typing import Key

from daskivm.engine.audit import Audit, gaps_message
from daskivm.engine.executor import Executor, Graph, Plan
from daskivm.engine.layout import annotations, upstream
from daskivm.errors import InputError, either, listed
from daskivm.kinds import Kind
from daskivm.sources.census import Column, Tally, decide, faults, tallies
from daskivm.sources.frames import Frame
from daskivm.sources.table import Table

_FAN_IN = 8  # a tally of a column of ids takes some megabytes


def with_known_lengths(table: Table, executor: Executor) -> Table:
    """Count the rows of chunks whose size is unknown, since pairing and sampling go by position."""
    return _with_lengths(table, _read(table, executor, {})[0])


def surveyed(table: Table, categorical: Sequence[int], missing: str, executor: Executor) -> Table:
    """Parsed, with its lengths and its `columns` known. One error lists all that is wrong with its frames."""
    lengths, found = _read(table, executor, {"x": list(categorical), "y": []})
    columns = {j: decide(tally, table.date_order) for j, tally in enumerate(found.get("x", ()))}
    if wrong := list(_faults(table, columns, found)):
        in_x = [
            tally.gaps * (columns[j].kind is not Kind.UNUSED) for j, tally in enumerate(found.get("x", ()))
        ]
        audit = Audit(gaps_in_y=sum(tally.gaps for tally in found.get("y", ())), gaps_in_x=np.array(in_x))
        if missing == "raise" and (audit.gaps_in_y or len(audit.gappy_columns)):
            wrong.append(gaps_message(table, audit, missing))
        raise InputError(
            wrong[0] if len(wrong) == 1 else "\n- ".join([f"The table has {len(wrong)} faults:", *wrong])
        )
    columns = dict.fromkeys(categorical, Column(Kind.CATEGORY)) | table.columns | columns
    columns = {j: column for j, column in columns.items() if column.kind is not Kind.NUMBER}
    table = replace(table.parsed({j: column.kind for j, column in columns.items()}), columns=columns)
    return _with_lengths(table, lengths)


def _faults(table: Table, columns: dict[int, Column], found: dict[str, list[Tally]]) -> Iterator[str]:
    for tally in found.get("y", ()):
        if failed := tally.cells - tally.numbers.read:
            cells = f", such as {listed(tally.numbers.failures)}" * bool(tally.numbers.failures)
            yield (
                f"The target {table.target!r} is not numeric in {failed:,} of its cells{cells}. Mend or "
                f"empty them, or choose another {either('y', '--target')}."
            )
    for j, column in columns.items():
        yield from faults(str(table.frames["x"].dtypes.index[j]), found["x"][j], column.kind)


def _read(
    table: Table, executor: Executor, categorical: dict[str, list[int]]
) -> tuple[dict[str, tuple[int, ...]], dict[str, list[Tally]]]:
    """In one graph: the lengths of chunks where they are unknown, and each frame's tallies."""
    unknown = {
        role: a for role, a in table.arrays.items() if isinstance(a, da.Array) and np.isnan(a.shape[0])
    }
    lazy = {role: frame for role, frame in table.frames.items() if frame.in_memory is None}
    found = {
        role: tallies(categorical[role], f.in_memory) for role, f in table.frames.items() if role not in lazy
    }
    chunks = {role: [next(flatten([row])) for row in a.__dask_keys__()] for role, a in unknown.items()}
    chunks |= {role: frame.keys for role, frame in lazy.items()}
    if not chunks:
        return {}, found
    token, graph = uuid.uuid4().hex, upstream(list(unknown.values()))
    counts: Graph = {
        (f"count-rows-{token}", role, i): (_height, key)
        for role in chunks
        for i, key in enumerate(chunks[role])
    }
    roots = [
        _add_census(graph, frame, categorical[role], f"census-{role}-{token}") for role, frame in lazy.items()
    ]
    outputs = [*roots, *counts]
    graph = cull(graph | counts, outputs)[0]
    results = iter(
        executor.run(
            "count rows", lambda: Plan(graph, outputs, list(counts), annotations(list(unknown.values())))
        )
    )
    found |= {role: next(results) for role in lazy}
    return {role: tuple(next(results) for _ in keys) for role, keys in chunks.items()}, found


def _height(chunk: Any) -> int:
    return int(chunk.shape[0])


def _add_census(graph: Graph, frame: Frame, categorical: list[int], name: str) -> Key:
    """A tally of each partition, merged in order. Returns the root's key."""
    level: Graph = {(name, 0, i): (partial(tallies, categorical), key) for i, key in enumerate(frame.keys)}
    graph |= frame.graph | level
    while len(keys := list(level)) > 1:
        level = {
            (name, keys[0][1] + 1, i): (_merged, keys[i : i + _FAN_IN]) for i in range(0, len(keys), _FAN_IN)
        }
        graph |= level
    return keys[0]


def _merged(parts: list[list[Tally]]) -> list[Tally]:
    return [reduce(add, of_column) for of_column in zip(*parts, strict=True)]


def _with_lengths(table: Table, lengths: dict[str, tuple[int, ...]]) -> Table:
    arrays = {
        role: array for role, array in table.arrays.items() if role in lengths and isinstance(array, da.Array)
    }
    known = {
        role: da.Array(a.dask, a.name, (lengths[role], *a.chunks[1:]), meta=meta_from_array(a))
        for role, a in arrays.items()
    }
    return replace(table, readings=table.readings + ("x" in lengths)).with_arrays(known)
