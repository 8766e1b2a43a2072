"""All that a fit knows between its steps. A step takes one state and returns the next."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from daskivm.designs import Design
from daskivm.engine.blas import one_blas_thread
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Clustering
from daskivm.kernels.losses import HuberLoss, HuberTuning, Loss, StudentLoss, Tunings
from daskivm.kernels.residuals import Transform
from daskivm.kernels.robust import TINY_VARIANCE, winsorized, winsorized_rms
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.links.function import FittedFunction
from daskivm.links.index_function import IndexFunction
from daskivm.links.stack import CorrectedMean, SpreadCorrection
from daskivm.model.functions import Functions
from daskivm.model.levels import LevelEffects
from daskivm.solvers.fisher import Linearisation
from daskivm.solvers.level_tests import cluster_optimism
from daskivm.solvers.renewal import Renewable
from daskivm.stages.adaptive.indices.link import Fit
from daskivm.stages.adaptive.indices.stein import Stein
from daskivm.stages.adaptive.sample.rows import Sample
from daskivm.stages.adaptive.sample.tree_sample import TreeSample


class Role(StrEnum):
    MEAN = "mean"
    SPREAD = "spread"


MEAN, SPREAD = Role.MEAN, Role.SPREAD
_EXACT = 3e-6  # of y's scale; the mean's solver, or single precision, leaves residuals of up to a third of it


@dataclass(frozen=True, eq=False)
class Settings:
    """The user's choices."""

    n_indices: int | None  # None is "auto"
    design: Design | None
    regressor: BaseEstimator | None
    corrects_mean: bool  # mean="auto"
    corrects_spread: bool
    refine: bool
    serial: bool | None  # None is "auto"
    seed: int = 0

    @property
    def takes_background(self) -> bool:
        """A design or a regressor is for the table's own columns, and the Stein estimate is sparse."""
        return self.refine and self.design is None and self.regressor is None


@dataclass(frozen=True, eq=False)
class IndexState:
    """What is known of one role's indices."""

    stein: Stein  # its sample holds the levels' effects on this role
    fit: Fit
    guess: IndexFunction | None = None  # the best directions found, to report where the fit has fewer
    sums: Renewable | None = None  # at this fit: of the last pass, or else of the sample

    @property
    def function(self) -> IndexFunction:
        return self.fit.function

    @property
    def varies(self) -> bool:
        return self.function.n_indices > 0


class HeldOutFit(NamedTuple):
    """A function, with its held-out values on the sample."""

    function: FittedFunction
    values: np.ndarray
    terms_by_fold: np.ndarray | None = None  # (folds, n), of a stack
    degrees: float = 0.0  # spent on the sample by parts that were not held out


class CorrectedSpread(NamedTuple):
    function: SpreadCorrection
    values: np.ndarray  # the held-out log-variance on the sample
    index_share: float  # of the whole gain over a constant


class Effects(NamedTuple):
    """Every category's effects on one role, from all rows."""

    levels: list[LevelEffects]
    barred: list[int]
    pvalues: dict[int, float]  # by place; none if the rows are dependent


