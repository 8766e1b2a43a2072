"""Sets a distribution's mean and deviation beside those of the fitted functions, on held-out rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from daskivm.kernels.batch import batches
from daskivm.kernels.clusters import INDEPENDENT, TELLING_Z, paired_z_value
from daskivm.kernels.robust import Z_95, winsorized
from daskivm.model.distribution import SCORES, Forecast, Noise
from daskivm.model.support import Support

_SLIGHT = 0.05  # of a deviation: a gap in the mean that misleads nobody
_BLUR = 0.1  # of a step: the deviation of a discrete y that is all but certain
_NEAR_TIE = 0.005  # in log-likelihood a row
_JUDGED = np.linspace(-2, 2, 9)  # normal scores
_MOST_ROWS = 0.95
_MISPLACED = 0.5  # deviations; sound distributions of real tables were within a third


@dataclass(frozen=True, eq=False)
class MomentCheck:
    noise: Noise
    y: np.ndarray
    fitted: Forecast
    support: Support
    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, noise: Noise, y: np.ndarray, fitted: Forecast, support: Support) -> "MomentCheck":
        moments = [noise.at(fitted.take(rows), support).moments() for rows in batches(len(y))]
        return cls(noise, y, fitted, support, *np.hstack(moments))

    @property
    def suits(self) -> bool:
        """Whether its mean is that of y in all, and near the fitted mean in each row."""
        errors = winsorized(self.y - self.mean)
        size = max(errors.std(), self.std.mean())
        is_unbiased = abs(errors.mean()) <= max(TELLING_Z / np.sqrt(len(errors)), _SLIGHT) * size
        blur = _BLUR * np.diff(self.noise.steps).min() if len(self.noise.steps) > 1 else 0.0
        squares = (self.mean - self.fitted.mean) ** 2 / (self.fitted.std**2 + blur**2)
        return bool(is_unbiased and squares.mean() < _MISPLACED**2)

    def has_better_quantiles_than(self, rival: "MomentCheck") -> bool:
        """Whether its pinball loss is the lower.

        Against one shape for all rows it must be clear, as chance passes some trait in one fit of five.
        """
        z_value = paired_z_value(rival._pinball() - self._pinball(), INDEPENDENT)
        return z_value > (0 if rival.noise.changes_shape else Z_95)

    def _pinball(self) -> np.ndarray:
        """Each row's pinball loss, in deviations. A level weighs by the normal's inverse density there."""
        errors = self.y[:, None] - self.noise.at(self.fitted, self.support).quantiles(ndtr(_JUDGED))
        return errors * (ndtr(_JUDGED) - (errors < 0)) @ np.exp(_JUDGED**2 / 2) / self.fitted.std

    @property
    def differs(self) -> bool:
        """Whether its moments differ from the fitted functions, which are steadier and quicker.

        The fitted mean is a robust one, so under skewed noise it is always a little off.
        """
        noise, (e, chance) = self.noise, self.noise.quadrature
        skew = abs(chance @ e - np.interp(0, SCORES, noise.residuals)) / np.sqrt(
            np.cov(e, aweights=chance, ddof=0)
        )
        shift, log_ratio = (self.mean - self.fitted.mean) / self.std, np.log(self.std / self.fitted.std)
        gaps = np.abs([shift, log_ratio / 2, 2 * (log_ratio - log_ratio.mean())])  # the last is an effect
        is_far = np.quantile(gaps, _MOST_ROWS, axis=1).max() > _SLIGHT
        return bool(len(noise.atoms) or len(noise.steps) or is_far or skew > TELLING_Z / np.sqrt(noise.rows))

    @property
    def decided(self) -> Noise:
        """The noise, set to give its own mean if that differs, and its deviation if that is the likelier.

        Its mean too gives way if it is clearly worse, as where it blurs an exact target.
        """
        own, mixed = self._losses(self.mean, self.std), self._losses(self.mean, self.fitted.std)
        fitted = self._losses(self.fitted.mean, self.fitted.std)
        gives_std = self.differs and bool(own.mean() < min(mixed.mean(), fitted.mean()) + _NEAR_TIE)
        gives_mean = gives_std or (self.differs and paired_z_value(mixed - fitted, INDEPENDENT) < TELLING_Z)
        return replace(self.noise, gives_mean=gives_mean, gives_std=gives_std)

    def _losses(self, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        return np.log(std) + ((self.y - mean) / std) ** 2 / 2
