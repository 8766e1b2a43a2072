"""The law of the standardised residuals: its quantiles, how they change with x, and the support of y."""

import numpy as np
from scipy.special import ndtr

from daskivm.kernels.bins import BINS, Bins
from daskivm.kernels.codes import IN_Y
from daskivm.model.intervals import Shape, Support
from daskivm.solvers.stepwise import select_groups
from daskivm.stages.adaptive.corrections.calibration import inlier_rms
from daskivm.stages.adaptive.indices.link import CLEAR
from daskivm.stages.adaptive.indices.state import FitState
from daskivm.stages.adaptive.sample.rows import LEAST_VARIANCE

LEVELS = ndtr(np.linspace(-4.5, 4.5, 361))  # out to one row in 300,000, which is past any sample
_TAIL = 0.05  # the usual interval's; the other levels move with it
_BIN_ROWS = 400  # a tail's share is then good to one point
_MOST_BINS = 12
_ROWS_BEYOND = 5  # a bin's quantile needs this many beyond it; further out, the pooled ones give the steps
_MOST_SHAPE_COLUMNS = 8  # bounds what a prediction must read for it
_PRESSES = 0.6  # a tail's distance from a bound, over the median's; a lognormal's from sigma = 0.3 up
_LEAST_MASS, _FEWEST_ON_A_BOUND = 0.005, 3  # a share and a count; fewer at an end are ties by chance


def fit_noise(state: FitState, log_variance: np.ndarray) -> tuple[np.ndarray, Shape | None]:
    """The pooled quantiles at `LEVELS`, and their change with x if it is clear."""
    sample = state.sample
    u = state.residual * np.exp(-log_variance / 2) / inlier_rms(state, log_variance)
    pooled = _quantiles(sample.resampled(u), LEVELS)
    fitted = np.column_stack([state.mean_values, log_variance])
    coefficients = _shape_index(state, u, np.interp([_TAIL, 1 - _TAIL], LEVELS, pooled), fitted)
    if coefficients is None:
        return pooled, None
    index, u = (
        sample.resampled(one) for one in (sample.z @ coefficients[:-2] + fitted @ coefficients[-2:], u)
    )
    knots, tables = [], []
    for rows in _bins(index):
        within = np.clip(LEVELS, _ROWS_BEYOND / len(rows), 1 - _ROWS_BEYOND / len(rows))
        knots.append(index[rows].mean())
        tables.append(_quantiles(u[rows], within) + pooled - np.interp(within, LEVELS, pooled))
    if len(knots) < 2:
        return pooled, None
    columns = np.flatnonzero(coefficients[:-2])
    return pooled, Shape(columns, coefficients[[*columns, -2, -1]], np.array(knots), np.array(tables))


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.interp(levels, np.arange(1, len(values) + 1) / (len(values) + 1), np.sort(values))


def _bins(values: np.ndarray) -> list[np.ndarray]:
    """The rows of each, by rising value. Ties stay together; a bin that they leave too small is dropped."""
    count = int(np.clip(len(values) // _BIN_ROWS, 1, _MOST_BINS))
    of_row = Bins.of(values).of_row.astype(int) * count // BINS
    bins = (np.flatnonzero(of_row == number) for number in range(count))
    return [rows for rows in bins if len(rows) >= min(_ROWS_BEYOND / _TAIL, len(values))]


def _shape_index(state: FitState, u: np.ndarray, ends: np.ndarray, fitted: np.ndarray) -> np.ndarray | None:
    """Coefficients for all the columns and the two `fitted` values, by stepwise regression of the misses.

    Skew shows in the difference of the misses above and below the `ends`, and heavy tails in their sum.
    """
    sample, below, above = state.sample, 1.0 * (u < ends[0]), 1.0 * (u > ends[1])
    centred = fitted - sample.mean(fitted)
    weighted = sample.sampling.weigh(centred)
    misses = [sample.sampling.weigh(one - sample.mean(one)) for one in (above - below, above + below)]
    products = np.vstack([*misses, weighted.T]) @ sample.z
    cross = products[2:].T / len(u)
    covariance = np.block([[sample.covariance, cross], [cross.T, centred.T @ weighted / len(u)]])
    variances = np.diagonal(covariance) + LEAST_VARIANCE
    best, most = None, sample.selection_penalty(1) + CLEAR
    for w, of_columns in zip(misses, products[:2], strict=True):
        moments = np.concatenate([of_columns, w @ centred]) / np.sqrt(w @ w + LEAST_VARIANCE)
        effects = np.concatenate(
            [sample.sampling.design_effects(w, one, np.arange(one.shape[1])) for one in (sample.z, centred)]
        )
        if (strongest := np.max(moments**2 / variances / effects)) > most:
            penalties, none = sample.selection_penalty(1) * effects, np.empty(0, dtype=int)
            best = select_groups(covariance, moments, 1, none, penalties, _MOST_SHAPE_COLUMNS)[:, 0]
            most = strongest
    return best


def fit_support(state: FitState) -> Support:
    """An end of y that many rows share is a bound. So is 0, or 1 for a share, if y presses against it."""
    sample = state.sample
    y, mean = (
        sample.resampled(sample.batch.y),
        sample.y_centre + sample.y_scale * sample.resampled(state.mean_values),
    )
    least, greatest = float(sample.batch.y.min()), float(sample.batch.y.max())
    lower, median, upper = np.quantile(y, [_TAIL, 1 / 2, 1 - _TAIL])
    top = 0.0 if greatest <= 0 else 1.0 if least >= 0 else -np.inf
    natural = (
        0.0 if least >= 0 and lower < _PRESSES * median else None,
        top if greatest <= top and top - upper < _PRESSES * (top - median) else None,
    )
    fewest = max(_LEAST_MASS * len(y), _FEWEST_ON_A_BOUND)
    low, high = (
        end if np.count_nonzero(sample.batch.y == end) >= fewest else otherwise
        for end, otherwise in zip((least, greatest), natural, strict=True)
    )
    bins = _bins(mean) if least == low or greatest == high else [np.arange(len(y))]
    masses = np.array([[np.mean(y[rows] == end) for rows in bins] for end in (least, greatest)])
    masses *= np.array([[least == low], [greatest == high]])
    codes = [code for code in sample.draw.dropped_codes if code.column == IN_Y]
    return Support(low, high, np.array([mean[rows].mean() for rows in bins]), masses, codes)
