"""The one form in which the rest of the code meets data."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskivm.kernels.row_hash import Holdout
from daskivm.sources.stored import StoredArray

Array = np.ndarray | StoredArray | da.Array


@dataclass(frozen=True, eq=False)
class Table:
    """Numeric X of shape (n, d), and y, paired by position. A Dask array may not know its chunk sizes yet."""

    x: Array
    y: Array | None = None
    names: tuple[str, ...] | None = None
    target: str = "y"
    holdout: Holdout | None = None

    @property
    def n_columns(self) -> int:
        return int(self.x.shape[1])

    def column_label(self, column: int | np.integer) -> str:
        return f"column {self.names[column]!r}" if self.names else f"column {column}"
