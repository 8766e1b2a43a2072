"""The default fit from end to end: a route is chosen once, and its steps run in order."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.stages.adaptive.all_rows.drawing import first_fit
from daskivm.stages.adaptive.all_rows.scoring import measure_all_rows, refine_on_all_rows
from daskivm.stages.adaptive.all_rows.screening import screen
from daskivm.stages.adaptive.corrections.mean import correct_with_terms, correct_with_trees, refit_indices
from daskivm.stages.adaptive.corrections.spread import correct_spread
from daskivm.stages.adaptive.indices.jumps import follow_jumps
from daskivm.stages.adaptive.indices.mean import (
    Measure,
    cross_fit_regressor,
    fit_mean_index,
    measure_sample,
    refine_jointly,
)
from daskivm.stages.adaptive.indices.spread import drop_unsupported, fit_variance_indices
from daskivm.stages.adaptive.indices.state import FitState, Settings, Step, run
from daskivm.stages.adaptive.sample.working_set import WORKING_COLUMNS, WorkingSet


def fit_default(passes: Passes, settings: Settings) -> FitState:
    # With no refinement to come, the Stein moments of tall data are taken over all rows.
    measure = measure_sample if settings.refine else partial(measure_all_rows, passes)
    if passes.n_columns > WORKING_COLUMNS:
        state = _wide(passes, settings, measure)
    else:
        state = first_fit(
            passes, settings, _index_steps(settings, measure), WorkingSet(np.arange(passes.n_columns))
        )
        state = run(state, _mean_corrections(settings, measure))
    if settings.refine:
        state = run(state, [drop_unsupported, follow_jumps])
        state = state if state.sample.complete else refine_on_all_rows(passes, state)
    return run(state, [correct_spread] if settings.corrects_spread else [])


def _wide(passes: Passes, settings: Settings, measure: Measure) -> FitState:
    """Only a refined fit of our own can tell which columns it lacks. Trees wait for the last working set."""
    flexible = settings.corrects_mean or settings.regressor is not None
    own = replace(settings, regressor=None, refine=True, corrects_mean=flexible)
    steps = _index_steps(own, measure_sample) + ([correct_with_terms, refit_indices] if flexible else [])
    state = screen(passes, settings.seed, partial(first_fit, passes, own, steps))
    if settings.regressor is not None or not settings.refine:
        steps = _index_steps(settings, measure) + _mean_corrections(settings, measure)
        return run(FitState.blank(state.sample, settings), steps)
    with_trees = run(state, [correct_with_trees])
    return with_trees if with_trees.flexible_mean is state.flexible_mean else run(with_trees, [refit_indices])


def _mean_corrections(settings: Settings, measure: Measure) -> list[Step]:
    steps: list[Step] = [correct_with_terms, correct_with_trees, partial(refit_indices, measure=measure)]
    return steps if settings.corrects_mean else []


def _index_steps(settings: Settings, measure: Measure) -> list[Step]:
    mean, spread = partial(fit_mean_index, measure=measure), partial(fit_variance_indices, measure=measure)
    if settings.regressor is not None:
        return [mean, cross_fit_regressor, spread]
    return [mean, spread, refine_jointly] if settings.refine else [mean, spread]
