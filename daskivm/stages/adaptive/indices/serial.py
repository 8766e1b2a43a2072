"""Notices that neighbouring rows are dependent, in the level of their residuals or in their size."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.stages.adaptive.indices.state import FitState, Role

_WINDOW_GROWTH = 8  # windows of 1, 8, 64, ... rows: a long memory is faint at any one lag
_FEWEST_WINDOWS = 16  # in the table; a longer one has too few degrees of freedom for a normal statistic
_TELLING_Z = 4.0  # over a dozen statistics, independent rows then pass in all but one table of 2,000
_LEAST_CORRELATION = 0.025  # summed over the lags; less changes a variance by under 5%
_TREND_PIECES = 100  # a function of a sorted column is nearly straight over so small a share of the rows
_AGAINST_ORDER = 0.1  # the share of its steps that a sorted column may take the other way, between its blocks


def is_serial(state: FitState, log_variance: np.ndarray, *, detrended: bool = False) -> bool:
    """Whether the residuals, standardised by `log_variance`, correlate with the sum of those just before.

    The products of each with that sum are a martingale if the rows are independent. A table that is sorted by
    y would show the same, with no dependence at all. If `detrended`, slow changes do not count.
    """
    sample, position = state.sample, state.sample.batch.position
    if is_sorted(sample.batch.y):
        return False
    residual = state.residual * np.exp(-log_variance / 2)
    values = np.array([sample.sampling.weigh(state.transform(role, residual)(residual)) for role in Role])
    if detrended:
        values -= uniform_filter1d(values, max(len(sample) // _TREND_PIECES, 1), axis=1)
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


def is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    ups, downs = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(ups, downs) < _AGAINST_ORDER * (ups + downs))
