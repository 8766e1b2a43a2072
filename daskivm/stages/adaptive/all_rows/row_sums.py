"""The statistics of a fit in progress, which the workers take over all rows."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from daskivm.kernels.batch import Batch, batches
from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import LARGEST_LOG_VARIANCE, HuberLoss, HuberTuning
from daskivm.kernels.residuals import Transform
from daskivm.kernels.row_hash import Purpose, uniform
from daskivm.kernels.statistic import FLOAT_BYTES, Footprint, Statistic, Sums, T
from daskivm.links.function import Rows
from daskivm.links.stack import CorrectedMean
from daskivm.links.terms import term_columns
from daskivm.solvers.fisher import EntryScores
from daskivm.solvers.penalties import RegressionSums
from daskivm.solvers.renewal import Renewable
from daskivm.stages.adaptive.all_rows.levels import LevelStep, LevelTotals
from daskivm.stages.adaptive.all_rows.surprises import Loudest
from daskivm.stages.adaptive.corrections.mean import check_mean
from daskivm.stages.adaptive.indices.snapshot import Linearised, Snapshot
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.indices.stein import SteinKernel, SteinSums
from daskivm.stages.adaptive.sample.tree_sample import Packing

_BATCH_ENTRIES = 3 * 2**20
_BATCH_ROWS = (2**11, 2**15)  # enough to repay a link's Gram matrix, or a regressor's call on a fifth of them
_BESIDE_TREES = 4  # samples' worth of rows for the smooth terms of a mean that they cannot follow exactly
_LARGE_RESULT = 2**25  # bytes; these are merged two at a time, and a larger figure would only swell the tasks
_MATRICES_A_RESULT = 4  # d x d: two halves of the rows, for two roles


@dataclass(frozen=True, eq=False)
class _OfFit(Statistic[T]):
    snapshot: Snapshot
    stein: SteinKernel

    def footprint(self, width: int) -> Footprint:
        width = max(width, len(self.stein.centre))  # in features
        widest = max(width, len(self.snapshot.functions.spread_index.coefficients))
        rows = int(np.clip(_BATCH_ENTRIES // widest, *_BATCH_ROWS))
        return Footprint(
            _MATRICES_A_RESULT * FLOAT_BYTES * width * (width + self.snapshot.clustering.count),
            rows,
            keeps_rows=False,
        )


@dataclass(frozen=True, eq=False)
class ResidualMoments(_OfFit[SteinSums]):
    """The Stein moments of the transformed residual."""

    role: Role
    transform: Transform

    def compute(self, batch: Batch) -> SteinSums:
        at = self.snapshot.at(batch)
        t = self.stein.truncated((at.mean if self.role is MEAN else at.spread).z)
        return self.stein.sums(batch, at.sampling, t, self.transform(at.residual))


@dataclass(frozen=True, eq=False)
class TermStep:
    """The sums for one step of a corrected mean's smooth terms. Its residual is their response."""

    mean: CorrectedMean
    tuning: HuberTuning
    every: int  # of the rows, one in so many counts

    @classmethod
    def of(cls, state: FitState) -> "TermStep | None":
        if (mean := state.corrected_mean) is None:
            return None
        rough = mean.stack.trees or check_mean(state, strict=True)
        every = state.sample.n_rows // (_BESIDE_TREES * len(state.sample)) if rough else 1
        return cls(mean, state.correction_loss.tuning, max(every, 1))

    def over(self, places: np.ndarray) -> "TermStep":
        return replace(self, mean=self.mean.over(places))

    def sums(self, at: Linearised, position: np.ndarray) -> RegressionSums | None:
        some = np.flatnonzero(uniform(position, 0, Purpose.TERMS) * self.every < 1)
        if not len(some):
            return None
        rows, zero = Rows(at.rows.x[some], at.rows.z[some], position[some]), np.zeros(len(some))
        weight = None if at.sampling.weight is None else at.sampling.weight[some]
        variance = np.exp(np.clip(at.spread.values[some], -LARGEST_LOG_VARIANCE, LARGEST_LOG_VARIANCE))
        loss = HuberLoss(at.residual[some], variance, self.tuning, Sampling(weight))
        base = self.mean.base(rows, at.units[some])
        score = loss.derivatives(zero).score
        root = np.sqrt(loss.information)

        def of(part: slice) -> RegressionSums:
            matrix = term_columns(self.mean.stack.terms, rows.z[part], base[part])
            matrix *= root[part]
            return RegressionSums(matrix @ matrix.T, matrix @ (score[part] / root[part]))

        return reduce(add, map(of, batches(len(some))))


