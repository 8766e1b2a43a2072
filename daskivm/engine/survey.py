"""What lazy frames need before a fit: the count of their rows, and a census of what their columns hold."""

import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, or_
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.base import tokenize
from dask.core import flatten
from dask.optimization import cull
from dask.typing import Key

from daskivm.engine.audit import Audit, gaps_message
from daskivm.engine.executor import PIECES, Executor, Graph, Pieces, Plan
from daskivm.engine.graphs import merged_down
from daskivm.engine.layout import annotations, upstream
from daskivm.errors import DataChanged, InputError, either, listed
from daskivm.kernels.statistic import T
from daskivm.kinds import Form, Kind
from daskivm.sources.columns.blocks import may_hold_lists
from daskivm.sources.columns.census import Column, Tally, decide, faults, names_in, tallies
from daskivm.sources.columns.frames import is_numeric
from daskivm.sources.table import ROW_ROLES, Table

_FAN_IN = 8  # a tally of a column of ids takes some megabytes


def with_known_lengths(table: Table, executor: Executor) -> Table:
    """Count the rows of chunks whose size is unknown, since pairing and sampling go by position."""
    return _with_lengths(table, _read(table, executor, {})[0])


@dataclass(frozen=True, eq=False)
class Census:
    """The kinds of a table whose frames are yet to be parsed. One error lists all that is wrong."""

    table: Table
    categorical: Sequence[int]
    missing: str

    @property
    def _declared(self) -> list[int]:
        """The places of the `categorical` columns in the frame."""
        return list(self.table.places_in_x(self.categorical).values())

    def _by_column(self, of_frame: Sequence[Any]) -> dict[int, Any]:
        return dict(zip(self.table.columns_of_x, of_frame, strict=True)) if len(of_frame) else {}

    def taken(self, executor: Executor) -> Table:
        """The table, parsed, with its lengths and `columns` known. Lazy frames take a reading."""
        with executor.progress.stage("read the columns"):
            lengths, found = _read(self.table, executor, {"x": self._declared, "y": []})
            return self._named(_with_lengths(self._decided(found), lengths), found.get("x", []), executor)

    def guessed(self) -> Table | None:
        """The table with all its text taken for categories, if a first pass can start from that."""
        frames = self.table.frames
        if not frames or not all(frame.lengths for frame in frames.values()):
            return None
        if "y" in frames and not is_numeric(frames["y"].dtypes.iloc[0]):
            return None
        dtypes = list(frames["x"].dtypes) if "x" in frames else []
        if any(map(may_hold_lists, dtypes)):  # its cells may be anything
            return None
        return self._parsed(
            {
                j: Column(self.table.date_order if dtype.kind == "M" else Kind.CATEGORY)
                for j, dtype in self._by_column(dtypes).items()
                if not (is_numeric(dtype) or dtype.kind == "m")
            }
        )

    def riding_on(self, plan: Plan) -> Plan:
        """The plan, with the tallies of X as a last output."""
        frame = self.table.frames["x"]
        count = _Count(frame.keys, partial(tallies, self._declared))
        return _with_counts(plan._replace(graph=frame.graph | plan.graph), {"census-x": count})

    def checked(self, guess: Table, found: list[Tally], executor: Executor) -> Table:
        """The table as the tallies of X show it, with the lengths that the `guess` was given."""
        table = self._decided({"x": found}).with_arrays({role: getattr(guess, role) for role in ROW_ROLES})
        return self._named(replace(table, blocks=guess.blocks), found, executor)

    def _named(self, table: Table, found: list[Tally], executor: Executor) -> Table:
        """Text with more levels than a tally can name takes a reading of its own. A number spells itself."""
        frame = self.table.frames.get("x")
        if frame is None:
            return table
        wanted = [
            j
            for j, tally, dtype in zip(table.columns_of_x, found, frame.dtypes, strict=True)
            if tally.unnamed and table.kinds.get(j) is Kind.CATEGORY and not is_numeric(dtype)
        ]
        if not wanted:
            return table
        named = {
            j: Column(Kind.CATEGORY, names) for j, names in level_names(self.table, executor, wanted).items()
        }
        readings = table.readings + 1 if frame.in_memory is None else table.readings
        return replace(table, columns=table.columns | named, readings=readings)

    def _decided(self, found: dict[str, list[Tally]]) -> Table:
        table = self.table
        of_x = self._by_column(found.get("x", ()))
        columns = {j: decide(tally, table.date_order) for j, tally in of_x.items()}
        if not (wrong := list(_faults(table, columns, found))):
            return self._parsed(columns)
        in_x = np.zeros(table.n_columns, dtype=int)
        in_x[list(of_x)] = [tally.gaps * (columns[j].kind is not Kind.UNUSED) for j, tally in of_x.items()]
        audit = Audit(gaps_in_y=sum(tally.gaps for tally in found.get("y", ())), gaps_in_x=in_x)
        if self.missing == "raise" and (audit.gaps_in_y or len(audit.gappy_columns)):
            wrong.append(gaps_message(table, audit, self.missing))
        raise InputError(
            wrong[0] if len(wrong) == 1 else "\n- ".join([f"The table has {len(wrong)} faults:", *wrong])
        )

    def _parsed(self, columns: dict[int, Column]) -> Table:
        columns = dict.fromkeys(self.categorical, Column(Kind.CATEGORY)) | self.table.columns | columns
        table = replace(self.table, columns={j: c for j, c in columns.items() if c.kind is not Kind.NUMBER})
        return table.parsed({j: Form(kind) for j, kind in table.kinds.items()})


