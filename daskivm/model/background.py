"""The many small effects of a wide table. They become three columns, numbered after the table's own."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from daskivm.kernels.batch import dense
from daskivm.kernels.centred import Centred

MEAN_SCORE, SPREAD_SCORE, WIDENING = range(3)  # in the order of `kinds.ADDED_COLUMNS`
_MOST_LEVERAGE = 100.0  # a row so unlike all others holds a faulty value, and is widened no further


class SpeltOut(NamedTuple):
    coefficients: np.ndarray
    errors: np.ndarray
    mixing: np.ndarray  # (v, v), which made it orthonormal again


@dataclass(frozen=True, eq=False)
class Background:
    """A score x @ weights for the mean, one for the log-variance, and a widening of the row's deviation.

    The widening is sqrt(1 + h), where h = (x - centre)^2 @ leverages is the variance of the mean score's own
    error over that of the noise. A gap counts as the `centre`.
    """

    centre: np.ndarray  # (d,)
    weights: np.ndarray  # (d, 2): each of unit length, or zero if that role has no block
    errors: np.ndarray  # (d, 2), of the weights
    leverages: np.ndarray  # (d,)
    error_share: float = 0.0  # of the residuals' variance, that the mean score's own error makes up
    # The three values at each row of one table; in a fit, by ridges that did not see that row. Never saved.
    held_out: np.ndarray | None = None

    @classmethod
    def none(cls, centre: np.ndarray, length: int) -> "Background":
        d, held_out = len(centre), np.zeros((length, WIDENING + 1))
        held_out[:, WIDENING] = 1
        return cls(centre, np.zeros((d, 2)), np.zeros((d, 2)), np.zeros(d), held_out=held_out)

    @property
    def n_columns(self) -> int:
        """The table's count of columns."""
        return len(self.centre)

    @property
    def columns(self) -> np.ndarray:
        """The table's columns that the background reads."""
        return np.flatnonzero(self.weights.any(axis=1) | (self.leverages > 0))

    @property
    def added_columns(self) -> np.ndarray:
        """The added columns that are not constant."""
        return self.n_columns + np.flatnonzero(np.append(self.weights.any(axis=0), self.leverages.any()))

    def to_read(self, wanted: np.ndarray) -> np.ndarray:
        """The table's columns that give the `wanted` ones."""
        own = wanted[wanted < self.n_columns]
        return np.arange(self.n_columns) if self.held_out is None and len(own) < len(wanted) else own

    def taken(
        self, x: np.ndarray | sparse.csr_array, wanted: np.ndarray, position: np.ndarray | None = None
    ) -> np.ndarray:
        """The sorted `wanted` columns, from rows x of those `to_read`. Fitted rows give a `position`."""
        own, added = wanted[wanted < self.n_columns], wanted[wanted >= self.n_columns] - self.n_columns
        if self.held_out is not None:
            return np.hstack([dense(x), self.held_out[position][:, added]])
        return np.hstack([dense(x[:, own]), self.added_values(self.products(x))[:, added]])

    @np.errstate(over="ignore", invalid="ignore")
    def products(self, x: np.ndarray | sparse.csr_array) -> np.ndarray:
        """The two scores and h, shape (n, 3). Those of panels of columns add up."""
        scores, leverage = Centred(x, self.centre).times(self.weights, self.leverages[:, None])
        return np.hstack([scores + self.centre @ self.weights, leverage])

    @staticmethod
    def added_values(products: np.ndarray) -> np.ndarray:
        widening = np.sqrt(1 + np.fmin(products[:, WIDENING], _MOST_LEVERAGE))
        return np.column_stack([products[:, :WIDENING], widening])

    def spelt_out(self, index: np.ndarray, errors: np.ndarray, terms: np.ndarray) -> SpeltOut:
        """An index and its errors by term. Both come in shape (T + 3, v), with the added columns last.

        Each score's coefficient is shared out among the `terms`, which are those of the `columns`.
        """
        first, weights = len(index) - WIDENING - 1, self.weights[self.columns]
        of_scores, index, variances = index[first:-1], index[:first].copy(), errors[:first] ** 2
        index[terms] += weights @ of_scores
        variances[terms] += self.errors[self.columns] ** 2 @ of_scores**2
        variances[terms] += (weights != 0) @ (errors[first:-1] == 1)  # the mark of an unsupported index
        values, vectors = np.linalg.eigh(index.T @ index)
        mixing = vectors / np.sqrt(values) @ vectors.T
        return SpeltOut(index @ mixing, np.minimum(np.sqrt(variances), 1), mixing)

    def over(self, columns: np.ndarray) -> "Background":
        """The same, for a table of only these sorted columns, which include those that it reads."""
        parts = self.centre, self.weights, self.errors, self.leverages
        centre, weights, errors, leverages = (part[columns] for part in parts)
        return Background(centre, weights, errors, leverages, self.error_share)

    def for_new_rows(self) -> "Background":
        return replace(self, held_out=None)
