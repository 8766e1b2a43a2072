"""New rows, made into the state of a fit on the scales and with the functions of a saved model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.errors import NoRows
from daskivm.kernels.batch import Batch
from daskivm.kernels.codes import IN_Y, Code, late_codes
from daskivm.kernels.keyed import LevelCounts
from daskivm.kernels.statistic import Statistic, T
from daskivm.model.baseline import Baseline
from daskivm.model.encoding import CALENDAR, Calendar, Encoding, Factor, calendar_part
from daskivm.model.fingerprint import Fingerprint, hashes_of
from daskivm.model.functions import Functions
from daskivm.model.memory import Memory, Origin
from daskivm.model.predictor import Model
from daskivm.model.scaling import standardise
from daskivm.model.schema import Schema
from daskivm.stages.adaptive.all_rows.drawing import draw_of
from daskivm.stages.adaptive.indices.levels import with_effects_of
from daskivm.stages.adaptive.indices.link import Fit
from daskivm.stages.adaptive.indices.state import (
    MEAN,
    SPREAD,
    CorrectedSpread,
    FitState,
    HeldOutFit,
    Settings,
)
from daskivm.stages.adaptive.sample.rows import NEIGHBOURS_DRAWN, Draw, Sample, normalised
from daskivm.stages.adaptive.sample.working_set import WorkingSet

Namer = Callable[[list[int]], Mapping[int, Mapping[float, str]]]  # the name for each key, of some columns
_FEATURE = attrgetter("feature")


@dataclass(frozen=True, eq=False)
class Arrival:
    """A sample of the new rows, and the way to all of them."""

    passes: Passes
    draw: Draw  # its schema knows the new levels
    memory: Memory
    settings: Settings

    @classmethod
    def of(
        cls,
        passes: Passes,
        schema: Schema,
        baseline: Baseline,
        memory: Memory,
        settings: Settings,
        namer: Namer,
    ) -> "Arrival":
        """Draws the sample, in one pass."""
        origin = memory.origin
        passes.leave_out(list(origin.codes))
        categories = [
            k for k, j in enumerate(origin.columns.tolist()) if isinstance(schema.by_column.get(j), Factor)
        ]
        drawn = draw_sample(passes, origin.seed, origin.columns, None, NEIGHBOURS_DRAWN, None, categories)
        counts = {int(origin.columns[k]): counts for k, counts in drawn.counts.items()}
        batch = _without_new_codes(passes, drawn.batch, origin, baseline.ranges(schema))
        grown = _grown(schema, batch, origin.columns, counts, namer, passes.n_rows / len(batch))
        working = WorkingSet(origin.columns, screened=len(origin.columns) != passes.n_columns)
        draw = draw_of(passes, batch, working, Schema(schema.encoded, list(grown)))
        return cls(passes, draw, memory, settings)

    @property
    def row_weight(self) -> float:
        """The weight of a new row, against one of the first fit."""
        return (self.passes.mean_weight or 1.0) / (self.memory.origin.mean_weight or 1.0)

    @property
    def share(self) -> float:
        """The new rows' share of all the rows so far, by weight."""
        own = self.row_weight * self.draw.n_rows
        return own / (self.memory.weight + own)

    def reduce(self, title: str, statistic: Statistic[T]) -> T:
        """The statistic of the new rows. If the sample holds them all, they are not read again."""
        if not self.draw.complete:
            return self.passes.reduce(title, statistic)
        assert statistic.columns is not None
        return statistic.compute(normalised(self.rows_of(statistic.columns)))

    def rows_of(self, columns: np.ndarray) -> Batch:
        return self.draw.batch.with_columns(np.searchsorted(self.draw.columns, columns))

    def hashes(self, fingerprint: Fingerprint) -> np.ndarray:
        return hashes_of(self.rows_of(fingerprint.columns).x, self.draw.batch.y)

    @cached_property
    def row_hashes(self) -> np.ndarray:
        assert self.memory.fingerprint is not None
        return self.hashes(self.memory.fingerprint)

    def functions_of(self, model: Model) -> Functions:
        """The model's functions, over all the features of the first fit, and with the new levels."""
        narrow, scaling, schema = model.functions, self.memory.origin.scaling, self.draw.schema
        wide = narrow.over_wider(scaling)
        high = scaling.high.copy()
        high[scaling.factor_places] = [len(factor.seen) for factor in schema.factors.values()]
        mean, spread = (  # by feature, which format 3 did not keep to
            [own.for_levels(len(schema.factors[own.feature].seen)) for own in sorted(role, key=_FEATURE)]
            for role in (wide.mean_levels, wide.spread_levels)
        )
        return replace(
            wide, scaling=replace(scaling, high=high), schema=schema, mean_levels=mean, spread_levels=spread
        )

    def state_at(self, functions: Functions, pvalue: float) -> FitState:
        memory, origin, draw = self.memory, self.memory.origin, self.draw
        inputs = draw.batch.x
        batch = normalised(replace(draw.batch, x=functions.features(self.rows_of(functions.columns).x)))
        plain = Sample(
            draw=draw,
            inputs=inputs,
            batch=batch,
            place_in_file=batch.position,
            z=functions.scaling(batch.x, order="F"),
            y=standardise(batch.y, functions.y_centre, functions.y_scale),
            scaling=functions.scaling,
            y_centre=functions.y_centre,
            y_scale=functions.y_scale,
            n_rows=memory.rows + draw.n_rows,
            clustering=memory.clustering,
            codes=[],
            copied_share=0.0,
            first_covariance=memory.mean.covariance,
        )
        state = replace(FitState.blank(plain, self.settings), tunings=origin.tunings, pvalue=pvalue)
        state = replace(
            state, interleaved=origin.interleaved, mean_in_doubt=origin.mean_in_doubt, jumps=origin.jumps
        )
        for role, known, function, levels in (
            (MEAN, memory.mean, functions.mean_index, functions.mean_levels),
            (SPREAD, memory.spread, functions.spread_index, functions.spread_levels),
        ):
            if levels:
                state = with_effects_of(state, role, levels, [], known.covariance)
            values = function.predict(state.sample_for(role).rows)
            state = state.with_fit(role, Fit(function, values, 0.0, known.dense))
        if mean := functions.flexible_mean:
            state = replace(
                state, flexible_mean=HeldOutFit(mean, mean.held_out(state.sample.rows, state.fold_units))
            )
        correction = functions.spread_correction  # its values wait for the calibration
        return replace(
            state, corrected_spread=CorrectedSpread(correction, np.empty(0), 1.0) if correction else None
        )


