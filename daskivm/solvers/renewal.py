"""Renewable estimation, after Luo and Song: the Fisher sums of rows that are gone, kept at the present fit.

When the parameters move by delta, those rows' score changes by about -information @ delta. So their sums can
be added to those of new rows at any later fit, as if they had been taken there.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from daskivm.kernels.clusters import ClusterSums
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.fisher import EntryScores, FisherSums
from daskivm.solvers.selection import PINV_TOLERANCE


@dataclass(frozen=True, eq=False)
class Renewable:
    """Exact sums at k `columns`. Any other column has only its `entry` scores."""

    columns: np.ndarray
    fisher: FisherSums
    entry: EntryScores

    def __add__(self, other: "Renewable") -> "Renewable":
        """The two sums must be over the same columns."""
        return Renewable(self.columns, self.fisher + other.fisher, self.entry + other.entry)

    def moved(self, before: IndexFunction, after: IndexFunction, covariance: np.ndarray) -> "Renewable":
        """`covariance` is that of all d columns."""
        turn = after.directions_over(self.columns) - before.directions_over(self.columns)
        pull = self.fisher.information @ np.append(after.coefficients - before.coefficients, turn)
        on_columns = self._regression(covariance) @ pull[len(before.coefficients) :].reshape(turn.shape)
        clusters = self.fisher.by_cluster
        clusters = clusters and replace(clusters, totals=clusters.totals - clusters.shares[:, :, None] * pull)
        fisher = replace(self.fisher, score=self.fisher.score - pull, by_cluster=clusters)
        return Renewable(self.columns, fisher, replace(self.entry, scores=self.entry.scores - on_columns))

    def over(self, columns: np.ndarray, covariance: np.ndarray) -> "Renewable":
        """The sums at other columns. A new one is taken for its regression on the old, plus noise."""
        fisher, v = self.fisher, self.entry.scores.shape[1]
        regression, link = self._regression(covariance)[columns], len(fisher.score) - len(self.columns) * v
        mixing = block_diag(np.eye(link), np.kron(regression, np.eye(v)))
        left = covariance[np.ix_(columns, columns)] - regression @ covariance[np.ix_(self.columns, columns)]
        noise = block_diag(np.zeros((link, link)), np.kron(left, self.entry.variance))
        found = replace(
            fisher,
            score=np.append(fisher.score[:link], self.entry.scores[columns]),
            information=mixing @ fisher.information @ mixing.T + noise * fisher.rows / fisher.pearson,
            meat=None if fisher.meat is None else mixing @ fisher.meat @ mixing.T + noise,
            by_cluster=fisher.by_cluster and _with_noise(fisher.by_cluster, mixing, np.diagonal(noise)),
        )
        return Renewable(columns, found, self.entry)

    def scaled(self, of_sums: float, of_squares: float, rows: int) -> "Renewable":
        """The sums for other weights, or for more rows that are alike."""
        fisher, clusters = self.fisher, self.fisher.by_cluster
        if clusters:
            clusters = ClusterSums(
                of_sums * clusters.sizes, of_squares * clusters.squares, np.sqrt(of_squares) * clusters.totals
            )
        meat = None if fisher.meat is None else of_squares * fisher.meat
        return Renewable(
            self.columns,
            FisherSums(
                rows,
                of_squares * fisher.pearson,
                of_sums * fisher.score,
                of_sums * fisher.information,
                meat,
                clusters,
            ),
            EntryScores(of_sums * self.entry.scores, of_squares * self.entry.variance),
        )

    def _regression(self, covariance: np.ndarray) -> np.ndarray:
        """The regression of each of all d columns on these k, shape (d, k)."""
        own = covariance[np.ix_(self.columns, self.columns)]
        found = covariance[:, self.columns] @ np.linalg.pinv(own, rtol=PINV_TOLERANCE, hermitian=True)
        found[self.columns] = np.eye(len(own))
        return found


def _with_noise(clusters: ClusterSums, mixing: np.ndarray, variances: np.ndarray) -> ClusterSums:
    """Random signs share out each variance among the clusters."""
    signs = np.random.default_rng(0).choice([-1, 1], (*clusters.sizes.shape, len(variances)))
    noise = signs * np.sqrt(clusters.shares[:, :, None] * np.maximum(variances, 0))
    return replace(clusters, totals=clusters.totals @ mixing.T + noise)
