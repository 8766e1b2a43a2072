"""The sums over rows that one step of Fisher scoring needs."""

from functools import cached_property
from typing import Any

import numpy as np

from daskivm.kernels.losses import Loss, Terms
from daskivm.links.index_function import IndexFunction


class Linearisation:
    """An index function at some rows, with the derivatives of a loss there."""

    def __init__(self, function: IndexFunction, z: np.ndarray, loss: Loss) -> None:
        self.function, self.loss, self._z = function, loss, z
        self.rows = function.basis.at(function.index(z))
        self.values = self.rows.value(function.coefficients)

    @cached_property
    def total(self) -> float:
        return self.loss.total(self.values)

    @cached_property
    def terms(self) -> Terms:
        return self.loss.terms(self.values)

    @cached_property
    def slope(self) -> np.ndarray:
        return self.rows.gradient(self.function.coefficients)

    def screening_sums(self) -> dict[str, Any]:
        """For every column, the score of adding it to each index: O(d) a row."""
        pull = self.terms.score[:, None] * self.slope
        return {"column_scores": self._z.T @ pull, "pull_squares": pull.T @ pull}

    def sums(self, columns: np.ndarray, *, sandwich: bool = False) -> dict[str, Any]:
        """Score and information for the link's coefficients, then for the directions' rows at `columns`."""
        score, weight, dispersion = self.terms
        jacobian = (self._z[:, columns, None] * self.slope[:, None, :]).reshape(len(score), -1)
        sums = {
            "rows": len(score),
            "pearson": dispersion * len(score),
            "score": np.concatenate([self.rows.cross(score), score @ jacobian]),
            "information": self._gram(jacobian, weight),
        }
        return sums | {"meat": self._gram(jacobian, score**2)} if sandwich else sums

    def _gram(self, jacobian: np.ndarray, weight: np.ndarray) -> np.ndarray:
        weighted = np.multiply(jacobian, weight[:, None], order="C")
        cross = self.rows.cross(weighted)
        return np.block([[self.rows.gram(weight), cross], [cross.T, weighted.T @ jacobian]])
