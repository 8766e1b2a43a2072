"""Logistic regression by forward selection. A smoothed quantile regression is one too.

With a constant target tau and the offset -v / b, the loss is the pinball loss of v at level tau, smoothed
over a bandwidth b, and b times the linear predictor is the quantile.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

_MOST_TERMS = 12
_MOST_STEPS = 25  # only classes that are nearly apart need over five
_SETTLED = 0.01  # a fall in the loss
_RIDGE = 1e-3  # keeps the information of collinear columns invertible
_SHORTEST_STEP = 1e-4


def forward_logistic(
    design: np.ndarray,
    target: np.ndarray | float,
    offset: np.ndarray | float,
    start: float,
    penalties: Callable[[np.ndarray], np.ndarray],
    ridge: float,
) -> np.ndarray:
    """The coefficients for a transposed `design`, shape (p, n), whose first row is the constant.

    They minimise the sum of log(1 + exp(eta)) - target * eta, for eta = offset + coefficients @ design, plus
    ridge / 2 times the squares of all but the first. A row of the design enters if its robust score statistic
    passes its entry of `penalties(score)`.
    """
    used, coefficients = [0], np.array([start])
    while True:
        coefficients = _newton(design[used], target, offset, coefficients, ridge)
        chance = expit(offset + coefficients @ design[used])
        score, weighted = target - chance, design[used] * (chance * (1 - chance))
        gram = weighted @ design[used].T + _RIDGE * np.eye(len(used))
        scores = (design - np.linalg.solve(gram, weighted @ design.T).T @ design[used]) * score
        surplus = scores.sum(axis=1) ** 2 / (np.einsum("jn,jn->j", scores, scores) + _RIDGE) - penalties(
            score
        )
        surplus[used] = 0
        if surplus.max() <= 0 or len(used) > _MOST_TERMS:
            return np.bincount(used, coefficients, len(design))
        used, coefficients = [*used, int(surplus.argmax())], np.append(coefficients, 0)


def _newton(
    design: np.ndarray,
    target: np.ndarray | float,
    offset: np.ndarray | float,
    theta: np.ndarray,
    of_slopes: float,
) -> np.ndarray:
    ridge = of_slopes * (np.arange(len(theta)) > 0)

    def loss(theta: np.ndarray) -> float:
        eta = offset + theta @ design
        return float(
            np.sum(np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - target * eta) + ridge @ theta**2 / 2
        )

    before = loss(theta)
    for _ in range(_MOST_STEPS):
        chance = expit(offset + theta @ design)
        gradient = design @ (target - chance) - ridge * theta
        step = np.linalg.solve(
            design * (chance * (1 - chance)) @ design.T + np.diag(np.maximum(ridge, _RIDGE)), gradient
        )
        if gradient @ step < 2 * _SETTLED:
            break
        length = 1.0
        while (after := loss(theta + length * step)) > before and length > _SHORTEST_STEP:
            length /= 2
        theta, before = theta + length * step, after
    return theta
