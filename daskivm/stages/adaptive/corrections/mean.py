"""Checks the mean index, and stacks it with smooth terms and trees if it misses something."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import HuberLoss, HuberTuning
from daskivm.kernels.robust import median
from daskivm.links.function import FittedFunction, Rows
from daskivm.links.stack import CorrectedMean
from daskivm.links.terms import evaluate, owners
from daskivm.links.trees import MOST_LEAVES
from daskivm.model.functions import Functions
from daskivm.solvers.boosting import Boosting, loading_error
from daskivm.solvers.penalties import Penalty, RegressionSums, solve
from daskivm.stages.adaptive.corrections.check import Lead, check, columns_of
from daskivm.stages.adaptive.corrections.interactions import find_interactions, fitted_interactions
from daskivm.stages.adaptive.corrections.pursuit import pursue
from daskivm.stages.adaptive.corrections.stack import Members, Stacked, fit_stack, value_bounds
from daskivm.stages.adaptive.corrections.trees import StackProblem
from daskivm.stages.adaptive.indices.levels import mixed_model, with_levels
from daskivm.stages.adaptive.indices.link import relinked
from daskivm.stages.adaptive.indices.mean import Measure, measure_sample, weigh_mean
from daskivm.stages.adaptive.indices.mixed_model import Places
from daskivm.stages.adaptive.indices.refinement import ROUGH_TOLERANCE, alternate, refined
from daskivm.stages.adaptive.indices.spread import fit_variance_indices
from daskivm.stages.adaptive.indices.state import MEAN, FitState, HeldOutFit
from daskivm.stages.adaptive.indices.stein import Stein

# The count of trees bounds the cost of a row, to fit and to predict.
_MEMBERS = Members(rounds=2, trees=Boosting("l2", leaves=MOST_LEAVES, most_rounds=400, fewest_rows=10))
_LOUD = 3  # times the median deviation; at 1, a truly uneven table loses 1% in pinball loss


def finish_mean(state: FitState, measure: Measure = measure_sample, *, trees: bool = True) -> FitState:
    """Corrects the mean, from first fits of both indices. If the check passes, the index stays."""
    settings = state.settings
    if state.is_exact:
        return state
    if settings.refine:
        weighted = weigh_mean(state)
    else:  # a Stein estimate's own error is no fault of the model
        weighted = state.with_fit(MEAN, refined(state.sample, state.mean_loss, state.mean.fit)[0])
    leads, pairs = check_mean(weighted), find_interactions(weighted)
    if (leads or pairs) and settings.corrects_mean:
        # On tall data, trees wait for more rows than the sample's.
        is_refit = bool(state.tree_sample or state.effects)
        waits = trees and settings.refine and not (state.sample.draw.complete or is_refit)
        state = replace(
            state,
            interleaved=state.interleaved if is_refit else _interleaves(weighted),
            trees_error=loading_error() if trees else None,
            awaiting_trees=columns_of(leads) if waits else None,
        )
        members = _MEMBERS if trees and not (waits or state.trees_error) else _MEMBERS._replace(trees=None)
        tried, interactions = _with_interactions(replace(state, mean=weighted.mean), pairs)
        if stacked := _stacked(tried, interactions, leads, members):
            state = replace(state, flexible_mean=stacked, mean_in_doubt=True)
            return fit_variance_indices(_described(state, tried.mean.stein), measure)
    if not (settings.corrects_mean and state.sample.sampling.dependent):  # else the stack has answered that
        state = replace(state, mean_in_doubt=bool(pairs or (leads and check_mean(weighted, strict=True))))
    return alternate(replace(state, mean=weighted.mean)) if settings.refine and state.spread.varies else state


def check_mean(state: FitState, *, strict: bool = False) -> list[Lead]:
    """The check of whichever function gives the residuals."""
    return check(state, MEAN, state.correction_loss.derivatives(state.mean_values), strict=strict)


def smooth_stack(state: FitState, leads: list[Lead]) -> Stacked:
    """The stack without trees, on whichever function gives the residuals."""
    base = [state.mean_values] if state.index_is_mean else [state.mean_values, state.mean.fit.values]
    members = _MEMBERS._replace(trees=None)
    return fit_stack(state, MEAN, state.correction_loss, np.column_stack(base), leads, members)


def _interleaves(state: FitState) -> bool:
    """Whether serial rows seem to come by site or batch, so that new ones will lie among them.

    Then nothing says that the order is time, and the mean index clearly misses. If neighbours share most of
    what smooth terms leave, a wrong guess would make the intervals far too narrow, and is not risked.
    """
    sample, clustering, loss = state.sample, state.sample.clustering, state.correction_loss
    judged_by_run = getattr(sample.draw.table.holdout, "run_rows", None)
    if not clustering.serial_rows or clustering.in_time or judged_by_run:
        return False

    def is_mostly_own(mean: np.ndarray) -> bool:
        u = (loss.derivatives(mean).score / np.sqrt(loss.information))[sample.file_order]
        beside = np.diff(sample.place_in_file[sample.file_order]) == 1
        return bool(u[1:][beside] @ u[:-1][beside] < u[1:][beside] @ u[1:][beside] / 2)

    if not (leads := check_mean(state, strict=True)):
        return False
    return is_mostly_own(state.mean_values) or is_mostly_own(smooth_stack(state, leads).values)


def _described(state: FitState, stein: Stein) -> FitState:
    """Refits the index that describes a stack, with the stack's effects of the levels but no weights."""
    if stein is state.mean.stein:
        return state
    state = replace(state, mean=replace(state.mean, stein=stein))
    fit = relinked(state.sample, state.mean_loss, state.mean.fit)
    return state.with_fit(MEAN, refined(state.sample, state.mean_loss, fit, ROUGH_TOLERANCE)[0])


