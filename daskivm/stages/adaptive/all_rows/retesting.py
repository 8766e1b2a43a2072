"""Repeats on all rows the tests that a sample leaves open: whether the spread varies, and the mean."""

from dataclasses import replace

import numpy as np

from daskivm.kernels.losses import Loss
from daskivm.kernels.residuals import Transform
from daskivm.links.index_function import IndexFunction
from daskivm.stages.adaptive.indices.dependence import DECIDED, LEVEL, independence_pvalue
from daskivm.stages.adaptive.indices.link import CLEAR, Fit, advantage, constant_fit, link_fit
from daskivm.stages.adaptive.indices.start import stein_directions
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.indices.stein import Evidence
from daskivm.stages.adaptive.sample.rows import Sample

_ALIGNED = 0.9  # a correlation; from further off, steps on a weak effect wander


def open_tests(state: FitState) -> dict[Role, Transform]:
    """The tests to repeat: of a flat mean, and of the spread unless it is decided or no pass can test it."""
    in_levels = not state.sample.factors.keys().isdisjoint(state.spread.function.columns)
    is_evident = state.spread.varies and state.pvalue < DECIDED
    closed = state.jumps or state.is_exact or is_evident or (in_levels and state.sample.sampling.dependent)
    tests = {} if closed else {SPREAD: state.transform(SPREAD, state.residual)}
    if state.index_is_mean and not state.mean.varies:
        tests[MEAN] = state.transform(MEAN, state.standardised_residual)
    return tests


def retested(state: FitState, role: Role, evidence: Evidence) -> FitState:
    """The state after the test on all rows, which may start an index, turn it, or drop a false one."""
    of_levels, index = state.effects[role].pvalues if role in state.effects else {}, state[role]
    pvalue = independence_pvalue(
        state.plain, evidence, state.mean.function, min(of_levels.values(), default=1.0)
    )
    if role is SPREAD:
        # The sample may know as much: it spans the same clusters, or holds the rare columns' entries.
        if state.sample.sampling.dependent or state.sample.draw.exhausted is not None:
            pvalue = min(pvalue, state.pvalue)
        state = replace(state, pvalue=pvalue)
    if pvalue >= LEVEL and not index.varies:
        return state
    sample, loss = state.sample_for(role), state.loss(role)
    if pvalue >= LEVEL:
        fit = constant_fit(sample, loss)
    else:
        starts = stein_directions(
            state.plain, evidence.start, (role is SPREAD and state.settings.n_indices) or 1
        )
        if index.varies and (pvalue >= DECIDED or not _is_astray(state, index.function, starts)):
            return state
        if of_levels and independence_pvalue(state.plain, evidence, state.mean.function) >= LEVEL:
            starts.insert(0, 1.0 * (sample.places == min(of_levels, key=of_levels.__getitem__))[:, None])
        fit = next(filter(None, (link_fit(sample, loss, start) for start in starts)), index.fit)
        if index.varies and _is_clearly_better(sample, loss, index.fit, fit):
            return state
    return state.with_index(role, replace(index, fit=fit, guess=index.guess or index.function, sums=None))


def _is_astray(state: FitState, function: IndexFunction, starts: list[np.ndarray]) -> bool:
    """Whether a lone index, which a faint sample gave, is far from every direction that all rows point to."""
    in_levels = not state.sample.factors.keys().isdisjoint(function.columns)  # the moments lack those
    if function.n_indices > 1 or in_levels or not state.index_is_mean:
        return False
    indices = state.plain.sample.z @ np.hstack([function.directions_over(state.sample.places), *starts])
    return bool(np.all(np.abs(np.corrcoef(indices.T)[0, 1:]) < _ALIGNED))


def _is_clearly_better(sample: Sample, loss: Loss, own: Fit, rival: Fit) -> bool:
    """Whether the sample's own fit is, after paying for its search. Near-copies can mislead the moments.

    The rival's columns were chosen on all rows, so they go free.
    """
    refund = rival.charge(sample, loss.derivatives(own.values).score)
    return advantage(sample, loss, own, rival) - refund > CLEAR