@dataclass(frozen=True, eq=False)
class ScoringSums(Sums):
    mean: Renewable
    spread: Renewable
    mean_moments: SteinSums | None  # if this pass tests the role
    spread_moments: SteinSums | None
    clipped: int  # rows beyond a fence, in a column of an index
    loudest: Loudest
    terms: RegressionSums | None
    levels: LevelTotals | None
    tree_sample: list[Batch]

    def __getitem__(self, role: Role) -> Renewable:
        return self.mean if role is MEAN else self.spread


@dataclass(frozen=True, eq=False)
class Scoring(_OfFit[ScoringSums]):
    """The sums for a Fisher step of both functions over their `candidates`, and the moments for `tests`."""

    candidates: dict[Role, np.ndarray]
    tests: dict[Role, Transform]
    bar: float  # for the loudest rows
    terms: TermStep | None = None
    levels: LevelStep | None = None
    packing: Packing | None = None

    def footprint(self, width: int) -> Footprint:
        own = super().footprint(width)
        of_levels = min(self.levels.result_bytes, _LARGE_RESULT) if self.levels else 0
        return replace(own, result_bytes=own.result_bytes + of_levels)

    @cached_property
    def _narrow(self) -> tuple[np.ndarray, Snapshot, TermStep | None]:
        """Only the entry scores and the tests need all d features. These are the places that others read."""
        functions = self.snapshot.functions
        read = [functions.places_read, functions.scaling.factor_places, *self.candidates.values()]
        places = np.unique(np.concatenate(read)).astype(int)
        return places, self.snapshot.over(places), self.terms and self.terms.over(places)

    def compute(self, batch: Batch) -> ScoringSums:
        (places, snapshot, terms), functions = self._narrow, self.snapshot.functions
        x, narrow = functions.features(batch.x), snapshot.functions
        few = x[:, places]
        at = snapshot.at(batch, few)
        moments = {}
        if self.tests:
            t = self.stein.truncated(functions.scaling(x))
            residuals = {MEAN: at.standardised_residual, SPREAD: at.residual}
            moments = {
                role: self.stein.sums(batch, at.sampling, t, w(residuals[role]))
                for role, w in self.tests.items()
            }
        scores = at.mean.index_scores, at.spread.index_scores
        products = np.hsplit(functions.scaling.products(x, np.hstack(scores)), [scores[0].shape[1]])
        # A factor counts by its effect, which differs between the roles.
        for point, own, with_columns in zip(at[:2], scores, products, strict=True):
            with_columns[functions.scaling.factor_places] = point.z[:, narrow.scaling.factor_places].T @ own
        mean, spread = (
            Renewable(
                self.candidates[role],
                point.sums(np.searchsorted(places, self.candidates[role]), sandwich=True),
                EntryScores(with_columns, own.T @ own),
            )
            for role, point, own, with_columns in zip(Role, at[:2], scores, products, strict=True)
        )
        return ScoringSums(
            mean,
            spread,
            moments.get(MEAN),
            moments.get(SPREAD),
            clipped=int(narrow.scaling.clips(few, narrow.index_places).sum()),
            loudest=Loudest.of(batch, np.abs(at.standardised_residual), self.bar),
            terms=terms.sums(at, batch.position) if terms else None,
            levels=self.levels.sums(at, narrow.scaling.factor_places, batch.position)
            if self.levels
            else None,
            tree_sample=self.packing(batch, x) if self.packing else [],
        )
