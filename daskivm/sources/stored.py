"""A matrix in a Zarr store, which each task reads for itself, in batches bounded in bytes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import zarr

from daskivm.errors import listed, warn_user
from daskivm.sources.variable import Reading, Variable, absent_chunks_message

_DECODED_AT_ONCE = 64 * 2**20


@dataclass(frozen=True, eq=False)
class StoredArray:
    """Chosen columns of some variables laid side by side. Indexing it with slices reads it."""

    variables: tuple[Variable, ...]
    columns: np.ndarray
    ndim: int
    names: tuple[str, ...] | None = None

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

    def read(self, reading: Reading, start: int, stop: int) -> np.ndarray:
        values = np.empty((stop - start, len(self.columns)), self.dtype)
        for variable, places, targets in self._batches(stop - start) if values.size else ():
            first, last = int(places.min()), int(places.max()) + 1
            piece = reading.rectangle(variable, slice(start, stop), slice(first, last))
            if not np.array_equal(places, np.arange(first, last)):
                piece = piece[:, places - first]
            if not (np.diff(targets) == 1).all():
                values[:, targets] = piece
            elif len(targets) == values.shape[1]:
                values = piece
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
