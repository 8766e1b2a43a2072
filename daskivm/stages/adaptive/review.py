"""A first fit shows what the sample alone cannot: which codes lie in columns that matter, and serial rows."""

from collections.abc import Sequence

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.kernels.batch import Batch
from daskivm.stages.adaptive.mean_correction import correct_with_terms, correct_with_trees, refit_indices
from daskivm.stages.adaptive.sample import NEIGHBOURS_DRAWN, Sample, without_codes_in_y
from daskivm.stages.adaptive.serial import is_serial, is_sorted
from daskivm.stages.adaptive.spread_correction import correct_spread
from daskivm.stages.adaptive.state import FitState, Settings, Step, run

_CHEAP_TO_DROP = 0.1  # of the rows; codes in many columns could otherwise take them all


def first_fit(
    passes: Passes, settings: Settings, steps: Sequence[Step], columns: np.ndarray, most: int | None = None
) -> FitState:
    """One pass for a sample of the `columns`, and the steps on it; again, if they call for a change."""
    drawn = draw_sample(passes, settings.seed, columns, most, NEIGHBOURS_DRAWN)

    def fitted(batch: Batch, serial: bool) -> FitState:
        return run(FitState.blank(Sample(passes, batch, columns, serial), settings), steps)

    state = fitted(without_codes_in_y(passes, drawn), bool(settings.serial))
    if (rest := _without_codes(passes, state)) is not None:
        state = fitted(rest, bool(settings.serial))
    if settings.serial is None and drawn.group is None and _notices_serial(state):
        state = fitted(state.sample.as_drawn, True)
    return state


def _without_codes(passes: Passes, state: FitState) -> Batch | None:
    """A typical value in place of a code leaves an error in the mean, which would pass for spread."""
    sample, batch = state.sample, state.sample.as_drawn
    codes = [code for code in sample.scaling.codes if code not in sample.dropped_codes]
    if sum(code.rows for code in codes) > _CHEAP_TO_DROP * passes.n_rows:
        codes = [c for c in codes if c.column in sample.scaling.columns[state.functions().index_places]]
    coded = np.any([code.among(sample.scaling.columns).marks(batch) for code in codes], axis=0)
    if not codes or coded.all():
        return None
    passes.leave_out(codes, round(coded.mean() * passes.n_rows))
    return batch.where(~coded)


def _notices_serial(state: FitState) -> bool:
    """In a table sorted by a column, a slow change may be what the indices miss there; so that is fitted."""
    by_index = state.spread.fit.values
    if not is_serial(state, by_index):
        return False
    if not any(map(is_sorted, state.sample.batch.x.T)) or is_serial(state, by_index, detrended=True):
        return True
    corrections = [correct_with_terms, correct_with_trees, refit_indices] * state.index_is_mean
    state = run(state, [*corrections, correct_spread])
    return is_serial(state, (state.corrected_spread or state.spread.fit).values)
