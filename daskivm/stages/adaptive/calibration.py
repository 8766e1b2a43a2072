"""From the fitted variance link to standard deviations and intervals that hold on new rows."""

import numpy as np
from scipy.special import ndtr

from daskivm.kernels.losses import SpreadLoss, tamed_rms, typical_square
from daskivm.model import Noise
from daskivm.stages.adaptive.estimate import MEAN, SPREAD, Estimate
from daskivm.stages.adaptive.link import Fit, dispersion_at, smoothed

_LEVELS = ndtr(np.linspace(-4.5, 4.5, 361))
_TABLE_SIZE = 257
_CLEAR = 8.0  # the chi-squared that a correction must earn beyond its degrees of freedom


def calibrate_noise(estimate: Estimate) -> Noise:
    spread = estimate.fits[SPREAD]
    fitted = np.linspace(
        spread.values.min(), spread.values.max(), _TABLE_SIZE if estimate.varies(SPREAD) else 1
    )
    correction = _correction(estimate) if estimate.varies(SPREAD) else None
    log_variance = fitted if correction is None else correction.function(fitted[:, None])
    residual = estimate.residual * np.exp(-np.interp(spread.values, fitted, log_variance) / 2)
    size, n = max(tamed_rms(residual), 1e-12), len(residual)
    # A fit is closer to its own rows than to new ones, by about this share for each degree of freedom.
    spent = 2 * spread.degrees + (estimate.fits[MEAN].degrees if estimate.regressor is None else 0)
    share = min(spent / estimate.sample.n_rows, 0.5)
    offset = 2 * np.log(size) + np.log((1 + share) / (1 - share))
    quantiles = np.interp(_LEVELS, np.arange(1, n + 1) / (n + 1), np.sort(residual / size))
    return Noise(fitted, log_variance + offset, _LEVELS, quantiles)


def _correction(estimate: Estimate) -> Fit | None:
    """The log-variance as a smooth function of the fitted link, where it clearly differs from it.

    The link was fitted with a floor and a robust loss, which suit the search for directions. A variance
    wants neither.
    """
    fitted, squares = estimate.fits[SPREAD].values, estimate.residual**2
    loss = SpreadLoss(squares, 1e-6 * typical_square(squares), df=100.0, curvature=0.5)
    plain = fitted + 2 * np.log(max(tamed_rms(estimate.standardised_residual), 1e-12))
    fit = smoothed(fitted[:, None], loss, np.arange(1), np.ones((1, 1)), plain, rounds=1)
    if (
        2 * (loss.total(plain) - loss.total(fit.values)) / dispersion_at(loss, plain)
        < 2 * fit.link_degrees + _CLEAR
    ):
        return None
    return smoothed(fitted[:, None], loss, np.arange(1), np.ones((1, 1)), fit.values, rounds=4)
