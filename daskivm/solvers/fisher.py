"""The sums over rows that one step of Fisher scoring needs.

The function is f(z) = m(B'z)'theta: K basis functions m of v indices. Its parameters are theta, then the rows
of B at k chosen columns, so there are p = K + k v. Row i has the gradient J_i = (m_i, z_i kron f'_i), where
f'_i is the link's slope, and from the loss a score s_i and a weight w_i.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskivm.kernels.clusters import ClusterSums
from daskivm.kernels.losses import Derivatives, Loss
from daskivm.kernels.statistic import Sums
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.regression import cluster_sums


@dataclass(frozen=True, eq=False)
class FisherSums(Sums):
    rows: int
    pearson: float  # Pearson's statistic: the rows times the dispersion
    score: np.ndarray  # (p,), sum of s_i J_i
    information: np.ndarray  # (p, p), sum of w_i J_i J_i'
    meat: np.ndarray | None  # (p, p), sum of s_i^2 J_i J_i': the sandwich's middle for independent rows
    by_cluster: ClusterSums | None  # of the p scores, if rows have weights or may be dependent


@dataclass(frozen=True, eq=False)
class EntryScores(Sums):
    """The sums for Rao's score test of adding each of all d columns to the indices."""

    scores: np.ndarray  # (d, v), sum of s_i z_i f'_i'
    variance: np.ndarray  # (v, v), sum of s_i^2 f'_i f'_i': that of a unit column's scores


class Linearisation:
    """An index function at rows z of shape (n, d), with the derivatives of a loss there."""

    def __init__(self, function: IndexFunction, z: np.ndarray, loss: Loss) -> None:
        self.function, self.loss, self.z = function, loss, z
        self._basis = function.basis.at(function.index(z))
        self.values = self._basis.value(function.coefficients)

    @cached_property
    def total(self) -> float:
        return self.loss.total(self.values)

    @cached_property
    def derivatives(self) -> Derivatives:
        return self.loss.derivatives(self.values)

    @cached_property
    def slope(self) -> np.ndarray:
        """f'_i, shape (n, v)."""
        return self._basis.gradient(self.function.coefficients)

    @property
    def index_scores(self) -> np.ndarray:
        """s_i f'_i, shape (n, v): minus the loss's derivative with respect to each row's indices."""
        return self.derivatives.score[:, None] * self.slope

    @property
    def inflation(self) -> float:
        """sum of s_i^2 |f'_i|^2 / (dispersion * sum of w_i |f'_i|^2), and at least 1.

        An idle column's chi-squared grows by this if the rows are loud where the link is steep. Sums by
        cluster count that already.
        """
        (score, weight, dispersion), steepness = self.derivatives, np.sum(self.slope**2, axis=1)
        if self.loss.sampling.cluster is not None or not steepness.any():
            return 1.0
        return max(float(score**2 @ steepness / (dispersion * weight @ steepness)), 1.0)

    def entry_scores(self) -> EntryScores:
        """The score sums for all d columns, at a cost of O(d) a row."""
        scores = self.index_scores
        return EntryScores(self.z.T @ scores, scores.T @ scores)

    def sums(self, columns: np.ndarray, *, sandwich: bool = False) -> FisherSums:
        """The sums over the k `columns`, at a cost of O(k^2 v^2) a row."""
        (score, weight, dispersion), sampling = self.derivatives, self.loss.sampling
        chosen = self.z[:, columns, None]
        in_place = chosen if self.function.n_indices == 1 else None  # fresh memory is dear on a worker
        jacobian = np.multiply(chosen, self.slope[:, None, :], out=in_place).reshape(len(score), -1)
        return FisherSums(
            rows=len(score),
            pearson=dispersion * len(score),
            score=np.concatenate([self._basis.cross(score), score @ jacobian]),
            information=self._gram(jacobian, weight),
            meat=self._gram(jacobian, score**2) if sandwich and not sampling.dependent else None,
            by_cluster=cluster_sums(self._basis, score, sampling, jacobian),
        )

    def _gram(self, jacobian: np.ndarray, weight: np.ndarray) -> np.ndarray:
        root = np.sqrt(weight)[:, None]
        scaled = np.multiply(jacobian, root, order="C")
        products = scaled.T @ scaled  # a symmetric product costs half
        cross = self._basis.cross(np.multiply(scaled, root, out=scaled))
        return np.block([[self._basis.gram(weight), cross], [cross.T, products]])
