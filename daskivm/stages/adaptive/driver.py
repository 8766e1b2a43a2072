"""The default fit from end to end: a route is chosen once, and its steps run in order."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.model.findings import Findings
from daskivm.model.predictor import Model
from daskivm.stages.adaptive.all_rows.drawing import first_fit
from daskivm.stages.adaptive.all_rows.scoring import measure_all_rows, refine_on_all_rows
from daskivm.stages.adaptive.all_rows.screening import screen
from daskivm.stages.adaptive.corrections.mean import finish_mean
from daskivm.stages.adaptive.corrections.regressor import cross_fit_regressor
from daskivm.stages.adaptive.corrections.spread import finish_spread
from daskivm.stages.adaptive.findings.conclusion import conclude
from daskivm.stages.adaptive.indices.jumps import follow_jumps
from daskivm.stages.adaptive.indices.levels import with_levels
from daskivm.stages.adaptive.indices.mean import Measure, fit_mean_index, measure_sample
from daskivm.stages.adaptive.indices.spread import drop_unsupported, fit_variance_indices
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Settings, Step, run
from daskivm.stages.adaptive.sample.working_set import WORKING_COLUMNS, WorkingSet


def fit_default(passes: Passes, settings: Settings) -> tuple[Model, Findings]:
    # With no refinement to come, the Stein moments of tall data are taken over all rows.
    measure = measure_sample if settings.refine else partial(measure_all_rows, passes)
    steps = _index_steps(settings, measure)
    finish: list[Step] = [partial(finish_mean, measure=measure)] if settings.regressor is None else []
    if passes.n_columns <= WORKING_COLUMNS:
        state = run(first_fit(passes, settings, steps, WorkingSet(np.arange(passes.n_columns))), finish)
    else:
        state = _screened(passes, settings)
        if state.mean_in_doubt or settings.regressor is not None or not settings.refine:
            state = run(FitState.blank(state.plain.sample, settings), steps + finish)
    if settings.refine:
        state = run(state, [drop_unsupported, follow_jumps])
        state = state if state.sample.draw.complete else refine_on_all_rows(passes, state)
    return conclude(run(state, [finish_spread]))


def _screened(passes: Passes, settings: Settings) -> FitState:
    """Only a refined fit of our own can tell which columns it lacks. Trees wait for the last working set."""
    flexible = settings.corrects_mean or settings.regressor is not None
    own = replace(settings, regressor=None, refine=True, corrects_mean=flexible)
    first = partial(first_fit, passes, own, _index_steps(own, measure_sample))
    return screen(
        passes, settings.seed, lambda working: run(first(working), [partial(finish_mean, trees=False)])
    )


def _index_steps(settings: Settings, measure: Measure) -> list[Step]:
    steps: list[Step] = [partial(with_levels, role=MEAN), partial(fit_mean_index, measure=measure)]
    if settings.regressor is not None:
        steps.append(cross_fit_regressor)
    return [*steps, partial(fit_variance_indices, measure=measure)]
