"""The one form in which the rest of the code meets data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from scipy import sparse

from daskivm.kernels.row_hash import Holdout
from daskivm.kinds import DATES, Form, Kind
from daskivm.sources.census import Column
from daskivm.sources.frames import Frame
from daskivm.sources.stored import StoredArray

Array: TypeAlias = np.ndarray | sparse.csr_array | StoredArray | da.Array


@dataclass(frozen=True, eq=False)
class Table:
    """X of shape (n, d) as floats, and vectors paired with it by position. Chunk sizes may not be known yet.

    While X or y is among the `frames`, its array has no rows: it waits to be `parsed`.
    """

    x: Array
    y: Array | None = None
    names: tuple[str, ...] | None = None
    target: str = "y"
    holdout: Holdout | None = None
    weight: Array | None = None
    groups: Array | None = None  # labels of any type
    frames: dict[str, Frame] = field(default_factory=dict)
    date_order: Kind = Kind.DATE  # how the user says to read 01/02/2024
    columns: dict[int, Column] = field(default_factory=dict)  # those found not to be numbers
    readings: int = 0  # of all of X, so far
    labels: tuple[str, ...] | None = None  # of a frame's columns, if they are not all text and so no `names`
    stand_in: bool = False  # made-up rows, with which Dask asks what a function returns

    @property
    def arrays(self) -> dict[str, Array]:
        """Those that it has, by the names of their fields."""
        found = {"x": self.x, "y": self.y, "weight": self.weight, "groups": self.groups}
        return {role: array for role, array in found.items() if array is not None}

    @property
    def kinds(self) -> dict[int, Kind]:
        return {j: column.kind for j, column in self.columns.items()}

    def with_arrays(self, arrays: dict[str, Any]) -> "Table":
        return replace(self, **arrays)

    def parsed(self, forms: Mapping[int, Form]) -> "Table":
        """y, and the columns of X that have no form, hold numbers."""
        if self.date_order is not Kind.DATE:
            forms = {
                j: one._replace(kind=self.date_order) if one.kind in DATES else one
                for j, one in forms.items()
            }
        arrays = {role: frame.values(forms if role == "x" else {}) for role, frame in self.frames.items()}
        return replace(self, frames={}).with_arrays(arrays) if arrays else self

    @property
    def n_columns(self) -> int:
        return int(self.x.shape[1])

    def column_label(self, column: int | np.integer) -> str:
        return f"column {self.names[column]!r}" if self.names else f"column {column}"

    def column_name(self, column: int | np.integer) -> str:
        """As results give it."""
        return self.names[column] if self.names else f"x{column}"
