"""Draws the sample, and settles once which missing-value codes cost a row, and whether rows are serial."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.engine.sample import Sampler, capacity, draw_sample
from daskivm.errors import InputError
from daskivm.kernels.batch import Batch
from daskivm.kernels.codes import IN_Y, find_codes
from daskivm.kinds import Kind
from daskivm.model.schema import Schema
from daskivm.stages.adaptive.indices.serial import is_serial
from daskivm.stages.adaptive.indices.state import FitState, Settings, Step, run
from daskivm.stages.adaptive.sample.rows import NEIGHBOURS_DRAWN, Draw, Sample
from daskivm.stages.adaptive.sample.schema_choice import fit_schema
from daskivm.stages.adaptive.sample.working_set import WorkingSet
from daskivm.stages.limits import require_columns, require_enough, require_groups

_CHEAP_TO_DROP = 0.1  # of the rows; codes in many columns could otherwise take them all


def first_sample(passes: Passes, settings: Settings, working: WorkingSet) -> Sample:
    """Draws the sample of a working set, in one pass."""
    return Sample.of(_draw(passes, settings, working))


def first_fit(passes: Passes, settings: Settings, steps: Sequence[Step], sample: Sample) -> FitState:
    """The steps on the sample; again, if they show codes to drop, or that the rows are serial."""

    def fitted(sample: Sample) -> FitState:
        if settings.serial:
            sample = sample.in_runs(declared=True)
        return run(FitState.blank(sample, settings), steps)

    state = fitted(sample)
    if rest := _without_codes(passes, state):
        state = fitted(Sample.of(rest))
    if settings.serial is None and state.sample.batch.group is None and is_serial(state):
        state = fitted(state.plain.sample.in_runs(declared=False))
    return state


def without_codes_in_y(passes: Passes, batch: Batch) -> Batch:
    """The rows whose y is no missing-value code. Later passes drop the others too."""
    codes = find_codes(batch.y[:, None], np.array([IN_Y]), passes.n_rows / len(batch))
    passes.leave_out(codes, sum(code.rows for code in codes))
    return batch.where(~np.isin(batch.y, [code.value for code in codes]))


def _draw(passes: Passes, settings: Settings, working: WorkingSet) -> Draw:
    if passes.background:
        working = working.beside(passes.background.added_columns)
    columns, most, rates, _ = working
    # Only a refinement reads all rows again, so without one a level that the sample lacks gets no effect.
    kinds = passes.table.kinds if settings.refine else {}
    categories = [k for k, j in enumerate(columns.tolist()) if kinds.get(j) is Kind.CATEGORY]
    drawn = draw_sample(passes, settings.seed, columns, most, NEIGHBOURS_DRAWN, rates, categories)
    counts = drawn.counts if sum(map(len, drawn.batches)) < passes.n_rows else {}
    batch = without_codes_in_y(passes, drawn.batch)
    del drawn
    schema = fit_schema(passes.table, batch.x, columns, counts)
    width = len(schema.features_of(columns))
    require_columns(width, settings.n_indices or 1)
    require_enough(passes, varies=np.ptp(batch.y) > 0)
    require_groups(batch)
    if settings.design is not None and len(schema.encoded):
        raise InputError(
            'A design is a law for plain numbers. With categories, dates or gaps, use design="auto".'
        )
    if settings.regressor is not None:  # it is given indicators, which take far more memory than codes
        width += sum(len(factor.shown) - 1 for factor in schema.factors.values())
    if rates is None and (rate := capacity(width) / len(batch)) < 1 / 2:
        weight = None if batch.weight is None else batch.weight / batch.weight.mean()
        [batch] = Sampler(rate, settings.seed + 1, NEIGHBOURS_DRAWN).compute(replace(batch, weight=weight))
        schema = fit_schema(passes.table, batch.x, columns, counts)
    return draw_of(passes, batch, working, schema)


def draw_of(passes: Passes, batch: Batch, working: WorkingSet, schema: Schema) -> Draw:
    """Drawn rows, with what the passes know of their table by now."""
    codes, gaps = tuple(passes.codes), passes.kept_gaps
    return Draw(batch, working, schema, passes.table, passes.n_rows, codes, gaps, passes.background)


def _without_codes(passes: Passes, state: FitState) -> Draw | None:
    """The draw without rows that hold a code, whose error in the mean would pass for spread; or None."""
    draw = state.sample.draw
    codes = [code for code in state.sample.codes if code not in draw.dropped_codes]
    if sum(code.rows for code in codes) > _CHEAP_TO_DROP * passes.n_rows:
        functions = state.functions()
        codes = [code for code in codes if code.column in functions.columns_at(functions.index_places)]
    coded = np.any([code.among(draw.columns).marks(draw.batch) for code in codes], axis=0)
    if not codes or coded.all():
        return None
    passes.leave_out(codes, round(coded.mean() * passes.n_rows))
    rest = draw.batch.where(~coded)
    require_enough(passes, varies=np.ptp(rest.y) > 0)
    return replace(draw, batch=rest, n_rows=passes.n_rows, dropped_codes=tuple(passes.codes))
