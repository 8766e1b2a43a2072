"""The steps that fit the mean: its index."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from daskivm.kernels.residuals import Transform
from daskivm.stages.adaptive.indices.dependence import LEVEL, independence_pvalue
from daskivm.stages.adaptive.indices.levels import with_levels
from daskivm.stages.adaptive.indices.link import (
    CLEAR,
    advantage,
    best_start,
    constant_fit,
    relinked,
    required,
)
from daskivm.stages.adaptive.indices.refinement import improved, refined
from daskivm.stages.adaptive.indices.start import stein_directions
from daskivm.stages.adaptive.indices.state import MEAN, FitState, IndexState, Role
from daskivm.stages.adaptive.indices.stein import Evidence

Measure = Callable[[FitState, Role, Transform], Evidence]  # the Stein moments of the transformed residual


def measure_sample(state: FitState, role: Role, transform: Transform) -> Evidence:
    return state[role].stein.on_sample(transform(state.residual))


def fit_mean_index(state: FitState, measure: Measure = measure_sample) -> FitState:
    """Fits the mean index, from a mean of zero."""
    return _with_mean_index(state, measure(state, MEAN, state.transform(MEAN, state.sample.y)))


def weigh_mean(state: FitState) -> FitState:
    """Refits the mean with the spread's weights. A flat one is tested again, as noise may have hidden it."""
    if not state.spread.varies:
        return state
    if state.sample.factors:
        state = with_levels(state, MEAN)
        state = state.with_fit(MEAN, relinked(state.sample, state.mean_loss, state.mean.fit))
    if not state.mean.varies:
        weighted = state.standardised_residual
        state = _with_mean_index(state, state.mean.stein.on_sample(state.transform(MEAN, weighted)(weighted)))
    return state.with_fit(MEAN, refined(state.sample, state.mean_loss, state.mean.fit)[0])


def mean_directions(state: FitState) -> list[np.ndarray]:
    """The mean index as a start, if there is one: in many tables it drives the spread as well."""
    return [state.mean.function.directions_over(state.sample.places)] if state.mean.varies else []


def _with_mean_index(state: FitState, evidence: Evidence) -> FitState:
    """The state with a mean index, or with a flat mean unless the index is clearly better."""
    sample, loss = state.sample, state.mean_loss
    candidates = stein_directions(state.mean.stein, evidence.start, 1)
    fit = improved(state, MEAN, required(best_start(sample, loss, candidates), 1))
    flat = constant_fit(sample, loss)
    clear = advantage(sample, loss, fit, flat) > CLEAR
    if not clear and evidence.rows > len(sample):  # more rows can show what the sample cannot
        clear = independence_pvalue(state.mean.stein, evidence, flat.function) < LEVEL
    return replace(state, mean=IndexState(state.mean.stein, fit if clear else flat, fit.function))
