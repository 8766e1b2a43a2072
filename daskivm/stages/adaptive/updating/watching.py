"""Judges each batch before it is learnt, for all that an update cannot follow. Its cautions stay for good."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskivm.kernels.batch import Batch, evenly
from daskivm.kernels.codes import IN_Y
from daskivm.kernels.statistic import merge
from daskivm.model.baseline import CellSums
from daskivm.model.distribution import Noise
from daskivm.model.findings import Findings
from daskivm.model.predictor import Model
from daskivm.stages.adaptive.findings.cautions import FEW_GROUPS, FEW_GROUPS_OPENING
from daskivm.stages.adaptive.sample.rows import normalised
from daskivm.stages.adaptive.updating.arrival import Arrival
from daskivm.stages.drift import drift_cautions, unlike_columns
from daskivm.stages.evaluation import Evaluation, ScoreSums, Watch

_LEADING = 0.05  # the importance of a driver whose own values matter to the table of drivers
_JUDGED_AGAIN = 4000  # rows; more only take time
_HARMLESS = 0.01  # a rise in the loss
_MOST_CAUTIONS = 8  # of rows that have moved; more would say nothing new


@dataclass(frozen=True, eq=False)
class Watched:
    later: CellSums  # of all the rows since the first fit
    cautions: list[str]  # old and new
    is_typical: bool  # the batch is like all the rows so far in its drivers' values

    @classmethod
    def of(cls, arrival: Arrival, model: Model, findings: Findings) -> "Watched":
        draw, memory, baseline = arrival.draw, arrival.memory, findings.baseline_or(model.noise.rows)
        places = {column: place for place, column in enumerate(draw.columns.tolist())}
        sums = _judged(arrival, model, draw.batch, Watch(baseline.splits, places, memory.clustering)).cells
        assert sums is not None
        later = merge(memory.later, sums.scaled(arrival.row_weight * draw.n_rows / sums.plain[0, 0]))
        assert later is not None and findings.drivers is not None
        new, since = (cells.means(baseline.fitted.design_effects) for cells in (sums, later))
        share = later.plain[0, 0] / (later.plain[0, 0] + memory.origin.rows)
        leading = set(findings.drivers.columns[findings.drivers.importance > _LEADING].tolist())
        moved = leading.intersection(unlike_columns(baseline, since, baseline.fitted.shares, share))
        all_rows = (1 - share) * baseline.fitted.shares + share * since.shares
        found = [
            *drift_cautions(baseline, since, draw.schema, draw.table.column_name, "the rows since then"),
            *drift_cautions(baseline, new, draw.schema, draw.table.column_name, "the rows of one update"),
            *_unfollowed(arrival, model, sorted(moved)),
        ]
        cautions = _with_new(_still_true(arrival), found)
        return cls(later, cautions, leading.isdisjoint(unlike_columns(baseline, new, all_rows)))


def fits_worse(arrival: Arrival, updated: Model, old: Model) -> bool:
    """Whether the new rows fit worse than before, as when a step does not suit what is fixed on top of it."""
    some = arrival.draw.batch.take(evenly(len(arrival.draw.batch), _JUDGED_AGAIN))
    after, before = (_judged(arrival, model, some).figures()["crps"] for model in (updated, old))
    return not after <= (1 + _HARMLESS) * before  # NaN is worse too


def _judged(arrival: Arrival, model: Model, batch: Batch, watch: Watch | None = None) -> ScoreSums:
    places = np.searchsorted(arrival.draw.columns, model.columns)
    return Evaluation(model, places, 1.0, watch=watch).compute(normalised(batch))


def _unfollowed(arrival: Arrival, model: Model, moved: list[int]) -> Iterator[str]:
    draw, memory, again = arrival.draw, arrival.memory, "Fit again on all the rows."
    for code in draw.dropped_codes[len(memory.origin.codes) :]:
        where = draw.table.target if code.column == IN_Y else draw.table.column_name(code.column)
        yield (
            f"{code.value:.10g} in {where!r} was taken for a missing-value code: such rows are left out. "
            "Replace a code by NaN; if the value is real, fit again on all the rows."
        )
    if memory.fingerprint and memory.fingerprint.overlaps(arrival.row_hashes):
        yield (
            "Some rows were taken in twice: they count double, so the tests and ranges are too sure. Fit "
            "again, with each row once."
        )
    for column in moved:
        yield (
            f"The values of {draw.table.column_name(column)} have moved since the fit: the drivers and the "
            f"curves may describe only some of the rows. {again}"
        )
    passed = draw.batch.y != model.support.held(draw.batch.y)
    if passed.any() and isinstance(model.noise, Noise) and model.noise.changes_shape:
        yield (
            f"{draw.table.target} has passed a value that the fit took for its bound: the chances near and "
            f"beyond that may be wrong. {again}"
        )


def _still_true(arrival: Arrival) -> Sequence[str]:
    """The earlier cautions. Only more groups can end one."""
    cautions, clusters = arrival.memory.origin.cautions, arrival.memory.mean.sums.fisher.by_cluster
    if not (ways := arrival.memory.origin.grouped) or clusters is None:
        return cautions
    new = arrival.memory.clustering.sampling(arrival.draw.batch).cluster
    assert new is not None
    fewest = min(len(np.union1d(np.flatnonzero(clusters.sizes[k]), new[k])) for k in range(ways))
    return [
        caution for caution in cautions if fewest < FEW_GROUPS or not caution.startswith(FEW_GROUPS_OPENING)
    ]


def _with_new(old: Sequence[str], new: list[str]) -> list[str]:
    """The cautions with each new cause added once. The words before a colon name the cause."""
    cautions = list(old)
    for caution in new:
        cause = caution.partition(":")[0]
        is_spare = " where " in cause and len(cautions) >= _MOST_CAUTIONS
        if not (is_spare or any(earlier.partition(":")[0] == cause for earlier in cautions)):
            cautions.append(caution)
    return cautions
