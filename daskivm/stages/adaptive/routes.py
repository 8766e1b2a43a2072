"""The default fit from end to end: a route is chosen once, and its steps run in order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.stages.adaptive.all_rows import measure_all_rows, refine_on_all_rows
from daskivm.stages.adaptive.mean import (
    Measure,
    cross_fit_regressor,
    fit_mean_index,
    measure_sample,
    refine_jointly,
)
from daskivm.stages.adaptive.mean_correction import correct_with_terms, correct_with_trees, refit_indices
from daskivm.stages.adaptive.sample import Sample
from daskivm.stages.adaptive.screening import WORKING_COLUMNS, screen
from daskivm.stages.adaptive.spread import fit_variance_indices
from daskivm.stages.adaptive.spread_correction import correct_spread
from daskivm.stages.adaptive.state import FitState, Settings, Step


def fit_default(passes: Passes, settings: Settings) -> FitState:
    if passes.n_columns > WORKING_COLUMNS:
        state = _wide(passes, settings)
    else:
        sample = Sample(passes, draw_sample(passes, settings.seed), np.arange(passes.n_columns))
        state = _from_sample(passes, sample, settings)
    if settings.refine and not state.sample.complete:
        state = refine_on_all_rows(passes, state)
    return _run(state, [correct_spread] if settings.corrects_spread else [])


def _from_sample(passes: Passes, sample: Sample, settings: Settings) -> FitState:
    """With no refinement to come, the Stein moments of tall data are taken over all rows."""
    measure = measure_sample if sample.complete or settings.refine else partial(measure_all_rows, passes)
    steps = _index_steps(settings, measure)
    if settings.corrects_mean:
        steps += [correct_with_terms, correct_with_trees, partial(refit_indices, measure=measure)]
    return _run(FitState.blank(sample, settings), steps)


def _wide(passes: Passes, settings: Settings) -> FitState:
    """Only a refined fit of our own can tell which columns it lacks. Trees wait for the last working set."""
    flexible = settings.corrects_mean or settings.regressor is not None
    own = replace(settings, regressor=None, refine=True, corrects_mean=flexible)
    steps = _index_steps(own, measure_sample) + ([correct_with_terms, refit_indices] if flexible else [])
    state = screen(passes, settings.seed, lambda sample: _run(FitState.blank(sample, own), steps))
    if settings.regressor is not None or not settings.refine:
        return _from_sample(passes, state.sample, settings)
    return _run(state, [correct_with_trees, refit_indices])


def _index_steps(settings: Settings, measure: Measure) -> list[Step]:
    mean, spread = partial(fit_mean_index, measure=measure), partial(fit_variance_indices, measure=measure)
    if settings.regressor is not None:
        return [mean, cross_fit_regressor, spread]
    return [mean, spread, refine_jointly] if settings.refine else [mean, spread]


@one_blas_thread()  # the products on a sample are small, and idle BLAS threads spin
def _run(state: FitState, steps: Sequence[Step]) -> FitState:
    for step in steps:
        state = step(state)
    return state
