"""The default fit from end to end: a route is chosen once, and its steps run in order."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.engine.progress import Progress
from daskivm.model.findings import Findings
from daskivm.model.memory import Memory
from daskivm.model.predictor import Model
from daskivm.stages.adaptive.all_rows.drawing import first_fit, first_sample
from daskivm.stages.adaptive.all_rows.scoring import measure_all_rows, refine_on_all_rows
from daskivm.stages.adaptive.all_rows.screening import calls_for_blocks, screen
from daskivm.stages.adaptive.corrections.mean import finish_mean
from daskivm.stages.adaptive.corrections.regressor import cross_fit_regressor
from daskivm.stages.adaptive.corrections.spread import finish_spread
from daskivm.stages.adaptive.findings.conclusion import conclude
from daskivm.stages.adaptive.indices.jumps import follow_jumps
from daskivm.stages.adaptive.indices.levels import with_levels
from daskivm.stages.adaptive.indices.mean import Measure, fit_mean_index, measure_sample
from daskivm.stages.adaptive.indices.sandwich import with_sums
from daskivm.stages.adaptive.indices.spread import drop_unsupported, fit_variance_indices
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Settings, Step, run
from daskivm.stages.adaptive.sample.working_set import WORKING_COLUMNS, WorkingSet
from daskivm.stages.adaptive.updating.remembering import remember

# For each column. With fewer, a sparse fit absorbs a background, so y is looked at before any fit.
# With more, that look would take the neighbours of a few true columns for a background.
_ROWS_TO_JUDGE_A_FIT = 3


def fit_default(passes: Passes, settings: Settings) -> tuple[Model, Findings, Memory]:
    # With no refinement to come, the Stein moments of tall data are taken over all rows.
    measure = measure_sample if settings.refine else partial(measure_all_rows, passes)
    progress, steps, finish = passes.executor.progress, _index_steps(passes, settings, measure), list[Step]()
    if settings.regressor is None:
        finish.append(_named(progress, "correct the mean", partial(finish_mean, measure=measure)))
    settle = (
        [_named(progress, "check the indices", drop_unsupported, follow_jumps)] if settings.refine else []
    )
    with progress.stage("prepare the sample"):
        if state := _on_all_columns(passes, settings, steps):
            state = run(state, finish)
        else:
            state = _screened(passes, settings)
            if state.mean_in_doubt or settings.regressor is not None or not settings.refine:
                state = run(FitState.blank(state.plain.sample, settings), steps + finish)
    state = run(state, settle)
    if settings.refine and not state.sample.draw.complete:
        with progress.stage("step on all rows"):
            state = refine_on_all_rows(passes, state, partial(run, steps=steps + finish + settle))
    state = _named(progress, "correct the spread", finish_spread)(state)
    with progress.stage("weigh the findings"):
        state = run(state, [with_sums])
        model, findings = conclude(state)
        return model, findings, remember(state, findings, passes.mean_weight)


def _named(progress: Progress, title: str, *steps: Step) -> Step:
    def step(state: FitState) -> FitState:
        with progress.stage(title):
            return run(state, steps)

    return step


def _on_all_columns(passes: Passes, settings: Settings, steps: list[Step]) -> FitState | None:
    """The first fit; None if the table must be screened, for its width or for many faint columns."""
    if passes.n_columns > WORKING_COLUMNS:
        return None
    sample = first_sample(passes, settings, WorkingSet(np.arange(passes.n_columns)))
    has_few_rows = sample.n_rows < _ROWS_TO_JUDGE_A_FIT * passes.n_columns
    if has_few_rows and calls_for_blocks(FitState.blank(sample, settings)):
        return None
    state = first_fit(passes, settings, steps, sample)
    return None if calls_for_blocks(state) else state


def _screened(passes: Passes, settings: Settings) -> FitState:
    """The fit to a screened table. Only our own refined mean can tell which columns it lacks."""
    flexible = settings.corrects_mean or settings.regressor is not None
    own = replace(settings, regressor=None, refine=True, corrects_mean=flexible)
    first = partial(first_fit, passes, own, _index_steps(passes, own, measure_sample))
    finish = _named(passes.executor.progress, "correct the mean", partial(finish_mean, trees=False))
    return screen(passes, settings, lambda working: finish(first(first_sample(passes, own, working))))


def _index_steps(passes: Passes, settings: Settings, measure: Measure) -> list[Step]:
    named = partial(_named, passes.executor.progress)
    steps = [named("mean index", partial(with_levels, role=MEAN), partial(fit_mean_index, measure=measure))]
    if settings.regressor is not None:
        steps.append(named("mean regressor", cross_fit_regressor))
    return [*steps, named("variance indices", partial(fit_variance_indices, measure=measure))]
