"""Estimates of delta(x)^2 at the sample's rows, where delta is the error of the fitted mean."""

import numpy as np
from scipy.spatial import KDTree

from daskivm.kernels.robust import winsorized
from daskivm.links.function import Rows
from daskivm.stages.adaptive.indices.state import FitState

_NEIGHBOURS = 2  # more would lie too far off to share an error at an edge
_JITTER = 1e-6  # deviations


def error_of_levels(state: FitState) -> np.ndarray:
    """The squared error of the effects in use: their posterior variance, and what holding out adds."""
    sample, variance, shift = state.sample, 0.0, np.zeros(len(state.sample))
    used = {sample.scaling.columns[place]: place for place in state.functions().mean.columns}
    for levels in sample.levels:
        if levels.feature in used:
            codes = sample.level_codes(used[levels.feature])
            variance += levels.errors[codes] ** 2
            shift += levels.scale * (levels.at(codes, sample.batch.position) - levels.at(codes))
    return variance + shift**2


def sampling_variance(state: FitState, rows: np.ndarray) -> np.ndarray:
    """A stack's variance, by the jackknife over its folds. Terms and trees offset each other."""
    sample, mean, found = state.sample, state.corrected_mean, state.flexible_mean
    if mean is None or found is None or found.terms_by_fold is None:
        return np.zeros(len(rows))
    values, trees = found.terms_by_fold[:, rows], mean.stack.trees
    some = Rows(sample.batch.x[rows], sample.z[rows])
    if mean.interactions:
        values = values + mean.interactions.by_fold(some)
    if trees and len(trees.forests) > 1:
        values = values + trees.by_fold(some, mean.base(some))
    # The fit that did not see a row differs from the others by that row's own noise, so it is left out.
    saw = np.arange(len(values))[:, None] != state.fold[rows]
    return (len(values) - 1) * values.var(axis=0, ddof=int(len(values) > 2), where=saw)


def fold_of(state: FitState) -> np.ndarray:
    """Which copy of the mean gave each row's residual."""
    mean = state.corrected_mean
    cross_fitted = state.settings.regressor is not None or bool(
        mean and mean.stack.trees and len(mean.stack.trees.forests) > 1
    )
    return state.fold if cross_fitted else np.zeros_like(state.fold)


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
    nearest = KDTree(points, balanced_tree=False).query(points, range(2, _NEIGHBOURS + 2))[1]
    return variance * u * np.mean(u[nearest] * (units[nearest] != units[:, None]), axis=1)
