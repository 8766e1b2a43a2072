"""The Stein moments E[w t] and E[w (t t' - C)], of a transformed residual w against truncated columns t.

The scores are those of a Gaussian with the data's covariance C. The sums are taken on t itself, and C^-1 is
applied afterwards, in memory.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskivm.designs import Design
from daskivm.kernels.batch import Batch
from daskivm.kernels.bins import Bins
from daskivm.kernels.clusters import ClusterSums, Sampling
from daskivm.kernels.robust import BOUND, winsorized_rms
from daskivm.kernels.row_hash import Purpose, folds
from daskivm.kernels.statistic import Sums
from daskivm.kernels.truncated import weighted_gram
from daskivm.stages.adaptive.sample.rows import LEAST_VARIANCE, Sample
from daskivm.stages.moments import TruncatedMoment, fit_design, scores, select_design

_DESIGN_ROWS = 4096  # enough for the scale of a design's scores
_EFFECT_QUANTILE = 0.9
_LEAST_SHRINKAGE = 1e-4  # keeps collinear columns invertible however many rows there are


@dataclass(frozen=True, eq=False)
class SteinSums(Sums):
    """The leading axis of 2 is for the halves of the rows."""

    rows: np.ndarray  # (2,)
    w: np.ndarray  # (2,)
    w_squares: float
    first: np.ndarray  # (2, d), the sum of w t
    second: np.ndarray  # (2, d, d), the sum of w t t'
    design_first: np.ndarray | None  # (d,) and (d, d): the same with the scores of a user's design
    design_second: np.ndarray | None
    by_cluster: ClusterSums | None  # of w t, then of w (t^2 - var t)


@dataclass(frozen=True, eq=False)
class SteinKernel:
    """What a worker needs to take the sums."""

    centre: np.ndarray
    variances: np.ndarray
    seed: int
    design: Design | None
    tau: float

    def truncated(self, z: np.ndarray) -> np.ndarray:
        t = np.clip(z, -BOUND, BOUND, order="C")
        t -= self.centre
        return t

    def sums(self, batch: Batch, sampling: Sampling, t: np.ndarray, w: np.ndarray) -> SteinSums:
        in_first = folds(sampling.units(batch.position), 2, self.seed, Purpose.HALVES) == 0
        w = sampling.weigh(w)
        halves = np.stack([in_first, ~in_first]) * w
        design_first, design_second = (
            None
            if self.design is None
            else TruncatedMoment(self.design, order, self.tau**order).of(batch.x, w)
            for order in (1, 2)
        )
        return SteinSums(
            rows=np.array([np.count_nonzero(in_first), np.count_nonzero(~in_first)]),
            w=halves.sum(axis=1),
            w_squares=w @ w,
            first=(halves.astype(t.dtype) @ t).astype(float),
            second=np.stack([weighted_gram(t, half) for half in halves]),
            design_first=design_first,
            design_second=design_second,
            by_cluster=self.by_cluster(sampling, t, w),
        )

    def by_cluster(self, sampling: Sampling, t: np.ndarray, w: np.ndarray) -> ClusterSums | None:
        return None if sampling.cluster is None else sampling.sums(w, np.hstack([t, t**2 - self.variances]))


@dataclass(frozen=True, eq=False)
class Moments:
    """The sums over sqrt(n var w), so that an entry's noise is that of one row's t or t t'."""

    first: np.ndarray  # (d,)
    second: np.ndarray  # (d, d)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The moments of one w: over all its `rows`, over each half, and those to start from."""

    rows: int
    whole: Moments
    halves: tuple[Moments, Moments]
    start: Moments
    by_cluster: ClusterSums | None  # on the scale of `whole`


def shrunk_inverse_root(values: np.ndarray, vectors: np.ndarray, n: int) -> np.ndarray:
    """(C + (d / n)^2)^-1/2 from C's spectrum. A ridge of d / n would hide the gap of two alike columns."""
    ridge = (len(values) / n) ** 2
    return (vectors / np.sqrt(np.maximum(values, 0) + ridge + _LEAST_SHRINKAGE)) @ vectors.T


