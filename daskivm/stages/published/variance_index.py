"""Sections 3 and 4: the variance moment, and the indices that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from daskivm.designs import Design
from daskivm.engine.passes import Passes
from daskivm.errors import InputError
from daskivm.kernels.batch import Batch
from daskivm.kernels.statistic import Footprint, Statistic, Sums
from daskivm.kernels.truncated import rows_beyond, soft_truncated_sum, truncate
from daskivm.solvers.fantope import TOLERANCE, solve_either_sign, warn_if_open
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.moments import TruncatedMoment, moment_footprint, scores
from daskivm.stages.published.heavy_rows import Heaviest
from daskivm.stages.published.mean_index import require_rows, thresholded_direction
from daskivm.stages.published.split import Part
from daskivm.stages.published.truncation import Tally

_BEYOND_ANY_SQUARE = 100  # brackets the root: no normal entry reaches ten deviations


@dataclass(frozen=True, eq=False)
class NoiseSums(Sums):
    """The sums that give the moment's noise level, where w is a row's squared residual."""

    w_squares: float
    squares: np.ndarray  # (d,), the sum of w^2 Psi(S)^2
    heaviest: Heaviest


@dataclass(frozen=True, eq=False)
class VarianceSums(Sums):
    tally: Tally = field(default_factory=Tally)
    noise: NoiseSums | None = None
    moment: np.ndarray | None = None
    factors: list[Batch] = field(default_factory=list)  # each row's w, for a moment taken later in tiles


@dataclass(frozen=True, eq=False)
class VarianceMoment(Statistic[VarianceSums]):
    """The sum of w Psi(score), where w = (Psi(y) - Psi(f(beta.x)))^2, and f is zero if `link` is None.

    With `kappa`, the Remark's soft truncation takes the place of Psi.
    """

    design: Design
    part: Part
    index: np.ndarray
    link: Callable[[np.ndarray], np.ndarray] | None
    order: int
    tau: float
    kappa: float | None
    measure_noise: bool
    in_tiles: bool = False  # gather w in place of the moment

    def compute(self, batch: Batch) -> VarianceSums:
        batch = self.part.of(batch)
        if not len(batch):
            return VarianceSums()
        fitted, score = self._fitted_mean(batch), scores(self.design, batch.x)
        w = (truncate(batch.y, self.tau) - truncate(fitted, self.tau)) ** 2
        cut = np.maximum(np.abs(batch.y), np.abs(fitted)) > self.tau
        beyond = rows_beyond(score, limit := self.tau ** (1 / self.order))
        sums = VarianceSums(Tally.of(cut, score[beyond], limit))
        if self.measure_noise:
            squares = np.square(truncate(score, self.tau) if len(beyond) else score)
            sums = replace(sums, noise=NoiseSums(w @ w, w**2 @ squares, Heaviest.of(w, score)))
        if self.in_tiles:
            return replace(sums, factors=[batch.only_factors(w[:, None])])
        return replace(sums, moment=self._moment(batch.x, w, score, beyond))

    def footprint(self, width: int) -> Footprint:
        return moment_footprint(1 if self.in_tiles else self.order, width)

    def _fitted_mean(self, batch: Batch) -> np.ndarray:
        if self.link is None:
            return np.zeros(1)
        fitted = np.asarray(self.link(batch.x @ self.index), dtype=float)
        if fitted.ndim > 1 or fitted.size not in (1, len(batch)) or np.isnan(fitted).any():
            raise InputError(
                "The known mean link must give one number, not NaN, for each value of the index."
            )
        return fitted

    def _moment(self, x: np.ndarray, w: np.ndarray, score: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        if self.kappa is None:
            return TruncatedMoment(self.design, self.order, self.tau).of(x, w, score, beyond)
        precision = np.asarray(self.design.score_derivative(x[:2]))
        if precision.ndim > 1 or np.ptp(precision) > 0:
            raise InputError('truncation="soft" needs a Gaussian design whose covariance is a multiple of I.')
        return soft_truncated_sum(score, float(precision.mean()), w, self.kappa)


def variance_moment(passes: Passes, statistic: VarianceMoment) -> tuple[np.ndarray, VarianceSums]:
    sums = passes.reduce("variance moment", statistic)
    require_rows(sums.tally.rows)
    assert sums.moment is not None
    return sums.moment / sums.tally.rows, replace(sums, moment=None)


def noise_level(sums: VarianceSums, order: int) -> float:
    """sqrt(2 log d) standard errors of a typical entry without signal; more, if one weight is very large.

    A row of the thresholded second-order moment then has under one false entry on average, so the matrix
    falls apart into small components.
    """
    assert sums.noise is not None
    noise, n = sums.noise, sums.tally.rows
    typical, d = np.median(noise.squares), max(len(noise.squares), 2)
    if order == 1 or typical == 0:
        return float(np.sqrt(2 * np.log(d) * typical) / n)
    score_variance = typical / noise.w_squares
    many_rows = np.sqrt(2 * np.log(d) * typical * score_variance)
    # The heaviest row adds w x x' to the sum. At a penalty of w t that spike gains about w d E(x^2 - t)+,
    # which on wide data can beat the signal; t is set so that it gains only one penalty.
    t = brentq(lambda t: d * (chdtrc(3, t) - t * chdtrc(1, t)) - t, 0, _BEYOND_ANY_SQUARE)
    return float(max(many_rows, t * noise.heaviest.w[0] * score_variance) / n)


def without_mean_index(moment: np.ndarray, index: np.ndarray, kappa: float) -> np.ndarray:
    """Section 3.3: take the mean's share out of a moment of y^2."""
    if moment.ndim == 1:
        return moment - (index @ soft_threshold(moment, kappa)) * index
    return moment - (index @ moment @ index) * np.outer(index, index)


def variance_index(moment: np.ndarray, n_indices: int, penalty: float) -> tuple[np.ndarray, float]:
    """Orthonormal columns, shape (d, v), and their penalised objective.

    With no penalty, the Fantope's solution is the top eigenvectors.
    """
    if moment.ndim == 1:
        index = thresholded_direction(moment, penalty, "variance")
        return index[:, None], float(np.linalg.norm(soft_threshold(moment, penalty)))
    result = solve_either_sign(moment, n_indices, penalty)
    warn_if_open(result.gap, TOLERANCE)
    return result.components, result.objective
