"""A pandas or Dask frame as it came, and its columns as floats once their kinds are known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.base import tokenize
from dask.core import get_dependencies
from dask.typing import Key
from dask.utils import key_split
from pandas.api import types

from daskivm.errors import InputError, either, listed
from daskivm.kinds import DATES, Form, Kind
from daskivm.sources.cells.dates import on_clock, spelled_offsets, spelled_seconds, typed_seconds
from daskivm.sources.cells.labels import distinct_text, level_keys
from daskivm.sources.cells.numerals import read_number

_BOXED_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
NUMBERED_ROWS = "read-numbered-rows"  # names the tasks of a reader whose index counts the rows
CELLS_NAMED = 3
_LONGEST_CELL = 40  # characters shown

ORDER_WAY_OUT = either(
    "Convert it first, with to_datetime(..., dayfirst=...).", "Pass --day-first or --month-first."
)


@dataclass(frozen=True, eq=False)
class Frame:
    """The `graph` gives its partitions under `keys`. One in memory is its own only partition."""

    dtypes: pd.Series
    ndim: int
    graph: dict[Key, Any]
    keys: list[Key]
    in_memory: Any = None
    lengths: tuple[int, ...] | None = None  # of lazy partitions, if they are known without reading

    @classmethod
    def of(cls, frame: Any, optimise: bool = False) -> "Frame":
        dtypes = frame.dtypes if frame.ndim == 2 else pd.Series([frame.dtype], index=[frame.name])
        if any(
            without_views(dtype.pyarrow_dtype) != dtype.pyarrow_dtype
            for dtype in dtypes
            if isinstance(dtype, pd.ArrowDtype)
        ):
            in_memory = isinstance(frame, pd.DataFrame | pd.Series)
            return cls.of(_plain_text(frame) if in_memory else frame.map_partitions(_plain_text))
        if isinstance(frame, pd.DataFrame | pd.Series):
            return cls(dtypes, frame.ndim, {}, [], frame)
        partitions = frame.to_delayed(optimize_graph=optimise)
        graph, keys = dict(partitions[0].__dask_graph__()), [partition.key for partition in partitions]
        # Dask's optimiser for arrays loses a task that is only another's alias.
        graph |= {
            key: (_same, task.target)
            for key, task in graph.items()
            if type(task).__name__ == "Alias" and task.target != key
        }
        return cls(dtypes, frame.ndim, graph, keys, lengths=_lengths(frame.divisions, graph))

    def values(self, forms: Mapping[int, Form]) -> np.ndarray | da.Array:
        """Columns that have no form hold numbers."""
        return self.mapped(partial(_values, dict(forms)))

    def mapped(
        self, function: Callable[[Any], np.ndarray], width: int | None = None, dtype: Any = float
    ) -> np.ndarray | da.Array:
        """The `function` keeps a partition's shape, unless it gives so many columns."""
        if self.in_memory is not None:
            return function(self.in_memory)
        widths = (width,) if width else (len(self.dtypes),) * (self.ndim - 1)
        name, rest = "values-" + tokenize(self.keys, function), (0,) * len(widths)
        graph = self.graph | {(name, i, *rest): (function, key) for i, key in enumerate(self.keys)}
        chunks = (self.lengths or (np.nan,) * len(self.keys), *((width,) for width in widths))
        return da.Array(graph, name, chunks, dtype=dtype)


def _same(partition: Any) -> Any:
    return partition


def _lengths(divisions: tuple[Any, ...], graph: dict[Key, Any]) -> tuple[int, ...] | None:
    """The partitions' rows, by the divisions, if only columns were chosen. A filter has two inputs."""
    steps = {key_split(key) for key in graph}
    if steps - {"getitem"} != {NUMBERED_ROWS} or divisions[0] is None:
        return None
    if any(len(get_dependencies(graph, key)) > 1 for key in graph):
        return None
    return tuple(np.diff([*divisions[:-1], divisions[-1] + 1]).tolist())


def without_views(kind: pa.DataType) -> pa.DataType:
    """Few of Arrow's functions take the `string_view` in which Polars keeps text."""
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        return pa.dictionary(pa.int64(), pa.large_string())
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def unviewed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = without_views(column.type)
    return column if kind == column.type else column.cast(kind)


def _plain_text(frame: Any) -> Any:
    if frame.ndim == 1:
        kind = getattr(frame.dtype, "pyarrow_dtype", None)
        if kind is None or without_views(kind) == kind:
            return frame
        values = unviewed(pa.chunked_array(pa.table({"": frame})[""]))
        return pd.Series(pd.arrays.ArrowExtensionArray(values), frame.index, name=frame.name)
    return pd.concat([_plain_text(column) for _, column in frame.items()], axis=1)


