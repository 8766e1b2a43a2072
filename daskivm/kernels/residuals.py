"""Bounded functions of the residual. Stein's identities hold for any, so these stand in for r and r^2."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.robust import BOUND, TINY_DEVIATION, median_square, winsorized_rms

_MEAN_CLIP = 3  # median sizes: two deviations of normal noise, where Huber's score is 99% efficient
_SPREAD_CLIP = 6  # deviations; it only keeps an absurd residual out of the linear term
_STEP = 0.1
_SOFTENING = 0.3  # of the median square; cuts off the long left tail of log r^2, which is only noise


@dataclass(frozen=True)
class Transform:
    """w(r), with mean zero and unit variance on the sample.

    For the mean it is Huber's clipped residual. For the spread it is log(r^2 + softening) - slope * r, where
    the slope makes it insensitive to a small error in the mean, as skewed noise would otherwise not be.
    """

    clip: float
    softening: float | None = None
    slope: float = 0.0
    centre: float = 0.0
    scale: float = 1.0
    remainder: float = 0.0  # the mean that the last bound leaves

    @classmethod
    def for_mean(cls, residual: np.ndarray) -> "Transform":
        return cls(_MEAN_CLIP * np.sqrt(median_square(residual**2)))._standardised(residual)

    @classmethod
    def for_spread(cls, residual: np.ndarray, median_squares: float = _SOFTENING) -> "Transform":
        softening = median_squares * median_square(residual**2)
        slope = float(np.mean(2 * residual / (residual**2 + softening)))
        return cls(_SPREAD_CLIP * winsorized_rms(residual), softening, slope)._standardised(residual)

    def sensitivity(self, residual: np.ndarray) -> float:
        """The slope of E w in the mean, or in the log-variance, by a central difference."""
        if self.softening is None:
            moved = [residual + side * _STEP * self.clip for side in (-1, 1)]
            return float(np.mean(self(moved[1]) - self(moved[0])) / (2 * _STEP * self.clip))
        return float(self.slopes(residual).mean())

    def slopes(self, residual: np.ndarray) -> np.ndarray:
        """The slope of each w in the log-variance."""
        return (self(residual * np.exp(_STEP)) - self(residual * np.exp(-_STEP))) / (4 * _STEP)

    def _standardised(self, residual: np.ndarray) -> "Transform":
        raw = self._raw(residual)
        scaled = replace(self, centre=float(raw.mean()), scale=max(float(raw.std()), TINY_DEVIATION))
        return replace(scaled, remainder=float(scaled(residual).mean()))

    def _raw(self, residual: np.ndarray) -> np.ndarray:
        held = np.clip(residual, -self.clip, self.clip)
        if self.softening is None:
            return held / self.clip
        return np.log(residual**2 + self.softening) - self.slope * held

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        return np.clip((self._raw(residual) - self.centre) / self.scale, -BOUND, BOUND) - self.remainder