def _with_interactions(state: FitState, pairs: list[Places]) -> tuple[FitState, list[FittedFunction]]:
    """Fits the interactions, and the levels' own effects again, so that slopes no longer count as noise."""
    if not pairs:
        return state, []
    model = mixed_model(state, MEAN, pairs)
    interactions, state = fitted_interactions(state, model, pairs), with_levels(state, MEAN, model)
    rest = state.sample.y - interactions.held_out(state.sample.rows, state.fold_units)
    loss = replace(state.mean_loss, y=rest)
    fit = refined(state.sample, loss, relinked(state.sample, loss, state.mean.fit), ROUGH_TOLERANCE)[0]
    return state.with_fit(MEAN, fit), [interactions]


def _stacked(
    state: FitState, others: list[FittedFunction], leads: list[Lead], members: Members
) -> HeldOutFit | None:
    """The stack on the mean's indices and on some `others`; None if it gains nothing."""
    sample, rows, h = state.sample, state.sample.rows, state.spread.fit.values
    loud = median(sample.resampled(h)) + 2 * np.log(_LOUD)
    loss = HuberLoss.around(sample.y, state.mean_values, _tempered(h, loud), sample.n_rows, sample.sampling)
    values = [function.held_out(rows, state.fold_units) for function in others]
    fits = pursue(state.mean.stein, replace(loss, y=loss.y - sum(values)), state.mean.fit)
    functions = [*(fit.function for fit in fits), *others]
    problem_at = partial(_problem_at, state.functions(), functions, loss.tuning, loud)
    base = np.column_stack([*(fit.values for fit in fits), *values])
    found = fit_stack(state, MEAN, loss, base, leads, members._replace(problem_at=problem_at))
    if not found.gains:
        return None
    mean, degrees = CorrectedMean(functions, found.stack), sum(fit.degrees for fit in fits)
    return HeldOutFit(mean, found.values, found.by_fold, degrees)


def _tempered(h: np.ndarray, loud: float) -> np.ndarray:
    """The variance exp(h), which beyond a `loud` h grows only as its root.

    The spread so far holds the index's errors, so the stack would else neglect the rows that it must mend.
    """
    return np.exp(np.minimum(h, (h + loud) / 2))


def _problem_at(
    functions: Functions,
    bases: list[FittedFunction],
    tuning: HuberTuning,
    loud: float,
    batch: Batch,
    units: np.ndarray,
) -> StackProblem:
    rows = functions.for_mean(Rows(batch.x, batch.x, batch.position))
    variance = _tempered(functions.spread_index.predict(functions.for_spread(rows)), loud)
    base = np.column_stack([function.held_out(rows, units) for function in bases])
    return StackProblem(rows, base, HuberLoss(batch.y, variance, tuning, Sampling(batch.weight)))


def finish_terms(state: FitState, sums: RegressionSums) -> FitState:
    """The step of the smooth terms that all rows call for. Trees stay."""
    mean, before, sample = state.corrected_mean, state.flexible_mean, state.sample
    assert mean is not None and before is not None
    dispersion = state.correction_loss.derivatives(state.mean_values).dispersion
    moment = sums.gram @ mean.stack.coefficients + sums.score
    theta = solve(sums.gram, moment, Penalty.on_terms(owners(mean.stack.terms)), dispersion).coefficients
    bounds = value_bounds(evaluate(mean.stack.terms, theta, sample.z, mean.base(sample.rows)))
    mean = replace(mean, stack=replace(mean.stack, coefficients=theta, bounds=bounds))
    # The sample chose the terms, so its folds still bound what they miss.
    values = mean.held_out(sample.rows, state.fold_units)
    return replace(state, flexible_mean=before._replace(function=mean, values=values))
