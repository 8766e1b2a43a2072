"""Sums that tell whether the mean of a bounded w changes along any of k features, as rows keep coming."""

from dataclasses import dataclass

import numpy as np

from daskivm.kernels.clusters import TELLING_Z, ClusterSums, Sampling
from daskivm.kernels.robust import BOUND
from daskivm.kernels.statistic import Sums


@dataclass(frozen=True, eq=False)
class Trends(Sums):
    moments: np.ndarray  # (3, 3, k): the rows' weight, s = weight * w, and s^2; each times 1, f and f^2
    by_cluster: ClusterSums | None  # of s f, then of s, if the rows are dependent

    @classmethod
    def of(cls, w: np.ndarray, features: np.ndarray, sampling: Sampling) -> "Trends":
        s = sampling.weigh(w)
        left = np.array([sampling.weigh(np.ones(len(w))), s, s**2])
        moments = np.stack(
            [np.outer(left.sum(axis=1), np.ones(features.shape[1])), left @ features, left @ features**2],
            axis=1,
        )
        return cls(
            moments,
            sampling.sums(s, np.column_stack([features, np.ones(len(w))])) if sampling.dependent else None,
        )

    def scaled(self, factor: float) -> "Trends":
        """The sums for weights so many times as large."""
        clusters = self.by_cluster
        if clusters:
            clusters = ClusterSums(
                factor * clusters.sizes, factor**2 * clusters.squares, factor * clusters.totals
            )
        return Trends(self.moments * np.array([factor, factor, factor**2])[:, None, None], clusters)

    @property
    def covariances(self) -> np.ndarray:
        """The covariance of w with each feature."""
        (weight, f, _), (s, sf, _), _ = self.moments
        return (sf - s * f / weight) / weight

    @property
    def variances(self) -> np.ndarray:
        """The variance of each feature."""
        weight, f, squares = self.moments[0]
        return squares / weight - (f / weight) ** 2

    @property
    def z_values(self) -> np.ndarray:
        """The trends' z-values. Each variance gains one extreme row, to keep a rare feature's normal."""
        (weight, f, _), _, (squares, with_f, with_f_squared) = self.moments
        centre = f / weight
        noise = with_f_squared - 2 * centre * with_f + centre**2 * squares
        if clusters := self.by_cluster:
            deviations = clusters.deviations[:, :-1] - clusters.deviations[:, -1:] * centre
            noise = np.maximum(noise, np.sum(deviations**2, axis=0) * clusters.widening(TELLING_Z))
        return weight * self.covariances / np.sqrt(noise + BOUND**2)
