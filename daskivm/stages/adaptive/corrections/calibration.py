"""From the fitted variance link to standard deviations that hold on new rows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from daskivm.kernels.losses import StudentLoss
from daskivm.kernels.robust import TINY_DEVIATION, TINY_VARIANCE, outlier_threshold
from daskivm.model.predictor import Calibration
from daskivm.stages.adaptive.indices.link import AIC, CLEAR, ROUNDS_TO_CONVERGE, smoothed
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

TABLE_SIZE = 257
# Too small a spread costs far more than too large a one, and the mean can pass through a lone extreme row. So
# the least spread, and a fall at either end of an index, must rest on this many rows, or one in so many.
_SUPPORTING_ROWS, _ROWS_A_SUPPORTER = 30, 40
_UNSEEN_STEPS = 3  # the rule of three: an event that k rows did not show may have a chance of 3 / k


class IndexCalibration(NamedTuple):
    link: Calibration
    log_variance: np.ndarray  # on the sample


def calibrate_index(state: FitState) -> IndexCalibration:
    """h(link), as a table, such that r exp(-h / 2) has unit variance on new rows."""
    sample, spread = state.sample_for(SPREAD), state.spread
    index = spread.function.index(sample.z)
    bounds = index_bounds(sample, index)
    values = above_quietest(sample, spread.function.guarded_link(index, bounds))
    table = fitted = np.linspace(values.min(), values.max(), TABLE_SIZE if spread.varies else 1)
    if spread.varies:  # a trend in the log can overshoot every square where the rows are few
        possible = np.log(TINY_VARIANCE + np.array([0, np.max(state.residual**2)]))
        table = np.clip(_recalibrated(state, values, fitted), *possible)
    table = np.maximum(table, _least_for_steps(state, np.interp(values, fitted, table)))
    log_variance = np.interp(values, fitted, table)
    shift = log_scale(state, log_variance)
    return IndexCalibration(Calibration(bounds, fitted, table + shift), log_variance + shift)


def index_bounds(sample: Sample, index: np.ndarray) -> np.ndarray:
    """The ends of each index, shape (2, v), beyond which too few rows support a fall in the spread."""
    return np.sort(sample.resampled(index), axis=0)[[_supporting_rows(sample), -1 - _supporting_rows(sample)]]


def floored(state: FitState, log_variance: np.ndarray) -> np.ndarray:
    """The log-variance, with no row quieter than the sample can support."""
    held = above_quietest(state.sample, log_variance)
    return np.maximum(held, _least_for_steps(state, held))


def _supporting_rows(sample: Sample) -> int:
    return min(_SUPPORTING_ROWS, len(sample) // _ROWS_A_SUPPORTER)


def above_quietest(sample: Sample, log_variance: np.ndarray) -> np.ndarray:
    place = _supporting_rows(sample)
    return np.maximum(log_variance, np.partition(sample.resampled(log_variance), place)[place])


def _least_for_steps(state: FitState, log_variance: np.ndarray) -> float:
    """A floor for a log-variance on the sample, if y moves in steps of h, as a rating or a count does.

    The k quietest rows can then share one value by chance, and a direction of p free coefficients can steer
    round about 2 p rows that do not (Cover's capacity). So their variance is at least (3 + 2 p) h^2 / k.
    """
    sample, fit = state.sample, state.spread.fit
    distinct, counts = np.unique(sample.y, return_counts=True)
    if len(distinct) == len(sample) or len(distinct) == 1:
        return -np.inf
    squared_step = np.median(np.diff(distinct)) ** 2 * counts[counts > 1].sum() / len(sample)
    steps = _UNSEEN_STEPS + 2 * (fit.degrees - fit.link_degrees)
    hidden = steps * squared_step / np.arange(1, len(sample) + 1)
    floors = np.log(hidden + TINY_VARIANCE) - log_scale(state, log_variance)
    return float(np.maximum(np.sort(sample.resampled(log_variance)), floors).min())


def log_scale(state: FitState, log_variance: np.ndarray) -> float:
    """The shift of a log-variance on the sample that gives new rows' standardised residuals variance 1."""
    return float(
        2 * np.log(inlier_rms(state, log_variance)) + np.log(_optimism(state) * state.levels_optimism)
    )


def _inliers(state: FitState, log_variance: np.ndarray) -> np.ndarray:
    """Whether each row is no outlier. It goes by standardised size, or a slip in a quiet row would rule."""
    sizes = np.abs(state.residual) * np.exp(-log_variance / 2)
    return sizes <= outlier_threshold(state.sample.resampled(sizes))


def inlier_rms(state: FitState, log_variance: np.ndarray) -> float:
    """The root mean square of the inliers' residuals, standardised by `log_variance`."""
    weight = state.sample.sampling.weigh(_inliers(state, log_variance))
    return max(np.sqrt(np.average(state.residual**2 * np.exp(-log_variance), weights=weight)), TINY_DEVIATION)


def _optimism(state: FitState) -> float:
    """(n + p) / (n - p), Akaike's final prediction error: a fit is closer to its own rows than to new ones.

    A parameter of the spread counts twice, as a squared residual has twice the variance. Held-out parts of
    the mean have paid already.
    """
    of_mean = (state.flexible_mean or state.mean.fit).degrees + _of_levels(state, MEAN)
    spent = 2 * (state.spread.fit.degrees + _of_levels(state, SPREAD)) + of_mean
    rows = state.sample.n_rows * state.sample.effective_size / len(state.sample)
    share = min(spent / rows, 1 / 2)  # beyond that, the formula diverges
    return (1 + share) / (1 - share)


def _of_levels(state: FitState, role: Role) -> int:
    """The effects in use that were not held out. The first two of a category have counted as its column."""
    sample, function = state.sample_for(role), state.predicting(role)
    used = sample.scaling.columns[function.columns]
    return sum(max(levels.count_not_held_out - 2, 0) for levels in sample.levels if levels.feature in used)


def _recalibrated(state: FitState, fitted: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The log-variance as a smooth function of the `fitted` link, at some `points`, if it clearly differs.

    The link was fitted with a floor and a robust loss, which suit the search for directions. A variance
    wants neither.
    """
    sampling, shifted = state.sample.sampling, fitted + 2 * np.log(inlier_rms(state, fitted))
    squares = np.where(_inliers(state, fitted), state.residual**2, np.exp(shifted))  # an outlier gets no say
    loss = StudentLoss.nearly_normal(squares, sampling, floor=0.0)
    smooth = partial(smoothed, fitted[:, None], loss, np.arange(1), np.ones((1, 1)))
    fit, (score, _, dispersion) = smooth(shifted, rounds=1), loss.derivatives(shifted)
    dispersion *= sampling.design_effects(score, fitted[:, None], np.arange(1))[0]
    gain = 2 * (loss.total(shifted) - loss.total(fit.values)) / dispersion
    if gain > AIC * fit.link_degrees + CLEAR:
        return smooth(fit.values, ROUNDS_TO_CONVERGE).function.link(points[:, None])
    return points
