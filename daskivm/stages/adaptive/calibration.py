"""From the fitted variance link to standard deviations and intervals that hold on new rows."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from daskivm.kernels.losses import SpreadLoss, typical_square, wild_size
from daskivm.links.index_function import IndexFunction
from daskivm.model import Noise
from daskivm.stages.adaptive.estimate import MEAN, SPREAD, Estimate
from daskivm.stages.adaptive.link import smoothed

_LEVELS = ndtr(np.linspace(-4.5, 4.5, 361))
_TABLE_SIZE = 257
_ROWS_BEYOND_REACH = 6
_ROWS_AT_THE_FLOOR = 30
_CLEAR = 8.0  # the chi-squared that a correction must earn beyond its degrees of freedom


def calibrate_noise(estimate: Estimate) -> Noise:
    spread, residual = estimate.fits[SPREAD], estimate.residual
    index = spread.function.index(estimate.sample.z)
    # The mean can pass through a lone extreme row, whose zero residual would then set the spread beyond it.
    spare = min(_ROWS_BEYOND_REACH, len(index) // 200)
    reach = np.sort(index, axis=0)[[spare, -1 - spare]]
    values = spread.function.guarded_link(index, reach)
    # Too small a spread costs far more than too large a one, so the smallest must rest on enough rows.
    values = np.maximum(values, np.sort(values)[min(_ROWS_AT_THE_FLOOR, len(values) // 40)])
    sane = np.abs(residual) <= wild_size(np.abs(residual))
    squares = residual[sane] ** 2
    fitted = np.linspace(values.min(), values.max(), _TABLE_SIZE if estimate.varies(SPREAD) else 1)
    correction = _correction(values[sane], squares) if estimate.varies(SPREAD) else None
    log_variance = fitted if correction is None else correction(fitted[:, None])
    standardised = residual * np.exp(-np.interp(values, fitted, log_variance) / 2)
    size, n = max(np.sqrt(np.mean(standardised[sane] ** 2)), 1e-12), len(residual)
    # A fit is closer to its own rows than to new ones, by about this share for each degree of freedom.
    spent = 2 * spread.degrees + (estimate.fits[MEAN].degrees if estimate.regressor is None else 0)
    share = min(spent / estimate.sample.n_rows, 0.5)
    offset = 2 * np.log(size) + np.log((1 + share) / (1 - share))
    quantiles = np.interp(_LEVELS, np.arange(1, n + 1) / (n + 1), np.sort(standardised / size))
    return Noise(reach, fitted, log_variance + offset, _LEVELS, quantiles)


def _correction(fitted: np.ndarray, squares: np.ndarray) -> IndexFunction | None:
    """The log-variance as a smooth function of the fitted link, where it clearly differs from it.

    The link was fitted with a floor and a robust loss, which suit the search for directions. A variance
    wants neither.
    """
    loss = SpreadLoss(squares, 1e-6 * typical_square(squares), df=300.0, curvature=0.5)
    plain = fitted + np.log(max(np.mean(squares * np.exp(-fitted)), 1e-20))
    smooth = partial(smoothed, fitted[:, None], loss, np.arange(1), np.ones((1, 1)))
    fit = smooth(plain, rounds=1)
    gain = 2 * (loss.total(plain) - loss.total(fit.values)) / loss.terms(plain).dispersion
    return smooth(fit.values, rounds=4).function if gain > 2 * fit.link_degrees + _CLEAR else None
