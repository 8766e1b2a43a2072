"""The steps that test the residuals' spread, and find the variance indices."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.links.bases import MOST_INDICES
from daskivm.stages.adaptive.indices.dependence import DECIDED, LEVEL, SIDE_SHARE, independence_pvalue
from daskivm.stages.adaptive.indices.few_rows import glejser_pvalue
from daskivm.stages.adaptive.indices.levels import least_pvalue, with_levels
from daskivm.stages.adaptive.indices.link import (
    CLEAR,
    Fit,
    advantage,
    best_start,
    constant_fit,
    link_fit,
    required,
)
from daskivm.stages.adaptive.indices.mean import Measure, mean_directions, measure_sample, weigh_mean
from daskivm.stages.adaptive.indices.refinement import alternate, improved
from daskivm.stages.adaptive.indices.start import stein_directions
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, IndexState
from daskivm.stages.adaptive.indices.stein import Evidence, Stein


def fit_variance_indices(state: FitState, measure: Measure = measure_sample) -> FitState:
    return search_variance_indices(with_levels(state, SPREAD), measure)


def search_variance_indices(state: FitState, measure: Measure = measure_sample) -> FitState:
    """Fits the variance indices. The spread stays constant unless the test finds that it depends on x."""
    wanted = state.settings.n_indices
    stein, transform = state.spread.stein, state.transform(SPREAD, state.residual)
    sample, evidence = stein.sample, measure(state, SPREAD, transform)
    # Only numbers and indicators are tested here. Other effects were fitted to the residuals.
    w, given = transform(state.residual), state.stein_with(MEAN, sample.indicators)
    tested = given.on_sample(w) if sample.factors else evidence
    on_all_rows = state.effects[SPREAD].pvalues.values() if SPREAD in state.effects else ()
    # Those were of earlier residuals, so they must leave the test open for the next pass.
    of_levels = min([least_pvalue(sample, w), *(max(on_rows, DECIDED) for on_rows in on_all_rows)])
    test = partial(independence_pvalue, given, mean=state.mean.function, of_levels=of_levels)
    pvalue, found = 1.0 if state.is_exact else min(test(tested), glejser_pvalue(state)), None
    loss = state.first_spread_loss
    # A strong effect swells the very sums by cluster that judge it. Wald's form takes them after a fit.
    masked = (
        sample.sampling.dependent and not state.is_exact and test(replace(tested, by_cluster=None)) < DECIDED
    )
    if pvalue < LEVEL or masked:
        start = best_start(sample, loss, stein_directions(stein, evidence.start, 1) + mean_directions(state))
        found = state.with_index(SPREAD, IndexState(stein, improved(state, SPREAD, required(start, 1))))
    if found and sample.sampling.dependent:
        by_wald = replace(tested, by_cluster=_leftover(found, given).by_cluster)
        pvalue = min(pvalue, test(by_wald) / SIDE_SHARE)
    if found is None or pvalue >= LEVEL:
        v = wanted or 1
        guess = required(best_start(sample, loss, stein_directions(stein, evidence.start, v)), v)
        return replace(
            state, pvalue=pvalue, spread=IndexState(stein, constant_fit(sample, loss), guess.function)
        )

    state = replace(found, pvalue=pvalue)
    if wanted is None:
        return _add_indices_that_pay(state, evidence)
    for v in range(2, wanted + 1):
        state = state.with_fit(
            SPREAD, required(_with_one_more(state, evidence, _leftover(state, state.spread.stein)), v)
        )
    return state


def _add_indices_that_pay(state: FitState, evidence: Evidence) -> FitState:
    while state.spread.function.n_indices < min(MOST_INDICES, len(state.sample_for(SPREAD).eligible)):
        if state.settings.refine and state.index_is_mean:
            state = alternate(weigh_mean(state))  # an error in the mean would pass for one more index
        leftover = _leftover(state, state.spread.stein)
        if independence_pvalue(state.spread.stein, leftover, state.mean.function) > LEVEL:
            break
        larger = _with_one_more(state, evidence, leftover)
        if (
            larger is None
            or advantage(state.sample_for(SPREAD), state.spread_loss, larger, state.spread.fit) < CLEAR
        ):
            break
        state = state.with_fit(SPREAD, larger)
    return state


def _leftover(state: FitState, stein: Stein) -> Evidence:
    """The moments of the spread that the present indices leave."""
    residual = state.standardised_residual
    return stein.on_sample(state.transform(SPREAD, residual)(residual))


def _with_one_more(state: FitState, evidence: Evidence, leftover: Evidence) -> Fit | None:
    """A fit with one more index, started afresh or from the `leftover`. None if there is no room."""
    present = state.spread.function.directions_over(state.sample.places)
    candidates = stein_directions(state.spread.stein, evidence.start, present.shape[1] + 1)
    if state.settings.refine:
        further = stein_directions(state.spread.stein, leftover.start, 1) + mean_directions(state)
        candidates += [np.hstack([present, direction]) for direction in further]
    start = best_start(state.sample_for(SPREAD), state.spread_loss, candidates)
    return start and improved(state, SPREAD, start)


def drop_unsupported(state: FitState) -> FitState:
    """An index that the user asked for, but that does not pay for itself, is only reported.

    The first to go is the direction along which the link changes least.
    """
    sample, whole = state.sample_for(SPREAD), state.spread.function
    while state.settings.n_indices and state.spread.function.n_indices > 1:
        slope, loss = state.linearised(SPREAD).slope, state.spread_loss
        steepest = np.linalg.eigh(sample.sampling.weigh(slope).T @ slope)[1][:, 1:]
        start = link_fit(sample, loss, state.spread.function.directions_over(sample.places) @ steepest)
        smaller = start and improved(state, SPREAD, start)
        if smaller is None or advantage(sample, loss, state.spread.fit, smaller) > 0:
            break
        state = replace(state, spread=IndexState(state.spread.stein, smaller, whole))
    return state
