"""A smooth function of a few linear combinations of some columns."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.links.bases import Basis, RadialBasis
from daskivm.links.function import Rows


@dataclass(frozen=True, eq=False)
class IndexFunction:
    """z -> link(z[:, columns] @ directions), where the link is `basis` times `coefficients`."""

    columns: np.ndarray  # (k,), sorted
    directions: np.ndarray  # (k, v)
    basis: Basis
    coefficients: np.ndarray

    @classmethod
    def constant(cls, value: float) -> "IndexFunction":
        return cls(np.empty(0, dtype=int), np.empty((0, 0)), RadialBasis.constant(), np.array([value]))

    @property
    def n_indices(self) -> int:
        return self.directions.shape[1]

    def index(self, z: np.ndarray) -> np.ndarray:
        return z[:, self.columns] @ self.directions

    def directions_over(self, columns: np.ndarray) -> np.ndarray:
        """The directions with a row for each of `columns`, a sorted superset of the function's own."""
        spread = np.zeros((len(columns), self.n_indices))
        spread[np.searchsorted(columns, self.columns)] = self.directions
        return spread

    def link(self, index: np.ndarray) -> np.ndarray:
        return self.basis.at(index).value(self.coefficients)

    def guarded_link(self, index: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The link, which beyond `bounds` on the indices, shape (2, v), may rise but not fall."""
        values, held = self.link(index), np.clip(index, *bounds)
        beyond = (held != index).any(axis=1)
        values[beyond] = np.maximum(values[beyond], self.link(held[beyond]))
        return values

    def predict(self, rows: Rows) -> np.ndarray:
        return self.link(self.index(rows.z))

    def held_out(self, rows: Rows, unit: np.ndarray) -> np.ndarray:
        """An index has too few parameters to learn any one row, so this is its prediction."""
        return self.predict(rows)

    def over(self, places: np.ndarray) -> "IndexFunction":
        return replace(self, columns=np.searchsorted(places, self.columns))
