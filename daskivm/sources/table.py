"""The one form in which the rest of the code meets data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from scipy import sparse

from daskivm.kernels.row_hash import Holdout
from daskivm.kinds import ADDED_COLUMNS, DATES, Form, Kind
from daskivm.sources.columns.census import Column
from daskivm.sources.columns.frames import Frame
from daskivm.sources.zarr_arrays.stored import StoredArray

Array: TypeAlias = np.ndarray | sparse.csr_array | StoredArray | da.Array

GROUPINGS = ("groups", "second_groups")
ROW_ROLES = ("weight", *GROUPINGS)  # the vectors that describe the rows


@dataclass(frozen=True, eq=False)
class Table:
    """X of shape (n, d) as floats, and vectors paired with it by position. Chunk sizes may not be known yet.

    While X or y is among the `frames`, its array has no rows: it waits to be `parsed`.
    X may hold `blocks`, each an array of its own. Then `x` holds only the other columns.
    """

    x: Array
    y: Array | None = None
    names: tuple[str, ...] | None = None
    target: str = "y"
    holdout: Holdout | None = None
    weight: Array | None = None
    groups: Array | None = None  # labels of any type
    second_groups: Array | None = None
    frames: dict[str, Frame] = field(default_factory=dict)
    date_order: Kind = Kind.DATE  # how the user says to read 01/02/2024
    columns: dict[int, Column] = field(default_factory=dict)  # those found not to be numbers
    readings: int = 0  # of all of X, so far
    labels: tuple[str, ...] | None = None  # of a frame's columns, if they are not all text and so no `names`
    stand_in: bool = False  # made-up rows, with which Dask asks what a function returns
    blocks: dict[int, Array] = field(default_factory=dict)  # by the place of their first column
    unread: tuple[str, ...] = ()  # arrays of the same rows, that lie beside X in its store

    @property
    def arrays(self) -> dict[str, Array]:
        """The table's arrays, by role: the parts of X, and then the `vectors`."""
        return {"x": self.x} | {f"x{start}": block for start, block in self.blocks.items()} | self.vectors

    @property
    def vectors(self) -> dict[str, Array]:
        found = {role: getattr(self, role) for role in ("y", *ROW_ROLES)}
        return {role: array for role, array in found.items() if array is not None}

    @property
    def n_groupings(self) -> int:
        return sum(role in self.vectors for role in GROUPINGS)

    @property
    def parts(self) -> list[Array]:
        """The arrays that make up X."""
        return [self.x, *self.blocks.values()]

    @cached_property
    def addresses(self) -> tuple[np.ndarray, np.ndarray]:
        """For each column: which of the `parts` holds it, and its place there."""
        owner, place = np.zeros((2, self.n_columns), dtype=int)
        for number, (start, block) in enumerate(self.blocks.items(), 1):
            inside = slice(start, start + block.shape[1])
            owner[inside], place[inside] = number, np.arange(block.shape[1])
        place[owner == 0] = np.arange(self.x.shape[1])
        return owner, place

    def runs(self, columns: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The columns in their order, as places in one part after another."""
        owner, place = self.addresses
        runs = np.split(columns, np.flatnonzero(np.diff(owner[columns])) + 1)
        return [(int(owner[run[0]]), place[run]) for run in runs if len(run)]

    @property
    def columns_of_x(self) -> list[int]:
        return np.flatnonzero(self.addresses[0] == 0).tolist()

    def places_in_x(self, columns: Iterable[int]) -> dict[int, int]:
        """The places of those columns that are in no block."""
        owner, place = self.addresses
        return {j: int(place[j]) for j in columns if j < len(owner) and owner[j] == 0}

    @property
    def kinds(self) -> dict[int, Kind]:
        return {j: column.kind for j, column in self.columns.items()}

    def with_arrays(self, arrays: dict[str, Any]) -> "Table":
        blocks = {start: arrays.get(f"x{start}", block) for start, block in self.blocks.items()}
        own = {role: array for role, array in arrays.items() if role in ("x", "y", *ROW_ROLES)}
        return replace(self, blocks=blocks, **own)

    def parsed(self, forms: Mapping[int, Form]) -> "Table":
        """y, and the columns of X that have no form, hold numbers."""
        if self.date_order is not Kind.DATE:
            forms = {
                j: form._replace(kind=self.date_order) if form.kind in DATES else form
                for j, form in forms.items()
            }
        forms = {place: forms[j] for j, place in self.places_in_x(forms).items()}
        arrays = {role: frame.values(forms if role == "x" else {}) for role, frame in self.frames.items()}
        return replace(self, frames={}).with_arrays(arrays) if arrays else self

    @property
    def n_columns(self) -> int:
        return int(sum(part.shape[1] for part in self.parts))

    def column_label(self, column: int | np.integer) -> str:
        return f"column {self.names[column]!r}" if self.names else f"column {column}"

    def column_name(self, column: int | np.integer) -> str:
        """A column's name, as results give it."""
        if column >= self.n_columns:
            return ADDED_COLUMNS[column - self.n_columns]
        return self.names[column] if self.names else f"x{column}"