def level_names(table: Table, executor: Executor, columns: list[int]) -> dict[int, dict[float, str]]:
    """The name for each key, of those columns that wait in a frame. A lazy one takes a reading."""
    if "x" not in table.frames:
        return {}
    frame, inside = table.frames["x"], table.places_in_x(columns)
    places = list(inside.values())
    if frame.in_memory is None and places:
        counts = {"name-levels": _Count(frame.keys, partial(names_in, places))}
        [names] = executor.run("name levels", lambda: _with_counts(Plan(frame.graph, [], []), counts))
    else:
        names = names_in(places, frame.in_memory)
    return {j: own_names.by_key.to_dict() for j, own_names in zip(inside, names, strict=True)}


def _faults(table: Table, columns: dict[int, Column], found: dict[str, list[Tally]]) -> Iterator[str]:
    for tally in found.get("y", ()):
        if failed := tally.cells - tally.numbers.read:
            cells = f", such as {listed(tally.numbers.failures)}" if tally.numbers.failures else ""
            yield (
                f"The target {table.target!r} is not numeric in {failed:,} of its cells{cells}. Mend or "
                f"empty them, or choose another {either('y', '--target')}."
            )
    for place, column in enumerate(columns.values()):
        yield from faults(
            str(table.frames["x"].dtypes.index[place]), found["x"][place], column.kind, table.date_order
        )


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
    graph = reduce(or_, (frame.graph for frame in lazy.values()), Graph()) | upstream(list(unknown.values()))
    counts = {
        f"census-{role}": _Count(f.keys, partial(tallies, categorical[role])) for role, f in lazy.items()
    }
    counts |= {f"count-rows-{role}": _Count(keys, _height) for role, keys in chunks.items()}
    plan = Plan(graph, [], [], annotations(list(unknown.values())))
    results = iter(executor.run("count rows", lambda: _with_counts(plan, counts)))
    found |= {role: next(results) for role in lazy}
    return {role: next(results)[0] for role in chunks}, found


def _height(chunk: Any) -> list[tuple[int]]:
    return [(int(chunk.shape[0]),)]


class _Count(NamedTuple):
    """A `function` of each partition, which gives a list whose items merge by `+`."""

    keys: list[Key]
    function: Callable[[Any], list[Any]]


def _with_counts(plan: Plan, counts: dict[str, _Count]) -> Plan:
    """An output for each count, merged in order."""
    graph, outputs, pieces, steps = dict(plan.graph), list(plan.outputs), dict(plan.pieces), list(plan.steps)
    for title, (keys, function) in counts.items():
        name, step = f"{title}-{uuid.uuid4().hex}", -(-len(keys) // PIECES)
        leaves: Graph = {(name, i): (function, key) for i, key in enumerate(keys)}
        graph |= leaves
        order, same = list(leaves), tokenize(title, function, len(keys))
        roots: dict[Hashable, Key] = {
            (same, i): _add_tree(graph, order[i : i + step], f"{name}-{i}")
            for i in range(0, len(order), step)
        }
        outputs.append(_add_tree(graph, list(roots.values()), f"{name}-all"))
        pieces[outputs[-1]] = Pieces(roots, lambda *two: _merged(two), partial(_require_same, title))
        steps = steps or order
    return Plan(graph if plan.pieces else cull(graph, outputs)[0], outputs, steps, plan.options, pieces)


def _require_same(title: str, saved: list[Any], again: list[Any]) -> None:
    if tokenize(saved) != tokenize(again):
        raise DataChanged(f"The data has changed since its {title} was saved.")


def _add_tree(graph: Graph, keys: list[Key], name: str) -> Key:
    """Returns the root's key."""
    return merged_down(graph, keys, name, _merged, _FAN_IN)[0]


def _merged(parts: Sequence[list[T]]) -> list[T]:
    return [reduce(add, of_column) for of_column in zip(*parts, strict=True)]


def _with_lengths(table: Table, lengths: dict[str, tuple[int, ...]]) -> Table:
    arrays = {
        role: array for role, array in table.arrays.items() if role in lengths and isinstance(array, da.Array)
    }
    known = {
        role: da.Array(a.dask, a.name, (lengths[role], *a.chunks[1:]), meta=meta_from_array(a))
        for role, a in arrays.items()
    }
    return replace(
        table, readings=table.readings + any(role not in table.vectors for role in lengths)
    ).with_arrays(known)
