"""The statistics of a fit in progress, which the workers take over all rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Clustering, Sampling
from daskivm.kernels.fisher import EntryScores, FisherSums, Linearisation
from daskivm.kernels.losses import HuberLoss, HuberTuning, StudentLoss, StudentTuning, tempered_variance
from daskivm.kernels.statistic import FLOAT_BYTES, Footprint, Statistic, Sums, T
from daskivm.kernels.terms import TermSums, term_sums
from daskivm.links.function import Rows
from daskivm.links.terms import CorrectedMean
from daskivm.model import Functions
from daskivm.stages.adaptive.residuals import Transform
from daskivm.stages.adaptive.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.stein import SteinKernel, SteinSums

_BATCH_ENTRIES = 2**20
_BATCH_ROWS = (2**11, 2**14)  # enough to repay a d x d result; few enough for the Jacobians beside them
_FLEXIBLE_BATCH_ROWS = 2**15  # each call of a regressor has an overhead, and is on a fifth of the rows
_FLEXIBLE_GROWTH = 3  # but many terms must still fit in memory
_MATRICES_A_RESULT = 4  # d x d: two halves of the rows, for two roles


class Linearised(NamedTuple):
    """Both index functions at a batch, with its residuals."""

    mean: Linearisation
    spread: Linearisation
    rows: Rows
    residual: np.ndarray
    sampling: Sampling

    @property
    def standardised_residual(self) -> np.ndarray:
        return self.residual * np.exp(-self.spread.values / 2)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a worker needs of a state: its functions and the tuning of its losses, without the sample."""

    functions: Functions
    mean_tuning: HuberTuning
    spread_tuning: StudentTuning
    index_is_mean: bool
    clustering: Clustering

    @classmethod
    def of(cls, state: FitState) -> "Snapshot":
        tunings = state.mean_loss.tuning, state.spread_loss.tuning
        return cls(state.functions(), *tunings, state.index_is_mean, state.sample.clustering)

    def at(self, batch: Batch) -> Linearised:
        sampling = self.clustering.sampling(batch)
        rows, y, residual = self.functions.standardised(batch, sampling)
        spread = Linearisation(
            self.functions.spread_index, rows.z, StudentLoss(residual**2, self.spread_tuning, sampling)
        )
        variance = np.exp(spread.values) if self.index_is_mean else np.ones(len(y))
        mean = Linearisation(
            self.functions.mean_index, rows.z, HuberLoss(y, variance, self.mean_tuning, sampling)
        )
        return Linearised(mean, spread, rows, residual, sampling)


@dataclass(frozen=True, eq=False)
class _OfFit(Statistic[T]):
    snapshot: Snapshot
    stein: SteinKernel

    def footprint(self, width: int) -> Footprint:
        width = max(width, len(self.stein.centre))  # in terms
        rows = int(np.clip(_BATCH_ENTRIES // width, *_BATCH_ROWS))
        return Footprint(
            _MATRICES_A_RESULT * FLOAT_BYTES * width * (width + self.snapshot.clustering.count),
            rows if self.snapshot.index_is_mean else min(_FLEXIBLE_BATCH_ROWS, _FLEXIBLE_GROWTH * rows),
            keeps_rows=False,
        )


@dataclass(frozen=True, eq=False)
class ResidualMoments(_OfFit[SteinSums]):
    """The Stein moments of the transformed residual."""

    transform: Transform

    def compute(self, batch: Batch) -> SteinSums:
        sampling = self.snapshot.clustering.sampling(batch)
        rows, _, residual = self.snapshot.functions.standardised(batch, sampling)
        return self.stein.sums(batch, sampling, self.stein.truncated(rows.z), self.transform(residual))


@dataclass(frozen=True, eq=False)
class TermStep:
    """The sums for one step of a corrected mean's smooth terms. Its residual is their response."""

    mean: CorrectedMean
    median_log_variance: float
    tuning: HuberTuning

    @classmethod
    def of(cls, state: FitState) -> "TermStep | None":
        if state.corrected_mean is None:
            return None
        without_trees = replace(state.corrected_mean, trees=None)
        return cls(without_trees, state.median_log_variance, state.correction_loss.tuning)

    def sums(self, at: Linearised) -> TermSums:
        variance = tempered_variance(at.spread.values, self.median_log_variance)
        loss = HuberLoss(at.residual, variance, self.tuning, at.sampling)
        zero = np.zeros(len(at.residual))
        return term_sums(self.mean.terms, at.rows.z, self.mean.base(at.rows), zero, loss.derivatives(zero))


@dataclass(frozen=True, eq=False)
class RoleSums(Sums):
    fisher: FisherSums
    entry: EntryScores
    moments: SteinSums | None  # if this pass tests the role


@dataclass(frozen=True, eq=False)
class ScoringSums(Sums):
    mean: RoleSums
    spread: RoleSums
    clipped: int  # rows beyond a fence, in a column of an index
    terms: TermSums | None

    def __getitem__(self, role: Role) -> RoleSums:
        return self.mean if role is MEAN else self.spread


@dataclass(frozen=True, eq=False)
class Scoring(_OfFit[ScoringSums]):
    """The sums for a Fisher step of both functions over their `candidates`, and the moments for `tests`."""

    candidates: dict[Role, np.ndarray]
    tests: dict[Role, Transform]
    terms: TermStep | None

    def compute(self, batch: Batch) -> ScoringSums:
        at, functions = self.snapshot.at(batch), self.snapshot.functions
        moments = {}
        if self.tests:
            t = self.stein.truncated(at.rows.z)
            residuals = {MEAN: at.standardised_residual, SPREAD: at.residual}
            moments = {
                role: self.stein.sums(batch, at.sampling, t, w(residuals[role]))
                for role, w in self.tests.items()
            }
        mean, spread = (
            RoleSums(
                point.sums(self.candidates[role], sandwich=True), point.entry_scores(), moments.get(role)
            )
            for role, point in ((MEAN, at.mean), (SPREAD, at.spread))
        )
        clipped = int(functions.scaling.clips(at.rows.x, functions.index_places).sum())
        return ScoringSums(mean, spread, clipped, self.terms.sums(at) if self.terms else None)
