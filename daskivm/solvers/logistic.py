"""Logistic regression by forward selection. A smoothed quantile regression is one too.

With a constant target tau and the offset -v / b, the loss is the pinball loss of v at level tau, smoothed
over a bandwidth b, and b times the linear predictor is the quantile.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from daskivm.kernels.losses import Derivatives
from daskivm.solvers.blocks import plain_regression

_MOST_TERMS = 12
_LEAST_VARIANCE = 1e-3  # of a score, so that steps stay finite, and a repeated column cannot enter


@dataclass(frozen=True, eq=False)
class LogisticLoss:
    """L = sum of log(1 + exp(eta)) - target * eta."""

    target: np.ndarray | float

    def total(self, eta: np.ndarray) -> float:
        return float(np.sum(np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - self.target * eta))

    def derivatives(self, eta: np.ndarray) -> Derivatives:
        chance = expit(eta)
        return Derivatives(self.target - chance, chance * (1 - chance), 1.0)

    def safe_share(self, move: np.ndarray) -> float:
        return 1.0


def forward_logistic(
    design: np.ndarray,
    target: np.ndarray | float,
    offset: np.ndarray | float,
    start: float,
    penalties: np.ndarray,
    ridge: float,
) -> np.ndarray:
    """The coefficients for a transposed `design`, shape (p, n), whose first row is the constant.

    All but the first pay the `ridge`. A row of the design enters if its robust score statistic passes its
    entry of the `penalties`.
    """
    used, coefficients = [0], np.array([start])
    while True:
        ridges = np.r_[_LEAST_VARIANCE, np.full(len(used) - 1, ridge)]
        fit = plain_regression(LogisticLoss(target), design[used], coefficients, offset, ridges)
        score, weight, _ = fit.derivatives
        scores = (fit.solution.inverse @ (design[used] * weight @ design.T)).T @ design[used]
        np.subtract(design, scores, out=scores)  # what the columns in use leave of each
        scores *= score
        statistics = scores.sum(axis=1) ** 2 / (np.einsum("jn,jn->j", scores, scores) + _LEAST_VARIANCE)
        surplus = statistics - penalties
        surplus[used] = 0
        if surplus.max() <= 0 or len(used) > _MOST_TERMS:
            return np.bincount(used, fit.coefficients, len(design))
        used, coefficients = [*used, int(surplus.argmax())], np.append(fit.coefficients, 0)