def _without_new_codes(
    passes: Passes, batch: Batch, origin: Origin, ranges: Iterable[tuple[int, float, float]]
) -> Batch:
    rows_each, filled = passes.n_rows / len(batch), {code.value for code in origin.scaling.codes}
    for column, low, high in ranges:
        values = batch.y if column == IN_Y else batch.x[:, np.searchsorted(origin.columns, column)]
        found = [(value, rows) for value, rows in late_codes(values, low, high) if value not in filled]
        if found:
            codes = [Code(column, value, round(rows * rows_each)) for value, rows in found]
            passes.leave_out(codes, sum(code.rows for code in codes))
            batch = batch.where(~np.isin(values, [code.value for code in codes]))
    if not len(batch):
        raise NoRows("Every row holds a missing-value code.")
    return batch


def _grown(
    schema: Schema,
    batch: Batch,
    columns: np.ndarray,
    counts: Mapping[int, LevelCounts],
    namer: Namer,
    rows_each: float,
) -> Iterator[Encoding]:
    """The encodings with the new rows counted. A date's parts go by the sample, a row for `rows_each`."""
    factors = {j: encoding for j, encoding in schema.by_column.items() if isinstance(encoding, Factor)}
    names = namer([j for j, factor in factors.items() if factor.unseen(counts[j].keys).any()])
    for j, encoding in schema.by_column.items():
        if j in factors:
            yield factors[j].with_rows(counts[j].keys, counts[j].values[:, 0], names.get(j, {}))
        elif isinstance(encoding, Calendar):
            dates, parts = batch.x[:, np.searchsorted(columns, j)], dict(encoding.parts)
            dates = dates[np.isfinite(dates) & ~np.isin(dates, encoding.codes)]
            for name, factor in parts.items():
                assert isinstance(factor, Factor)
                keys, rows = np.unique(calendar_part(name, dates), return_counts=True)
                parts[name] = factor.with_rows(
                    keys, np.round(rows * rows_each), dict(enumerate(CALENDAR[name]))
                )
            yield replace(encoding, parts=parts)
        else:
            yield encoding
