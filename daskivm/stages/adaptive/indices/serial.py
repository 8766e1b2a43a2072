"""Notices that neighbouring rows are dependent, in the level of their residuals or in their size."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from daskivm.kernels.robust import BOUND, TINY_VARIANCE, median_square
from daskivm.stages.adaptive.indices.state import FitState

_WINDOW_GROWTH = 8  # windows of 1, 8, 64, ... rows: a long memory is faint at any one lag
_FEWEST_WINDOWS = 16  # in the table; a longer one has too few degrees of freedom for a normal statistic
_TELLING_Z = 4.0  # over a dozen statistics, independent rows then pass in all but one table of 2,000
_LEAST_CORRELATION = 0.025  # summed over the lags; less changes a variance by under 5%
_TREND_PIECES = 100  # a function of a sorted column is nearly straight over so small a share of the rows


def is_serial(state: FitState) -> bool:
    """Whether the standardised residuals correlate with the sum of those just before.

    The products of each with that sum are a martingale if the rows are independent. A table that is sorted by
    y would show the same, with no dependence at all. In one that is sorted by a column, a slow change may be
    what the indices miss there, and does not count.
    """
    sample, residual = state.sample, state.standardised_residual
    if state.is_exact or sample.is_sorted(sample.batch.y):
        return False
    level = np.clip(residual / np.sqrt(median_square(residual**2)), -BOUND, BOUND)
    values = np.array(
        [sample.sampling.weigh(series - sample.mean(series)) for series in (level, np.abs(level))]
    )
    values, position = values.take(sample.file_order, axis=1), sample.place_in_file[sample.file_order]
    if not _correlated(values, position):
        return False
    if not any(map(sample.is_sorted, sample.inputs.T)):
        return True
    return _correlated(
        values - uniform_filter1d(values, max(len(sample) // _TREND_PIECES, 1), axis=1), position
    )


def _correlated(values: np.ndarray, position: np.ndarray) -> bool:
    reached, window = np.cumsum(values, axis=1) - values, 1
    while window * _FEWEST_WINDOWS <= position[-1]:
        first = np.searchsorted(position, position - window)
        products = values * (reached - reached.take(first, axis=1))
        total, pairs = products.sum(axis=1), np.sum(np.arange(len(first)) - first)
        clear = total > _TELLING_Z * np.sqrt(np.einsum("ki,ki->k", products, products) + TINY_VARIANCE)
        if np.any(clear & (window * total > _LEAST_CORRELATION * pairs * values.var(axis=1))):
            return True
        window *= _WINDOW_GROWTH
    return False
