"""Corrects a spread that the variance indices miss: by an index that no moment showed, then by trees."""

from dataclasses import replace

import numpy as np

from daskivm.kernels.robust import median_square, outlier_threshold
from daskivm.links.terms import BASE
from daskivm.links.trees import CrossFittedTrees
from daskivm.model.predictor import SpreadCorrection
from daskivm.solvers.boosting import Boosting, loading_error
from daskivm.stages.adaptive.corrections.calibration import (
    calibrate_index,
    floored,
    least_for_steps,
    log_scale,
)
from daskivm.stages.adaptive.corrections.check import Lead
from daskivm.stages.adaptive.corrections.stack import by_weight, check_index, grow, pays, tree_columns
from daskivm.stages.adaptive.indices.link import CLEAR, advantage, best_start, constant_fit
from daskivm.stages.adaptive.indices.mean import mean_directions
from daskivm.stages.adaptive.indices.refinement import improved
from daskivm.stages.adaptive.indices.state import SPREAD, CorrectedSpread, FitState
from daskivm.stages.adaptive.sample.rows import Sample

# A squared residual is a noisy target, so the trees are small and their leaves large.
_TREES = Boosting("gamma", leaves=8, most_rounds=300, fewest_rows=40)
_PAYS_ALONE = 3.0  # standard errors: trees alone decide a verdict, and folds that share rows overstate a gain
_LEAST_SQUARE = 1e-4  # of the median: the Gamma loss needs positive targets


def correct_spread(state: FitState) -> FitState:
    """Data that the indices fit leaves after the check. If the mean was in doubt, trees are tried."""
    if state.is_exact:
        return state
    leads = check_index(state, SPREAD)
    if leads and not state.spread.varies and state.settings.n_indices in (1, None):
        state = _with_index_from(state, leads)
    if not (leads or state.mean_in_doubt):
        return state
    if error := loading_error():
        return replace(state, trees_error=error)
    return _with_trees(state, leads)


def _with_index_from(state: FitState, leads: list[Lead]) -> FitState:
    """A link of many cycles has no low moments, but shows in the bins of its column, or of the mean."""
    sample, loss = state.sample, state.spread_loss
    j = leads[0].columns[0]
    candidates = mean_directions(state) if j == BASE else [(sample.places == j)[:, None].astype(float)]
    start = best_start(sample, loss, candidates)
    fit = start and improved(state, SPREAD, start)
    if fit is None or advantage(sample, loss, fit, constant_fit(sample, loss)) < CLEAR:
        return state
    return state.with_fit(SPREAD, fit)


def _with_trees(state: FitState, leads: list[Lead]) -> FitState:
    """Trees for log E[r^2 | x] less the indices' log-variance. They also see that, and the fitted mean."""
    by_index = calibrate_index(state).log_variance
    weight = state.sample.sampling.weigh(np.ones(len(by_index)))
    squares = _capped_squares(state.sample, state.residual * np.exp(-by_index / 2))
    columns = tree_columns(state, leads, by_weight(state.spread.function).tolist())
    fitted = np.column_stack([state.mean_values, by_index])
    forests, correction = grow(state, columns, fitted, squares, weight, _TREES)
    gains = weight * _gaussian_gains(squares, correction)
    if not (pays(state, gains) if state.spread.varies else pays(state, gains, _PAYS_ALONE)):
        return state

    total = floored(state.sample, by_index + correction)
    total = np.maximum(total, least_for_steps(state, total))
    shift = log_scale(state, total)
    trees = CrossFittedTrees(columns, forests, state.settings.seed)
    function = SpreadCorrection(trees, np.array([total.min(), total.max()]), shift)
    index_gain = -weight @ _gaussian_gains(squares, _to_constant(weight * squares, by_index))
    index_gain = max(index_gain - state.spread.fit.degrees, 0)  # by AIC, what would hold on new rows
    share = float(index_gain / (index_gain + gains.sum()))
    return replace(state, corrected_spread=CorrectedSpread(function, total + shift, share))


def _capped_squares(sample: Sample, residual: np.ndarray) -> np.ndarray:
    """Positive, free of outliers, and of mean one."""
    squares = np.minimum(np.abs(residual), outlier_threshold(np.abs(sample.resampled(residual)))) ** 2
    squares = np.maximum(squares, _LEAST_SQUARE * median_square(sample.resampled(squares)))
    return squares / sample.mean(squares)


def _gaussian_gains(squares: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Each row's gain in log-likelihood, when the log-variance for these squares moves from 0 by `change`."""
    return (squares - squares * np.exp(-change) - change) / 2


def _to_constant(squares: np.ndarray, log_variance: np.ndarray) -> np.ndarray:
    """The change from `log_variance`, by which the squares were standardised, to the best constant."""
    return np.log(np.mean(squares * np.exp(log_variance))) - log_variance
