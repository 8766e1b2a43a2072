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
from daskivm.stages.adaptive.sample import Sample
from daskivm.stages.adaptive.screening import WORKING_COLUMNS, screen
from daskivm.stages.adaptive.spread import fit_variance_indices
from daskivm.stages.adaptive.state import FitState, Settings, Step


def fit_default(passes: Passes, settings: Settings) -> FitState:
    if passes.n_columns > WORKING_COLUMNS:
        return _wide(passes, settings)
    return _fit(
        passes, Sample(passes, draw_sample(passes, settings.seed), np.arange(passes.n_columns)), settings
    )


def _fit(passes: Passes, sample: Sample, settings: Settings) -> FitState:
    if sample.complete:
        return _in_memory(sample, settings)
    if settings.refine:
        return refine_on_all_rows(passes, _in_memory(sample, settings))
    return _in_memory(sample, settings, partial(measure_all_rows, passes))


def _wide(passes: Passes, settings: Settings) -> FitState:
    """Only a refined fit of the product's own can tell which columns it lacks, so the screening uses one."""
    own = replace(settings, regressor=None, refine=True)
    state = screen(passes, settings.seed, partial(_in_memory, settings=own))
    if settings.regressor is not None or not settings.refine:
        return _fit(passes, state.sample, settings)
    return state if state.sample.complete else refine_on_all_rows(passes, state)


@one_blas_thread()  # its products are small, and idle BLAS threads spin
def _in_memory(sample: Sample, settings: Settings, measure: Measure = measure_sample) -> FitState:
    state = FitState.blank(sample, settings)
    for step in _steps(settings, measure):
        state = step(state)
    return state


def _steps(settings: Settings, measure: Measure) -> Sequence[Step]:
    mean, spread = partial(fit_mean_index, measure=measure), partial(fit_variance_indices, measure=measure)
    if settings.regressor is not None:
        return mean, cross_fit_regressor, spread
    return (mean, spread, refine_jointly) if settings.refine else (mean, spread)