class Stein:
    """The sample's truncated columns t, shape (n, d), and their covariance C.

    t is in single precision, which is ample for a start or a test, and twice as quick.
    """

    def __init__(self, sample: Sample, design: Design | None, seed: int) -> None:
        self.sample = sample
        tau = np.inf
        if design is not None:
            design = select_design(design, sample.scaling.columns) if sample.draw.screened else design
            design = fit_design(design, sample.batch.x)
            scale = max(map(winsorized_rms, scores(design, sample.batch.x[:_DESIGN_ROWS]).T))
            tau = 2 * BOUND * scale  # tau zeroes an entry, which is harsher than a clip
        self.by_column = np.clip(sample.z.T.astype(np.float32), -BOUND, BOUND)  # t, transposed
        # Few rows are truncated, so it is quicker to mend the sample's sums than to take them again.
        cut = np.flatnonzero((self.by_column.max(axis=0) == BOUND) | (self.by_column.min(axis=0) == -BOUND))
        before, weight = sample.z[cut], sample.sampling.weigh(np.ones(len(sample)))[cut]
        after = np.clip(before, -BOUND, BOUND)
        centre = sample.centres + weight @ (after - before) / len(sample)
        products = sample.products + after.T * weight @ after - before.T * weight @ before
        self.covariance = products / len(sample) - np.outer(centre, centre)
        self.kernel = SteinKernel(centre, np.diagonal(self.covariance), seed, design, tau)
        self.by_column -= centre[:, None].astype(np.float32)

    @cached_property
    def t(self) -> np.ndarray:
        return np.ascontiguousarray(self.by_column.T)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self.covariance)

    @cached_property
    def inverse_root(self) -> np.ndarray:
        return shrunk_inverse_root(*self.spectrum, len(self.sample))

    @cached_property
    def product_variance(self) -> np.ndarray:
        """The variance of each t_j t_k, shape (d, d)."""
        squares = self.t**2
        return self.sample.sampling.weigh(squares).T @ squares / len(squares) - self.covariance**2

    @cached_property
    def bins(self) -> list[Bins]:
        return [Bins.of(column) for column in self.by_column]

    def on_sample(self, w: np.ndarray) -> Evidence:
        return self.evidence(self.kernel.sums(self.sample.batch, self.sample.sampling, self.t, w))

    def design_effects(self, scores: np.ndarray) -> np.ndarray:
        """Each column's design effect: the larger, of the scores times the column or times its square."""
        sums = self.kernel.by_cluster(self.sample.sampling, self.t, scores)
        if sums is None:
            return np.ones(len(self.covariance))
        return sums.design_effects(scores @ scores * self.plain_variances).reshape(2, -1).max(axis=0)

    def typical_design_effect(self, scores: np.ndarray) -> float:
        """One design effect for all columns, on the safe side."""
        return float(np.quantile(self.design_effects(scores), _EFFECT_QUANTILE))

    @cached_property
    def plain_variances(self) -> np.ndarray:
        """The variances of t, then of t^2; shape (2 d,)."""
        variances = np.diagonal(self.covariance)
        return np.concatenate([variances, self.sample.mean((self.t**2 - variances) ** 2)]) + LEAST_VARIANCE

    def evidence(self, sums: SteinSums) -> Evidence:
        n = int(sums.rows.sum())
        deviation = np.sqrt(max(sums.w_squares / n - (sums.w.sum() / n) ** 2, LEAST_VARIANCE))
        first, second = sums.first, sums.second - sums.w[:, None, None] * self.covariance

        def scaled(first: np.ndarray, second: np.ndarray, rows: int) -> Moments:
            noise = deviation * np.sqrt(max(rows, 1))
            return Moments(first / noise, second / noise)

        start = whole = scaled(first.sum(axis=0), second.sum(axis=0), n)
        if sums.design_first is not None:
            # A design's moments point along the index as they are; C undoes the whitening to come.
            undo = self.covariance * self.sample.scaling.scale
            start = scaled(undo @ sums.design_first, undo @ sums.design_second @ undo.T, n)
        first_half, other = (scaled(first[k], second[k], sums.rows[k]) for k in (0, 1))
        clusters = sums.by_cluster
        clusters = clusters and replace(clusters, totals=clusters.totals / (deviation * np.sqrt(n)))
        return Evidence(n, whole, (first_half, other), start, clusters)
