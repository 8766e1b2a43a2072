"""Checks the variance indices, and stacks them with smooth terms and trees if they miss something."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import StudentLoss
from daskivm.kernels.robust import TINY_VARIANCE, outlier_threshold
from daskivm.links.function import Rows
from daskivm.links.stack import SpreadCorrection
from daskivm.model.functions import Functions
from daskivm.model.predictor import Calibration
from daskivm.solvers.boosting import Boosting, loading_error
from daskivm.stages.adaptive.corrections.calibration import calibrate_index, floored, log_scale
from daskivm.stages.adaptive.corrections.check import Lead, check
from daskivm.stages.adaptive.corrections.stack import Members, fit_stack
from daskivm.stages.adaptive.corrections.trees import StackProblem
from daskivm.stages.adaptive.indices.dependence import LEVEL, SIDE_SHARE
from daskivm.stages.adaptive.indices.refinement import refined
from daskivm.stages.adaptive.indices.state import SPREAD, CorrectedSpread, FitState

# A squared residual is a noisy target, so the terms are additive, and the trees small with large leaves.
_TREES = Boosting("gamma", leaves=8, most_rounds=300, fewest_rows=20)
_LEAST_SQUARE = 1e-3  # of the indices' variance: the Gamma loss needs positive targets


def finish_spread(state: FitState) -> FitState:
    """Corrects the spread with a stack, if the check finds a lead or the mean is in doubt."""
    if state.is_exact or not state.settings.corrects_spread:
        return state
    leads = check_spread(state)
    if not (leads or state.mean_in_doubt):
        return state
    state, (link, by_index) = replace(state, trees_error=loading_error()), calibrate_index(state)
    cap = outlier_threshold(state.sample.resampled(np.abs(state.residual) * np.exp(-by_index / 2)))
    trees = None if state.trees_error else _TREES
    members = Members(rounds=0, trees=trees, problem_at=partial(_problem_at, state.functions(), link, cap))
    base = np.column_stack([state.mean_values, by_index])
    # The gain is a test too, unless a member learnt a cluster's spread from its level or its neighbours. The
    # folds keep only one way of grouping whole.
    is_test = not (state.spread.varies or state.interleaved or len(state.sample.clustering.edges) > 1)
    # Folds by cluster do not hold out the effects of a category, so one that failed its test stays out.
    sample = state.sample_for(SPREAD)
    failed = set(sample.barred) - set(state.spread.function.columns) if state.folding.count else set()
    stein = state.stein_with(SPREAD, set() if is_test else set(sample.factors) - failed)
    tried = state.with_index(SPREAD, replace(state.spread, stein=stein))
    loss = _loss(state.residual, by_index, cap, state.sample.sampling)
    found = fit_stack(tried, SPREAD, loss, base, leads, members)
    pvalue = min(state.pvalue, ndtr(-found.z_value) / SIDE_SHARE) if is_test else state.pvalue
    if not (found.gains and (pvalue < LEVEL or state.interleaved)):
        return state
    total = floored(state, np.minimum(found.values, np.log(np.max(state.residual**2))))
    shift = log_scale(state, total)
    function = SpreadCorrection(found.stack, np.array([total.min(), total.max()]), shift)
    corrected = CorrectedSpread(function, total + shift, _index_share(state, by_index, total))
    return replace(state, pvalue=float(pvalue), corrected_spread=corrected)


def check_spread(state: FitState) -> list[Lead]:
    fit = state.spread.fit
    if not state.settings.refine:  # a Stein estimate's own error is no fault of the model
        fit = refined(state.sample_for(SPREAD), state.spread_loss, fit)[0]
    return check(state, SPREAD, state.spread_loss.derivatives(fit.values))


def _loss(residual: np.ndarray, by_index: np.ndarray, cap: float, sampling: Sampling) -> StudentLoss:
    """The loss for the variance itself. Squares are capped and floored against the indices' variance."""
    squares = np.minimum(residual**2 * np.exp(-by_index), cap**2) + _LEAST_SQUARE
    return StudentLoss.nearly_normal(squares * np.exp(by_index), sampling, floor=0.0)


def _problem_at(
    functions: Functions, link: Calibration, cap: float, batch: Batch, units: np.ndarray
) -> StackProblem:
    rows = functions.for_mean(Rows(batch.x, batch.x, batch.position))
    mean, rows = functions.mean.held_out(rows, units), functions.for_spread(rows)
    by_index = link.at(functions.spread_index, functions.spread_index.index(rows.z))
    residual = (batch.y - mean) / functions.scaling.widening_at(batch.x)
    loss = _loss(residual, by_index, cap, Sampling(batch.weight))
    return StackProblem(rows, np.column_stack([mean, by_index]), loss)


def _index_share(state: FitState, by_index: np.ndarray, total: np.ndarray) -> float:
    """The indices' share of the gain. At its best scale, h has the Gaussian deviance mean(h) a row."""
    constant, alone, whole = (
        log_scale(state, h) + state.sample.mean(h) for h in (0 * total, by_index, total)
    )
    alone += 2 * state.spread.fit.degrees / len(total)  # by AIC, what would hold on new rows
    return float(np.clip((constant - alone) / max(constant - whole, TINY_VARIANCE), 0, 1))