@dataclass(frozen=True, eq=False)
class FitState:
    settings: Settings
    plain: Stein  # of the numbers alone
    mean: IndexState
    spread: IndexState
    flexible_mean: HeldOutFit | None = None  # gives the residuals in place of the mean index
    mean_in_doubt: bool = False  # the check found something that the mean index misses
    interleaved: bool = False  # serial rows are held out singly, as new rows will lie among them
    jumps: bool = False  # the tails move apart from the core, so the spread's loss must see them
    corrected_spread: CorrectedSpread | None = None
    trees_error: str | None = None  # why trees that were called for could not be grown
    pvalue: float = 1.0  # of "the residuals' spread does not depend on x"
    awaiting_trees: Sequence[int] | None = None  # the columns of the check's leads, while trees wait for rows
    # What passes over tall data have added.
    n_clipped: int | None = None  # rows beyond a fence
    effects: Mapping[Role, Effects] = field(default_factory=dict)
    tree_sample: TreeSample | None = None
    loudest: Batch | None = None  # the rows with the largest standardised residuals
    tunings: Tunings | None = None  # in an update, those of the first fit

    @classmethod
    def blank(cls, sample: Sample, settings: Settings) -> "FitState":
        """Mean zero and variance one."""
        plain = Stein(sample, settings.design, settings.seed)
        zero = IndexState(plain, Fit(IndexFunction.constant(0.0), np.zeros(len(sample)), 0.0))
        return cls(settings, plain, zero, zero)

    def __getitem__(self, role: Role) -> IndexState:
        return self.mean if role is MEAN else self.spread

    def with_index(self, role: Role, index: IndexState) -> "FitState":
        return replace(self, mean=index) if role is MEAN else replace(self, spread=index)

    def with_fit(self, role: Role, fit: Fit) -> "FitState":
        return self.with_index(role, replace(self[role], fit=fit))

    def sample_for(self, role: Role) -> Sample:
        return self[role].stein.sample

    def stein_with(self, role: Role, factors: Collection[int]) -> Stein:
        """The role's columns, in which only the `factors` at these places keep their effects."""
        sample = self.sample_for(role)
        if len(factors) in (0, len(sample.factors)):
            return self[role].stein if factors else self.plain
        levels = [own for place, own in zip(sample.factors, sample.levels, strict=True) if place in factors]
        return Stein(self.plain.sample.with_levels(levels, sample.barred), None, self.settings.seed)

    @property
    def sample(self) -> Sample:
        """The mean's sample. The spread's differs only in the effects that z holds."""
        return self.sample_for(MEAN)

    @property
    def index_is_mean(self) -> bool:
        """Whether the residuals are the mean index's, so that the two indices can improve each other."""
        return self.flexible_mean is None

    @property
    def corrected_mean(self) -> CorrectedMean | None:
        function = self.flexible_mean.function if self.flexible_mean else None
        return function if isinstance(function, CorrectedMean) else None

    @property
    def has_trees(self) -> bool:
        """Whether the mean has any."""
        return bool(self.corrected_mean and self.corrected_mean.stack.trees)

    @cached_property
    def tree_share(self) -> float:
        """The variance of the trees' part of the mean, over that of the residuals."""
        mean, sample = self.corrected_mean, self.sample
        if mean is None or mean.stack.trees is None:
            return 0.0
        smooth = mean.stack.smooth(sample.z, mean.base(sample.rows, self.fold_units))
        return float(np.var(self.mean_values - smooth) / (np.var(self.residual) + TINY_VARIANCE))

    @property
    def mean_values(self) -> np.ndarray:
        return (self.flexible_mean or self.mean.fit).values

    @property
    def residual(self) -> np.ndarray:
        """The residuals, studentised so that a background's error in the mean is not taken for spread."""
        return (self.sample.y - self.mean_values) / self.sample.widening

    @cached_property
    def is_exact(self) -> bool:
        """Whether the mean leaves only rounding, whose pattern would pass for spread."""
        has_mean = self.mean.varies or not self.index_is_mean
        return has_mean and winsorized_rms(self.sample.resampled(self.residual)) < _EXACT

    @property
    def standardised_residual(self) -> np.ndarray:
        return self.residual * np.exp(-self.spread.fit.values / 2)

    @cached_property
    def mean_loss(self) -> HuberLoss:
        """The mean index's loss. It is weighted by the spread only if the residuals are the index's own."""
        if self.index_is_mean:
            return self.correction_loss
        return self._huber_loss(
            self.mean.fit.values, np.ones(len(self.sample)), self.tunings and self.tunings.mean_index
        )

    @cached_property
    def correction_loss(self) -> HuberLoss:
        """The loss of whichever function gives the residuals."""
        return self._huber_loss(
            self.mean_values, np.exp(self.spread.fit.values), self.tunings and self.tunings.mean
        )

    def _huber_loss(self, mean: np.ndarray, variance: np.ndarray, tuning: HuberTuning | None) -> HuberLoss:
        if tuning:
            return HuberLoss(self.sample.y, variance, tuning, self.sample.sampling)
        return HuberLoss.around(self.sample.y, mean, variance, self.sample.n_rows, self.sample.sampling)

    @cached_property
    def spread_loss(self) -> StudentLoss:
        if self.tunings:
            return StudentLoss(self.residual**2, self.tunings.spread, self.sample.sampling)
        return self.scale_loss(self.residual, self.spread.fit.values)

    def scale_loss(self, residual: np.ndarray, log_variance: np.ndarray) -> StudentLoss:
        """The spread's loss: Student's, or nearly normal where jumps or a point mass rule the variance."""
        if self.jumps or self.plain.sample.point_mass:
            return StudentLoss.nearly_normal(
                residual**2, self.sample.sampling, mass=self.plain.sample.point_mass
            )
        return StudentLoss.around(residual, log_variance, self.sample.sampling)

    @property
    def first_spread_loss(self) -> StudentLoss:
        """The spread's loss when there is no fit yet to judge the tails by."""
        if self.plain.sample.point_mass:
            return self.spread_loss
        return StudentLoss.initial(self.residual, self.sample.sampling)

    @property
    def folding(self) -> Clustering:
        """What cross-fitting keeps together."""
        return Clustering() if self.interleaved else self.sample.clustering

    @property
    def fold_units(self) -> np.ndarray:
        return self.folding.fold_units(self.sample.to_cluster if self.folding.count else self.sample.batch)

    @cached_property
    def fold(self) -> np.ndarray:
        """Each row's fold. It goes by cluster or position, so later passes know it too."""
        units = self.fold_units
        return folds(units, min(FOLDS, units.max() + 1), self.settings.seed, Purpose.CROSS_FIT)

    @cached_property
    def levels_optimism(self) -> float:
        """The factor on the residuals' variance if the levels' effects too were held out by cluster.

        They are held out by row, and so have learnt what a row shares with the rest of its cluster.
        """
        sample, used = self.sample, self.functions().mean.columns
        if not self.folding.count:
            return 1.0
        units = replace(self.folding, in_time=False).fold_units(sample.to_cluster)
        u = self.standardised_residual
        codes = (sample.level_codes(place) for place in sample.factors if place in used)
        return max((cluster_optimism(code, units, winsorized(u)) for code in codes), default=1.0)

    def transform(self, role: Role, residual: np.ndarray) -> Transform:
        """The bounded function of such residuals that stands for them in the role's Stein moments."""
        return (Transform.for_mean if role is MEAN else Transform.for_spread)(self.sample.resampled(residual))

    def loss(self, role: Role) -> Loss:
        """One function's loss on the sample, given the other."""
        return self.mean_loss if role is MEAN else self.spread_loss

    def predicting(self, role: Role) -> FittedFunction:
        """The function that gives the residuals, or the variance indices."""
        return self.flexible_mean.function if role is MEAN and self.flexible_mean else self[role].function

    def linearised(self, role: Role) -> Linearisation:
        return Linearisation(self[role].function, self.sample_for(role).z, self.loss(role))

    def functions(self) -> Functions:
        """The fit without the sample, to send to workers or to keep."""
        sample = self.sample
        flexible = self.flexible_mean.function if self.flexible_mean else None
        return Functions(
            sample.scaling,
            sample.y_centre,
            sample.y_scale,
            self.mean.function,
            self.spread.function,
            flexible,
            self.corrected_spread.function if self.corrected_spread else None,
            sample.draw.schema,
            sample.levels,
            self.sample_for(SPREAD).levels,
        )


Step = Callable[[FitState], FitState]


@one_blas_thread()  # the products on a sample are small, and idle BLAS threads spin
def run(state: FitState, steps: Sequence[Step]) -> FitState:
    for step in steps:
        state = step(state)
    return state
