"""A matrix in a Zarr store, which each task reads for itself, in batches bounded in bytes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import zarr

from daskivm.errors import listed, warn_user
from daskivm.sources.zarr_arrays.variable import Reading, Variable, absent_chunks_message

_DECODED_AT_ONCE = 64 * 2**20


@dataclass(frozen=True, eq=False)
class StoredArray:
    """Chosen columns of some variables laid side by side. Indexing it with slices reads it."""

    variables: tuple[Variable, ...]
    columns: np.ndarray
    ndim: int
    names: tuple[str, ...] | None = None
    unread: tuple[str, ...] = ()  # see `Table.unread`

    @classmethod
    def of(cls, array: zarr.Array, *, unpack: bool = True) -> "StoredArray":
        variable = Variable.of(array, unpack=unpack)
        return cls((variable,), np.arange(variable.shape[1]), array.ndim)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.variables[0].shape[0], len(self.columns))[: self.ndim]

    @cached_property
    def dtype(self) -> np.dtype:
        dtypes = {variable.dtype for variable in self.variables}
        if any(dtype.kind not in "fiub" for dtype in dtypes):
            return np.dtype(object)
        return dtypes.pop() if len(dtypes) == 1 else np.dtype(float)

    @cached_property
    def _addresses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column: its variable, its place there, and its chunk across all variables."""
        widths, units = np.array([(v.shape[1], v.unit[1]) for v in self.variables]).T
        starts = np.cumsum(widths) - widths
        owner = np.searchsorted(starts, self.columns, side="right") - 1
        place = self.columns - starts[owner]
        return owner, place, starts[owner] + place // units[owner] * units[owner]

    @property
    def variable_of_column(self) -> np.ndarray:
        return self._addresses[0]

    @property
    def chunk_of_column(self) -> np.ndarray:
        return self._addresses[2]

    @property
    def unit_rows(self) -> int:
        return max(variable.unit[0] for variable in self.variables)

    @property
    def unit_bytes(self) -> int:
        return max(variable.unit_bytes for variable in self.variables)

    def take(self, columns: np.ndarray) -> "StoredArray":
        return replace(self, columns=self.columns[columns], names=None)

    def transposed(self) -> "StoredArray | None":
        """The transpose; None unless this is one whole matrix."""
        first = self.variables[0]
        if (
            len(first.stored_shape) != 2
            or self.variables[1:]
            or not np.array_equal(self.columns, range(first.shape[1]))
        ):
            return None
        turned = replace(
            first, shape=first.shape[::-1], unit=first.unit[::-1], transposed=not first.transposed
        )
        return StoredArray((turned,), np.arange(first.shape[0]), 2)

    def only(self, columns: np.ndarray) -> "StoredArray":
        """These columns with their names, in the type and the chunks of the variables that hold them."""
        owner, place, _ = self._addresses
        kept, number = np.unique(owner[columns], return_inverse=True)
        variables = tuple(self.variables[index] for index in kept)
        starts = np.cumsum([0, *(variable.shape[1] for variable in variables)])
        names = self.names and tuple(self.names[j] for j in columns)
        return StoredArray(variables, starts[number] + place[columns], 2, names)

    def read(self, reading: Reading, start: int, stop: int) -> np.ndarray:
        # In the store's own order, as to transpose takes longer than to decode.
        values = np.empty(
            (stop - start, len(self.columns)), self.dtype, "F" if self.variables[0].transposed else "C"
        )
        for variable, places, targets in self._batches(stop - start) if values.size else ():
            first, last = int(places.min()), int(places.max()) + 1
            piece = reading.rectangle(variable, slice(start, stop), slice(first, last))
            if not np.array_equal(places, np.arange(first, last)):
                piece = piece[:, places - first]
            if not (np.diff(targets) == 1).all():
                values[:, targets] = piece
            elif len(targets) == values.shape[1]:
                values = piece.astype(object) if self.dtype == object else piece
            else:
                values[:, targets[0] : targets[-1] + 1] = piece
        return values[:, 0] if self.ndim == 1 else values

    def _batches(self, rows: int) -> Iterator[tuple[Variable, np.ndarray, np.ndarray]]:
        """Runs of adjacent chunks, bounded in bytes: the variable, places in it, and places in the result."""
        owner, place, chunk = self._addresses
        for index in np.unique(owner):
            variable = self.variables[index]
            width = variable.unit[1]
            mine = np.flatnonzero(owner == index)
            mine = mine[np.argsort(chunk[mine], kind="stable")]
            number = place[mine] // width
            column_bytes = variable.unit_bytes * -(-rows // variable.unit[0])
            together = max(_DECODED_AT_ONCE // column_bytes, 1)
            breaks = np.flatnonzero((np.diff(number) > 1) | (np.diff(number // together) > 0)) + 1
            for first, last in pairwise([0, *breaks, len(mine)]):
                yield variable, place[mine[first:last]], mine[first:last]

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        columns = np.arange(len(self.columns))[rest[0] if rest else slice(None)]
        wanted = range(self.shape[0])[rows]
        run = wanted if isinstance(wanted, range) else range(wanted, wanted + 1)
        start, stop = (min(run[0], run[-1]), max(run[0], run[-1]) + 1) if run else (0, 0)
        reading = Reading()
        values = self.take(np.atleast_1d(columns)).read(reading, start, stop)
        if reading.absent:
            warn_user(absent_chunks_message(reading.absent))
        values = values[:: run.step] if isinstance(wanted, range) else values[0]
        return values[..., 0] if self.ndim == 2 and np.ndim(columns) == 0 else values


def zeros_advice(arrays: Iterable[Any]) -> str:
    """If zeros in any of these are read as gaps, a sentence that says so."""
    stored = (variable for array in arrays if isinstance(array, StoredArray) for variable in array.variables)
    if not (labels := [variable.label for variable in stored if variable.masks_zeros]):
        return ""
    return (
        f"The fill value of {listed(dict.fromkeys(labels))} is 0, so its zeros are read as gaps, as xarray "
        "would. To keep the zeros, set fill_value to null in its .zarray, or pass dask.array.from_zarr of it."
    )


def gap_values(arrays: Iterable[Any]) -> str:
    """If stores mark their gaps with numbers, a sentence that names them."""
    stored = (variable for array in arrays if isinstance(array, StoredArray) for variable in array.variables)
    marks = {
        f"{gap:g} in {variable.label}": None
        for variable in stored
        if variable.packing
        for gap in variable.packing.gaps
    }
    return f" As the store says, {listed(marks)} is a gap." if marks else ""
