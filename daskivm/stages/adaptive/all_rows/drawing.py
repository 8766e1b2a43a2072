"""A first fit shows what the sample alone cannot: which codes lie in columns that matter, and serial rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.engine.sample import Sampler, capacity, draw_sample
from daskivm.errors import InputError
from daskivm.kernels.batch import Batch
from daskivm.stages.adaptive.corrections.mean import correct_with_terms, correct_with_trees, refit_indices
from daskivm.stages.adaptive.corrections.spread import correct_spread
from daskivm.stages.adaptive.indices.serial import is_serial, is_sorted
from daskivm.stages.adaptive.indices.state import FitState, Settings, Step, run
from daskivm.stages.adaptive.sample.rows import NEIGHBOURS_DRAWN, Sample, without_codes_in_y
from daskivm.stages.adaptive.sample.schema_choice import fit_schema
from daskivm.stages.adaptive.sample.working_set import WorkingSet
from daskivm.stages.limits import require_columns

_ROOM_TO_SPARE = 0.8  # a sample whose terms overfill their memory by more is thinned
_CHEAP_TO_DROP = 0.1  # of the rows; codes in many columns could otherwise take them all


def first_fit(passes: Passes, settings: Settings, steps: Sequence[Step], working: WorkingSet) -> FitState:
    """One pass for a sample of the working set, and the steps on it; again, if they call for a change."""
    columns, most, rates = working
    drawn = without_codes_in_y(
        passes, draw_sample(passes, settings.seed, columns, most, NEIGHBOURS_DRAWN, rates)
    )
    schema = fit_schema(passes.table, drawn.x, columns)
    terms = len(schema.terms_of(columns))
    require_columns(terms, settings.n_indices or 1)
    if settings.design is not None and len(schema.encoded):
        raise InputError(
            'A design is a law for plain numbers. With categories, dates or gaps, use design="auto".'
        )
    if rates is None and (rate := capacity(terms) / len(drawn)) < _ROOM_TO_SPARE:
        weight = None if drawn.weight is None else drawn.weight / drawn.weight.mean()
        [drawn] = Sampler(rate, settings.seed + 1, NEIGHBOURS_DRAWN).compute(replace(drawn, weight=weight))

    def fitted(batch: Batch, serial: bool) -> FitState:
        return run(FitState.blank(Sample(passes, batch, working, schema, serial), settings), steps)

    state = fitted(drawn, bool(settings.serial))
    if (rest := _without_codes(passes, state)) is not None:
        state = fitted(rest, bool(settings.serial))
    if settings.serial is None and drawn.group is None and _notices_serial(state):
        state = fitted(state.sample.as_drawn, True)
    return state


def _without_codes(passes: Passes, state: FitState) -> Batch | None:
    """A typical value in place of a code leaves an error in the mean, which would pass for spread."""
    sample, batch = state.sample, state.sample.as_drawn
    codes = [code for code in sample.codes if code not in sample.dropped_codes]
    if sum(code.rows for code in codes) > _CHEAP_TO_DROP * passes.n_rows:
        functions = state.functions()
        codes = [code for code in codes if code.column in functions.columns_at(functions.index_places)]
    coded = np.any([code.among(sample.columns).marks(batch) for code in codes], axis=0)
    if not codes or coded.all():
        return None
    passes.leave_out(codes, round(coded.mean() * passes.n_rows))
    return batch.where(~coded)


def _notices_serial(state: FitState) -> bool:
    """In a table sorted by a column, a slow change may be what the indices miss there; so that is fitted."""
    by_index = state.spread.fit.values
    if state.is_exact or not is_serial(state, by_index):
        return False
    if not any(map(is_sorted, state.sample.inputs.T)) or is_serial(state, by_index, detrended=True):
        return True
    corrections = [correct_with_terms, correct_with_trees, refit_indices] * state.index_is_mean
    state = run(state, [*corrections, correct_spread])
    return is_serial(state, (state.corrected_spread or state.spread.fit).values)
