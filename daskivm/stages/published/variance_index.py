"""Sections 3 and 4: the variance moment, and the indices that it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from daskivm.designs import Design
from daskivm.engine.passes import Passes
from daskivm.errors import InputError
from daskivm.kernels.block import Block, Range
from daskivm.kernels.truncated import soft_truncated_sum, truncate
from daskivm.solvers.fantope import TOLERANCE, solve_either_sign, warn_if_open
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.moments import WeightedMoment, moment_job, scores
from daskivm.stages.published.mean_index import require_rows, thresholded_direction
from daskivm.stages.published.split import Part
from daskivm.stages.published.truncation import tally


@dataclass(frozen=True)
class VarianceMoment:
    """The kernel for the sum of (Psi(y) - Psi(f(beta.x)))^2 Psi(score); f is zero if `link` is None.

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

    def __call__(self, block: Block) -> dict[str, Any] | None:
        weighed = self.weigh(block)
        if weighed is None:
            return None
        block, score, sums = weighed
        if self.kappa is None:
            return sums | {"moment": WeightedMoment(self.design, self.order, self.tau).of_score(score, block)}
        precision = np.asarray(self.design.score_derivative(block.x[:2]))
        if precision.ndim > 1 or np.ptp(precision) > 0:
            raise InputError('truncation="soft" needs a Gaussian design whose covariance is a multiple of I.')
        return sums | {"moment": soft_truncated_sum(score, float(precision.mean()), block.y, self.kappa)}

    def weigh(self, block: Block) -> tuple[Block, np.ndarray, dict[str, Any]] | None:
        """This part's rows with their weights for y, their scores, and every sum but the moment."""
        block = self.part.of(block)
        if not len(block.y):
            return None
        fitted = (
            np.zeros(1) if self.link is None else np.asarray(self.link(block.x @ self.index), dtype=float)
        )
        if fitted.ndim > 1 or fitted.size not in (1, len(block.y)) or np.isnan(fitted).any():
            raise InputError(
                "The known mean link must give one number, not NaN, for each value of the index."
            )
        weights = (truncate(block.y, self.tau) - truncate(fitted, self.tau)) ** 2
        score = scores(self.design, block.x)
        cut = np.maximum(np.abs(block.y), np.abs(fitted)) > self.tau
        sums = tally(cut, score, self.tau ** (1 / self.order))
        if self.measure_noise:
            sums |= {
                "weight_squares": weights @ weights,
                "weight_range": Range.of(weights),
                "noise": weights**2 @ truncate(score, self.tau) ** 2,
            }
        return block._replace(y=weights), score, sums


def variance_moment(passes: Passes, kernel: VarianceMoment) -> tuple[np.ndarray, dict[str, Any]]:
    sums = require_rows(passes.reduce("variance moment", moment_job(kernel, kernel.order, passes.n_columns)))
    return sums.pop("moment") / sums["rows"], sums


def noise_level(sums: dict[str, Any], order: int) -> float:
    """sqrt(2 log d) standard errors of a typical entry without signal; more, if one weight is very large.

    A row of the thresholded second-order moment then has under one false entry on average, so the matrix
    falls apart into small components.
    """
    typical, d = np.median(sums["noise"]), max(len(sums["noise"]), 2)
    if order == 1 or typical == 0:
        return float(np.sqrt(2 * np.log(d) * typical) / sums["rows"])
    score_variance = typical / sums["weight_squares"]
    many_rows = np.sqrt(2 * np.log(d) * typical * score_variance)
    # The heaviest row adds w x x' to the sum. At a penalty of w t that spike is worth about w d E(x^2 - t)+,
    # which on wide data can beat the signal; t is set so that it is worth only one penalty.
    t = brentq(lambda t: d * (chdtrc(3, t) - t * chdtrc(1, t)) - t, 0, 100)
    return float(max(many_rows, t * sums["weight_range"].high * score_variance) / sums["rows"])


def without_mean_index(moment: np.ndarray, index: np.ndarray, kappa: float) -> np.ndarray:
    """Section 3.3: take the mean's share out of a moment of y^2."""
    if moment.ndim == 1:
        return moment - (index @ soft_threshold(moment, kappa)) * index
    return moment - (index @ moment @ index) * np.outer(index, index)


def variance_index(moment: np.ndarray, n_indices: int, penalty: float) -> np.ndarray:
    """Orthonormal columns, shape (d, v). With no penalty, the Fantope's solution is the top eigenvectors."""
    if moment.ndim == 1:
        return thresholded_direction(moment, penalty, "variance")[:, None]
    result = solve_either_sign(moment, n_indices, penalty)
    warn_if_open(result.gap, TOLERANCE)
    return result.components
