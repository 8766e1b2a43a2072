"""From the fitted variance link to standard deviations and intervals that hold on new rows."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from daskivm.kernels.losses import StudentLoss, StudentTuning
from daskivm.kernels.robust import TINY_DEVIATION, TINY_VARIANCE, median_square, outlier_threshold
from daskivm.links.index_function import IndexFunction
from daskivm.model import Calibration
from daskivm.stages.adaptive.link import AIC, ROUNDS_TO_CONVERGE, smoothed
from daskivm.stages.adaptive.state import FitState

_LEVELS = ndtr(np.linspace(-4.5, 4.5, 361))  # out to one row in 300,000, which is past any sample
_TABLE_SIZE = 257
# The mean can pass through a lone extreme row, whose zero residual would then set the spread beyond it.
_EXTREME_ROWS, _ROWS_AN_EXTREME = 6, 200
# Too small a spread costs far more than too large a one, so the smallest must rest on enough rows.
_QUIETEST_ROWS, _ROWS_A_QUIETEST = 30, 40
_MOST_SHARE_SPENT = 0.5  # with more parameters than this, the formula for the widening diverges

_NEARLY_NORMAL_DF = 300.0  # the likelihood then estimates the variance itself, yet its score is bounded
_NORMAL_INFORMATION = 0.5
_TINY_FLOOR = 1e-6  # of the median square; only keeps the log of a zero residual finite
_CLEAR = 8.0  # the chi-squared that a recalibration must earn beyond AIC's charge


class IndexCalibration(NamedTuple):
    """The first three are those of `Calibration`."""

    index_bounds: np.ndarray
    fitted: np.ndarray
    table: np.ndarray
    log_variance: np.ndarray  # on the sample


def calibrate(state: FitState) -> tuple[Calibration, np.ndarray]:
    """Also returns the log-variance on the sample, with any correction."""
    bounds, fitted, table, log_variance = calibrate_index(state)
    if state.corrected_spread:
        log_variance = state.corrected_spread.log_variance
    standardised, n = state.residual * np.exp(-log_variance / 2), len(log_variance)
    ordered = np.sort(standardised / _inlier_rms(state.residual, log_variance))
    quantiles = np.interp(_LEVELS, np.arange(1, n + 1) / (n + 1), ordered)
    return Calibration(bounds, fitted, table, _LEVELS, quantiles), log_variance


def calibrate_index(state: FitState) -> IndexCalibration:
    """h(link), as a table, such that r exp(-h / 2) has unit variance on new rows."""
    spread, residual = state.spread, state.residual
    index = spread.function.index(state.sample.z)
    extreme = min(_EXTREME_ROWS, len(index) // _ROWS_AN_EXTREME)
    bounds = np.sort(index, axis=0)[[extreme, -1 - extreme]]
    values = floored(spread.function.guarded_link(index, bounds))
    inlier = _inliers(residual)
    fitted = np.linspace(values.min(), values.max(), _TABLE_SIZE if spread.varies else 1)
    curve = _recalibration(values[inlier], residual[inlier] ** 2) if spread.varies else None
    table = fitted if curve is None else curve.link(fitted[:, None])
    log_variance = np.interp(values, fitted, table)
    shift = log_scale(state, log_variance)
    return IndexCalibration(bounds, fitted, table + shift, log_variance + shift)


def floored(log_variance: np.ndarray) -> np.ndarray:
    place = min(_QUIETEST_ROWS, len(log_variance) // _ROWS_A_QUIETEST)
    return np.maximum(log_variance, np.partition(log_variance, place)[place])


def log_scale(state: FitState, log_variance: np.ndarray) -> float:
    """The shift of a log-variance on the sample that gives new rows' standardised residuals variance 1."""
    return float(2 * np.log(_inlier_rms(state.residual, log_variance)) + np.log(_optimism(state)))


def _inliers(residual: np.ndarray) -> np.ndarray:
    return np.abs(residual) <= outlier_threshold(np.abs(residual))


def _inlier_rms(residual: np.ndarray, log_variance: np.ndarray) -> float:
    return max(np.sqrt(np.mean((residual**2 * np.exp(-log_variance))[_inliers(residual)])), TINY_DEVIATION)


def _optimism(state: FitState) -> float:
    """(n + p) / (n - p), Akaike's final prediction error: a fit is closer to its own rows than to new ones.

    A parameter of the spread counts twice, as a squared residual has twice the variance. Held-out residuals
    have paid for the mean already.
    """
    spent = 2 * state.spread.fit.degrees + (state.mean.fit.degrees if state.index_is_mean else 0)
    share = min(spent / state.sample.n_rows, _MOST_SHARE_SPENT)
    return (1 + share) / (1 - share)


def _recalibration(fitted: np.ndarray, squares: np.ndarray) -> IndexFunction | None:
    """The log-variance as a smooth function of the fitted link, where it clearly differs from it.

    The link was fitted with a floor and a robust loss, which suit the search for directions. A variance
    wants neither.
    """
    tuning = StudentTuning(_TINY_FLOOR * median_square(squares), _NEARLY_NORMAL_DF, _NORMAL_INFORMATION)
    loss = StudentLoss(squares, tuning)
    shifted = fitted + np.log(max(np.mean(squares * np.exp(-fitted)), TINY_VARIANCE))
    smooth = partial(smoothed, fitted[:, None], loss, np.arange(1), np.ones((1, 1)))
    fit = smooth(shifted, rounds=1)
    gain = 2 * (loss.total(shifted) - loss.total(fit.values)) / loss.derivatives(shifted).dispersion
    return smooth(fit.values, ROUNDS_TO_CONVERGE).function if gain > AIC * fit.link_degrees + _CLEAR else None
