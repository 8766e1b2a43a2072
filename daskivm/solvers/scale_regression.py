"""A generalised linear model of the log-variance, with the sandwich error of any contrast."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from daskivm.kernels.losses import StudentLoss

Z_90 = ndtri(0.95)  # standard errors on each side of a 90% range
_MOST_STEPS = 30  # the information is fixed, so a step is cheap, but under the Gamma loss it may be short
_SETTLED = 0.05  # a chi-squared
_RIDGE = 1e-6  # of each column's own information, so that the columns may be collinear


class ScaleRegression:
    """h = offset + design @ coefficients, for a design of shape (n, p), by Fisher scoring from h near 0."""

    def __init__(self, loss: StudentLoss, design: np.ndarray, offset: np.ndarray | float = 0.0) -> None:
        self._sampling, self._design, weight = loss.sampling, design, loss.information
        gram = design.T * weight @ design
        self._inverse = np.linalg.inv(gram + _RIDGE * np.diag(np.diagonal(gram) + 1))
        self.coefficients = -self._inverse @ (weight * offset @ design)
        for _ in range(_MOST_STEPS):
            self.score, _, self.dispersion = loss.derivatives(offset + design @ self.coefficients)
            step = self._inverse @ (self.score @ design)
            move = design @ step
            if weight @ move**2 < _SETTLED * self.dispersion:
                break
            self.coefficients += step * loss.safe_share(move)

    def variance(self, contrast: np.ndarray) -> float:
        """Of contrast @ coefficients: the sandwich by row, or by cluster if that is larger."""
        lever = self._inverse @ contrast
        return max(float(lever @ meat @ lever) for meat in self._meats)

    @cached_property
    def _meats(self) -> list[np.ndarray]:
        """The sum of s_i^2 D_i D_i' times n / (n - p), and the same with the sums of s_i D_i by cluster."""
        scores, (n, p) = self._design * self.score[:, None], self._design.shape
        meats = [scores.T @ scores]
        if clusters := self._sampling.sums(self.score, self._design):
            meats.append(clusters.deviations.T @ clusters.deviations * clusters.widening(Z_90))
        return [meat * n / max(n - p, 1) for meat in meats]
