"""The one form in which the rest of the code meets data."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from daskivm.kernels.row_hash import Holdout
from daskivm.sources.stored import StoredArray

Array = np.ndarray | StoredArray | da.Array


@dataclass(frozen=True, eq=False)
class Table:
    """Numeric X of shape (n, d), and vectors paired with it by position. Chunk sizes may not be known yet."""

    x: Array
    y: Array | None = None
    names: tuple[str, ...] | None = None
    target: str = "y"
    holdout: Holdout | None = None
    weight: Array | None = None
    groups: Array | None = None  # labels of any type

    @property
    def arrays(self) -> dict[str, Array]:
        """Those that it has, by the names of their fields."""
        found = {"x": self.x, "y": self.y, "weight": self.weight, "groups": self.groups}
        return {role: array for role, array in found.items() if array is not None}

    def with_arrays(self, arrays: dict[str, Any]) -> "Table":
        return replace(self, **arrays)

    @property
    def n_columns(self) -> int:
        return int(self.x.shape[1])

    def column_label(self, column: int | np.integer) -> str:
        return f"column {self.names[column]!r}" if self.names else f"column {column}"

    def column_name(self, column: int | np.integer) -> str:
        """As results give it."""
        return self.names[column] if self.names else f"x{column}"
