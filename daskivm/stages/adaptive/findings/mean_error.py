"""Estimates of delta(x)^2 at the sample's rows, where delta is the error of the fitted mean."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from daskivm.kernels.robust import TINY_VARIANCE, winsorized
from daskivm.links.function import Rows
from daskivm.links.terms import BASE
from daskivm.stages.adaptive.corrections.mean import correct_with_terms
from daskivm.stages.adaptive.corrections.smooth import TermSearch
from daskivm.stages.adaptive.corrections.stack import pays, suspects
from daskivm.stages.adaptive.indices.state import FitState

_NEIGHBOURS = 2  # more would lie too far off to share an error at an edge
_JITTER = 1e-6  # deviations


def sampling_variance(state: FitState, rows: np.ndarray) -> np.ndarray:
    """Of a corrected mean: the terms' by leverage, and the trees' by the jackknife over folds."""
    sample, mean = state.sample, state.corrected_mean
    variance = state.flexible_mean.variance[rows] if state.flexible_mean else np.zeros(len(sample))[rows]
    if mean is None or mean.trees is None:
        return variance
    values = mean.trees.by_fold(sample.z[rows], mean.base(Rows(sample.batch.x[rows], sample.z[rows])))
    # The forest that did not see a row differs from the others by that row's own noise, so it is left out.
    saw = np.arange(len(values))[:, None] != fold_of(state)[rows]
    return variance + (len(values) - 1) * values.var(axis=0, ddof=int(len(values) > 2), where=saw)


def fold_of(state: FitState) -> np.ndarray:
    """Which copy of the mean gave each row's residual."""
    mean = state.corrected_mean
    cross_fitted = state.settings.regressor is not None or bool(mean and mean.trees)
    return state.fold * cross_fitted


def shared_with_neighbours(
    points: np.ndarray, fold: np.ndarray, units: np.ndarray, residual: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """r_i r_j, for the rows j nearest to i among `points` of shape (n, k), at row i's scale.

    Noise is independent from row to row, and an error is not. So this is zero on average if the mean is
    right. Neighbours share a fold, or the fit that saw each would push the other's residual the other way.
    Those in one cluster share noise too, and do not count.
    """
    u = winsorized(residual / np.sqrt(variance))
    points = np.column_stack([points, fold * (1 + 2 * np.abs(points).sum(axis=1).max())])
    # Ties would pair the rows by their order in the table, and make the search slow.
    points += np.random.default_rng(0).normal(scale=_JITTER, size=points.shape)
    nearest = KDTree(points).query(points, range(2, _NEIGHBOURS + 2))[1]
    return variance * u * np.mean(u[nearest] * (units[nearest] != units[:, None]), axis=1)


def missed_by_terms(state: FitState) -> np.ndarray:
    """What smooth terms would add to a mean that the user chose; zero unless they pay."""
    loss, values = state.correction_loss, state.mean_values
    search = TermSearch(state.stein, values[:, None], suspects(state))
    fit = search.fit(loss, [((BASE, 2),)], values)
    return (fit.values - values) * pays(
        state, loss.by_row(values) - loss.by_row(search.left_out(fit, loss)[0])
    )


def error_of_regressor(state: FitState) -> np.ndarray:
    """Its squared gap g to the product's own mean, times the share that is its own: the slope of r on g."""
    gap = correct_with_terms(replace(state, flexible_mean=None)).mean_values - state.mean_values
    score, weight, _ = state.correction_loss.derivatives(state.mean_values)
    return np.clip(score @ gap / max(weight @ gap**2, TINY_VARIANCE), 0, 1) * gap**2