def is_numeric(dtype: Any) -> bool:
    if is_category(dtype) or types.is_complex_dtype(dtype):
        return False
    return bool(types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype))


def is_category(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")


def typed_kind(column: pd.Series) -> Kind | None:
    """What its type says; None for text and other objects, whose cells must tell."""
    if is_numeric(column.dtype) or column.dtype.kind == "m":
        return Kind.NUMBER
    if is_category(column.dtype):
        return Kind.CATEGORY
    if column.dtype.kind == "M":
        return Kind.DATE
    return Kind.NUMBER if column.dtype == object and types.infer_dtype(column) in _BOXED_NUMBERS else None


def typed_numbers(column: pd.Series) -> np.ndarray:
    """A duration is in seconds."""
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy(dtype=float)
    return column.mask(column.isna(), np.nan).to_numpy(dtype=float, na_value=np.nan)


def quoted(cell: object) -> str:
    return repr(str(cell)[:_LONGEST_CELL])


def named_cells(column: pd.Series, marked: np.ndarray) -> list[str]:
    """The first few. A reader may label its rows by their lines."""
    some = column[marked][:CELLS_NAMED]
    place = column.index.name if str(column.index.name).endswith("line") else "row"
    return [
        f"{quoted(cell)} ({place} {f'{at:,}' if isinstance(at, int) else at})" for at, cell in some.items()
    ]


def _values(forms: dict[int, Form], frame: pd.DataFrame | pd.Series) -> np.ndarray:
    if frame.ndim == 1:
        return _values(forms, frame.to_frame("y" if frame.name is None else frame.name))[:, 0]
    if not forms and all(map(is_numeric, frame.dtypes)):
        plain = frame.dtypes.nunique() == 1 and isinstance(frame.dtypes.iloc[0], np.dtype)
        return frame.to_numpy() if plain else frame.to_numpy(dtype=float, na_value=np.nan)
    values = np.zeros(frame.shape, order="F")
    for j, (_, column) in enumerate(frame.items()):
        form = forms.get(j, Form(Kind.NUMBER))
        if form.kind is Kind.CATEGORY:
            values[:, j] = level_keys(column, form)
        elif form.kind is not Kind.UNUSED:
            values[:, j] = _parsed(column, form)
        if form.zone and np.isinf(values[:, j]).any():
            raise InputError(
                f"Column {column.name!r} was fitted on times at the offsets {form.zone.split()}, but has "
                f"{listed(named_cells(column, np.isinf(values[:, j])))}. Convert them to that local time."
            )
    return values


def _parsed(column: pd.Series, form: Form) -> np.ndarray:
    if column.dtype == object and types.infer_dtype(column) == "timedelta":  # as in a transposed row
        column = pd.to_timedelta(column)
    kind, typed = form.kind, typed_kind(column)
    if typed is Kind.NUMBER is kind:
        return typed_numbers(column)
    if typed is Kind.DATE and kind in DATES:
        return typed_seconds(column, form.zone)
    codes, text = distinct_text(column)
    if kind is Kind.NUMBER:
        numbers = [read_number(cell, ".") for cell in text]
        values, bad = np.array(numbers, dtype=float), np.array([number is None for number in numbers])
    else:
        values = _seconds(text, kind, column.name)
        bad = np.isnan(values)
        bad[bad] = [not says_gap(cell) for cell in text[bad]]
        values = on_clock(values, spelled_offsets(text), form.zone) if form.zone else values
    if bad.any():
        wanted = "numbers" if kind is Kind.NUMBER else "dates"
        raise InputError(
            f"Column {column.name!r} must hold {wanted}, but has "
            f"{listed(named_cells(column, bad[codes]))}. Mend those cells."
        )
    return values[codes]


def says_gap(cell: str) -> bool:
    number = read_number(cell, ".")
    return cell == "NaT" or (number is not None and np.isnan(number))


def _seconds(text: pd.Series, kind: Kind, name: Any) -> np.ndarray:
    day_first, month_first = readings = spelled_seconds(text)
    if kind is not Kind.DATE:
        return day_first if kind is Kind.DAY_FIRST else month_first
    gaps = np.isnan(readings).sum(axis=1)
    if gaps[0] == gaps[1] and not np.array_equal(day_first, month_first, equal_nan=True):
        raise InputError(f"In column {name!r}, day and month are ambiguous. {ORDER_WAY_OUT}")
    return readings[gaps.argmin()]
