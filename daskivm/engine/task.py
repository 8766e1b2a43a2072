"""What one task does: read its rows, pair them, check them, and hand them to a statistic in batches."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from daskivm.engine.allocator import reusing_memory
from daskivm.engine.audit import Audit
from daskivm.engine.blas import one_blas_thread
from daskivm.engine.layout import MIB, Span, TaskInput, pieces, require_length
from daskivm.engine.probe import probe_of
from daskivm.errors import InputError
from daskivm.kernels.batch import LEAST_WEIGHT, Batch, dense, gaps_in, is_sparse, surely_finite
from daskivm.kernels.codes import Code
from daskivm.kernels.joined import Joined
from daskivm.kernels.row_hash import Holdout, scramble
from daskivm.kernels.statistic import FLOAT_BYTES, Footprint, Range, Statistic, Sums, T
from daskivm.sources.cells.labels import label_keys
from daskivm.sources.table import GROUPINGS
from daskivm.sources.zarr_arrays.variable import Reading

_BATCH_ENTRIES = 2**20  # 8 MiB, so that a statistic's temporaries stay small beside a chunk
_BATCH_ROWS = (64, 2**16)  # enough to repay NumPy's overhead; few enough for arrays with a value a row


@dataclass(frozen=True, eq=False)
class Outcome(Sums, Generic[T]):
    value: T | None  # None if no row was in use
    audit: Audit


@dataclass(frozen=True)
class RowTask(Generic[T]):
    statistic: Statistic[T]
    footprint: Footprint
    width: int  # columns read beyond this many are there only to be checked
    check: bool
    support: tuple[float, float] | None
    holdout: Holdout | None
    mean_weight: float | None = None  # divides the weights; None if they are all alike
    codes: tuple[Code, ...] = ()  # their columns are places among those read
    keeps_gaps: bool = False  # in x
    probes: bool = False
    alone: bool = False  # no other task runs beside it, so BLAS may use its threads

    def __call__(self, span: Span, x: TaskInput | None, others: dict[str, TaskInput]) -> Outcome[T]:
        """The inputs hold the rows of `span`. X is streamed; the others are short enough to read whole."""
        reading, (start, stop) = Reading(), span
        whole = {role: _whole(source, span, reading) for role, source in others.items()}
        groups = [_groups(whole[role], start, whole.get("weight")) for role in GROUPINGS if role in whole]
        rows = Batch(
            x=np.empty((stop - start, 0)),
            y=whole.get("y", np.zeros(stop - start)),
            position=np.arange(start, stop),
            weight=_weights(whole["weight"], start) if "weight" in whole else None,
            group=np.column_stack(groups) if groups else None,
            factors=whole.get("factors"),
        )
        total: Outcome[T] = Outcome(None, Audit())
        with reusing_memory(), nullcontext() if self.alone else one_blas_thread():
            for batch in self._batches(rows, x, reading):
                if self.probes:
                    total += Outcome(None, Audit(probe=probe_of(batch)))
                if self.holdout and "in_use" not in whole:
                    batch = batch.where(self.holdout.keeps(batch))
                total += self._outcome(batch, whole.get("in_use"), start)
        return total + Outcome(None, Audit(absent_chunks=reading.absent))

    def _outcome(self, batch: Batch, in_use: np.ndarray | None, start: int) -> Outcome[T]:
        offered = len(batch)
        batch = batch if batch.weight is None else batch.where(batch.weight > 0)
        for code in self.codes:
            batch = batch.where(~code.marks(batch))
        batch, audit = self._checked(batch) if self.check else (batch, Audit())
        audit = replace(audit, dropped=offered - len(batch))
        if batch.weight is not None and len(batch):
            audit = replace(audit, weight=float(batch.weight.sum()), weight_range=Range.of(batch.weight))
            weight = np.maximum(batch.weight / self.mean_weight, LEAST_WEIGHT) if self.mean_weight else None
            batch = replace(batch, weight=weight)
        if in_use is not None:
            batch = batch.where(in_use[batch.position - start])
        usable = len(batch) and audit.outside_support is None
        value = self.statistic.compute(batch.with_columns(slice(self.width))) if usable else None
        return Outcome(value, replace(audit, used=len(batch)))

    def _batches(self, rows: Batch, x_input: TaskInput | None, reading: Reading) -> Iterator[Batch]:
        """`rows`, a few at a time, each with its x in float64."""
        n, width = len(rows), max(self.width, 1)
        batch_rows = self.footprint.batch_rows or int(np.clip(_BATCH_ENTRIES // width, *_BATCH_ROWS))
        fewest_rows = max(MIB, self.footprint.result_bytes) // (FLOAT_BYTES * width)
        buffer: np.ndarray = np.empty(0)
        done = 0
        for slab in pieces(x_input, reading, fewest_rows) if x_input else [rows.x]:
            height, stays_sparse = slab.shape[0], is_sparse(slab) and self.footprint.sparse_rows
            end = done + height
            require_length(max(end, n), n)
            step = -(-height // max(round(height / (stays_sparse or batch_rows)), 1)) or 1
            for first in range(0, height, step):
                x = slab[first : first + step]
                stays_narrow = self.footprint.any_type and x.dtype.kind in "fiub"
                if not (stays_sparse or (stays_narrow and isinstance(x, Joined))):
                    x = dense(x)
                if stays_sparse:
                    x = x.astype(float)
                elif x.dtype != float and not stays_narrow:
                    if self.footprint.keeps_rows or len(buffer) < len(x):
                        buffer = np.empty(x.shape)
                    buffer[: len(x)] = x
                    x = buffer[: len(x)]
                some = rows.take(slice(done + first, done + first + x.shape[0]))
                yield replace(some, x=x, y=some.y.astype(float))
            done = end
        require_length(done, n)

    def _checked(self, batch: Batch) -> tuple[Batch, Audit]:
        """The batch without the rows that hold NaN or infinity, and the count of its faults."""
        audit = Audit()
        checked = batch.x[:, :0] if self.keeps_gaps else batch.x
        if not (surely_finite(checked) and surely_finite(batch.y)):
            in_x, in_y = gaps_in(checked), ~np.isfinite(batch.y)
            audit = Audit(gaps_in_y=int(in_y.sum()), gaps_in_x=None if self.keeps_gaps else in_x.sum(axis=0))
            batch = batch.where((in_x.sum(axis=1) == 0) & ~in_y)
        if self.keeps_gaps and not surely_finite(batch.x):
            audit = replace(audit, kept_gaps=gaps_in(batch.x).sum(axis=0))
        x = dense(batch.x) if self.support and isinstance(batch.x, Joined) else batch.x
        if self.support and x.size:
            low, high = self.support
            if x.min() <= low or x.max() >= high:
                audit = replace(audit, outside_support=((x <= low) | (x >= high)).sum(axis=0))
        return batch, audit


def _weights(values: np.ndarray, start: int) -> np.ndarray:
    weight = values.astype(float)
    if len(bad := np.flatnonzero(~(weight >= 0) | np.isinf(weight))):
        raise InputError(
            f"Weights must be finite and not negative or missing, but sample_weight is {weight[bad[0]]:g} at "
            f"row {start + bad[0]:,} (counting from 0). Mend it; a weight of zero leaves a row out."
        )
    return weight


def _groups(labels: np.ndarray, start: int, weight: np.ndarray | None) -> np.ndarray:
    keys = label_keys(labels)
    if len(bad := np.flatnonzero(np.isnan(keys) & (weight is None or weight > 0))):
        raise InputError(
            f"The group label is missing at row {start + bad[0]:,} (counting from 0). Give every row a label "
            "in groups, or remove the rows that have none."
        )
    return scramble(keys.view(np.uint64))


def _whole(source: TaskInput, span: Span, reading: Reading) -> np.ndarray:
    values = np.concatenate(list(pieces(source, reading, 1)))
    require_length(len(values), span[1] - span[0])
    return values
