"""The quasi-likelihoods that Fisher scoring minimises, for the mean and for the log-variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

_DEGREES_OF_FREEDOM = np.array([2.0, 3, 4, 6, 9, 15, 30])
_LEAST_DISPERSION = 1e-18


class Terms(NamedTuple):
    """Minus the loss's derivative at each row, and its expected second derivative."""

    score: np.ndarray
    weight: np.ndarray
    dispersion: float  # what turns twice a fall in the loss into a chi-squared; no one row can inflate it


def wild_size(sizes: np.ndarray) -> float:
    """Five times the size that only the few largest pass. Values beyond it are taken for errors."""
    place = max(len(sizes) - max(len(sizes) // 500, 2) - 1, 0)
    return float(5 * np.partition(sizes, place)[place] or sizes.max())


def tamed_rms(values: np.ndarray) -> float:
    """The root mean square, with wild values held near the rest."""
    sizes = np.abs(values)
    cap = wild_size(sizes)
    return float(cap * np.sqrt(np.mean(np.minimum(sizes / cap, 1) ** 2))) if cap else 0.0


def typical_square(squares: np.ndarray) -> float:
    """The median, kept off zero where most residuals vanish."""
    return max(float(np.median(squares)), 1e-3 * tamed_rms(np.sqrt(squares)) ** 2, 1e-20)


@dataclass(frozen=True, eq=False)
class MeanLoss:
    """Least squares weighted by inverse variance, turning linear beyond `cutoff` standard deviations.

    The cutoff grows with n, so that skewed noise does not pull the fit off the conditional mean.
    """

    y: np.ndarray
    variance: np.ndarray
    floor: float  # added to the variance, so that no few rows carry all the weight
    cutoff: float

    @classmethod
    def around(cls, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, n: int) -> "MeanLoss":
        floor = 0.01 * float(np.median(variance))
        spread = max(tamed_rms((y - mean) / np.sqrt(variance + floor)), 1e-3)
        return cls(y, variance, floor, max(6.0, n**0.25) * spread)

    def total(self, mean: np.ndarray) -> float:
        size = np.abs(self.y - mean) / np.sqrt(self.variance + self.floor)
        held = np.minimum(size, self.cutoff)
        return float(held @ (size - held / 2))

    def terms(self, mean: np.ndarray) -> Terms:
        residual, variance = self.y - mean, self.variance + self.floor
        weight = self.cutoff / (np.maximum(np.abs(residual) / np.sqrt(variance), self.cutoff) * variance)
        score = weight * residual
        return Terms(score, weight, max(float(np.mean(score**2 * variance)), _LEAST_DISPERSION))

    def pilot(self) -> np.ndarray:
        """A working response to smooth when there is no fit yet."""
        limit = self.cutoff * np.sqrt(self.variance + self.floor)
        return np.clip(self.y, -limit, limit)


@dataclass(frozen=True, eq=False)
class SpreadLoss:
    """A Student t likelihood for the log of the squared scale.

    Its score is bounded, so it stays efficient under heavy tails. For any noise that does not depend on x,
    its minimiser is a function of the variance alone. The floor rounds off the cusp that the log has where g
    crosses zero, at which a few rows would otherwise steer the index.
    """

    squares: np.ndarray
    floor: float  # added to the squares
    df: float
    curvature: float

    @classmethod
    def around(cls, residual: np.ndarray, log_variance: np.ndarray | None) -> "SpreadLoss":
        """The degrees of freedom are those that fit the standardised residuals best."""
        squares = residual**2
        floor = 0.04 * typical_square(squares)
        if log_variance is None:
            return cls(squares, floor, 6.0, 1 / 3)
        step = max(len(squares) // 2000, 1)
        ratios = (squares[::step] + floor) * np.exp(-log_variance[::step])
        df = _DEGREES_OF_FREEDOM[:, None]
        scale = np.full_like(df, typical_square(ratios) / 0.5)
        for _ in range(8):
            scale *= np.mean((df + 1) * ratios / (df * scale + ratios), axis=1, keepdims=True) ** 1.3
        relative = ratios / (df * scale)
        fit = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * scale) / 2
        best = int(np.argmax(fit[:, 0] - (df[:, 0] + 1) / 2 * np.log1p(relative).mean(axis=1)))
        curvature = (df[best, 0] + 1) / 2 * np.mean(relative[best] / (1 + relative[best]) ** 2)
        return cls(squares, floor, float(df[best, 0]), max(float(curvature), 0.1))

    def _relative(self, log_variance: np.ndarray) -> np.ndarray:
        return (self.squares + self.floor) * np.exp(-np.clip(log_variance, -200, 200)) / self.df

    def total(self, log_variance: np.ndarray) -> float:
        return float(log_variance.sum() + (self.df + 1) * np.log1p(self._relative(log_variance)).sum()) / 2

    def terms(self, log_variance: np.ndarray) -> Terms:
        relative = self._relative(log_variance)
        score = ((self.df + 1) * relative / (1 + relative) - 1) / 2
        dispersion = max(float(score @ score) / len(score) / self.curvature, _LEAST_DISPERSION)
        return Terms(score, np.full(len(score), self.curvature), dispersion)

    def pilot(self) -> np.ndarray:
        """A working response to smooth when there is no fit yet, shifted to suit normal noise."""
        return np.log(self.squares + self.floor) + 0.7


Loss = MeanLoss | SpreadLoss
