"""Passes over a table: each reduces statistics over all rows. The first one also validates the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskivm.engine.audit import Audit
from daskivm.engine.checkpoint import Checkpoint
from daskivm.engine.columns import (
    NO_FACTORS,
    BackgroundProducts,
    Factors,
    RowFactors,
    WithBackground,
    WithFactors,
    panels,
    windows,
)
from daskivm.engine.executor import Executor, Plan
from daskivm.engine.graphs import Planner
from daskivm.engine.layout import Span
from daskivm.engine.ledger import Ledger
from daskivm.engine.probe import Probes, can_probe
from daskivm.engine.survey import Census, with_known_lengths
from daskivm.engine.task import Outcome, RowTask
from daskivm.errors import InputError, NoRows, warn_user
from daskivm.kernels.batch import Batch
from daskivm.kernels.codes import IN_Y, Code
from daskivm.kernels.statistic import Statistic, T, merge
from daskivm.kinds import ADDED_COLUMNS
from daskivm.model.background import Background
from daskivm.sources.table import Table
from daskivm.sources.zarr_arrays.stored import zeros_advice

_RUNS_IN_A_PART = 8  # more would each decode a whole chunk for a few of its rows


class Passes:
    """All that one fit does with its table. A row is in use if y is finite, and `columns` (None is all) too
    unless gaps are kept.
    """

    def __init__(
        self,
        table: Table,
        *,
        columns: np.ndarray | None = None,
        missing: str | None = None,
        support: tuple[float, float] | None = None,
        progress: bool = False,
        census: Census | None = None,
        checkpoint: Checkpoint | None = None,
        background: Background | None = None,
    ) -> None:
        """With a `census`, the table may be raw. Its `columns` are then sure only after the first pass."""
        guess = census and census.guessed()
        table = guess or (census.taken(Executor(progress, checkpoint=checkpoint)) if census else table)
        self._census = census if census and guess and guess.columns and "x" in census.table.frames else None
        in_memory = not any(isinstance(array, da.Array) for array in table.arrays.values())
        self.executor = Executor(progress, in_memory=in_memory, checkpoint=checkpoint)
        self.table = with_known_lengths(table, self.executor)
        self.n_columns, self.length = table.n_columns, common_length(self.table)
        self.columns = self._or_all(columns)
        self.background = background  # a statistic may ask for its columns too
        tallied = self._census.table.frames["x"].keys if self._census else []
        self._planner = Planner(self.table, self.executor, tallied)
        required = background.to_read(self.columns) if background else self.columns
        self._ledger = Ledger(self.table, required, missing, support)
        self._ledger.count_reading(slice(None), self.table.readings * self.length)
        self._keeps_gaps = missing == "keep"
        self._probes = Probes(self.n_columns) if can_probe(self.table) else None
        if missing in ("keep", "drop") and (zeros := zeros_advice(table.arrays.values())):
            warn_user(zeros)

    @property
    def n_rows(self) -> int:
        """The rows in use; an estimate before the first pass, if some may be dropped or held out."""
        return self._ledger.n_rows

    @property
    def n_dropped(self) -> int:
        return self._ledger.n_dropped

    @property
    def n_passes(self) -> int:
        """The most times that any chunk of X has been read."""
        return self._ledger.n_passes

    @property
    def mean_weight(self) -> float | None:
        """The mean weight of the rows in use, in the user's units; None without weights."""
        return self._ledger.given_weight

    @property
    def kept_gaps(self) -> np.ndarray:
        """The count of gaps in each column, under missing="keep"."""
        return self._ledger.kept_gaps

    @property
    def codes(self) -> list[Code]:
        """The missing-value codes whose rows are dropped."""
        return self._ledger.codes

    @property
    def holds_whole_rows(self) -> bool:
        """Whether a task can, and still decode each chunk once."""
        return len(panels(self._planner.layout)) == 1

    def leave_out(self, codes: list[Code], rows: int = 0) -> None:
        """Drop the rows that hold these codes from later passes. They are thought to number `rows`."""
        self._ledger.leave_out(codes, rows)

    def reduce(self, title: str, statistic: Statistic[T]) -> T:
        """The statistic of all rows in use, in one pass."""
        statistic = self._with_background(statistic)
        [outcome] = self._run(title, [statistic], [(0, self.length)])
        self._ledger.close_pass(outcome.audit, self._or_all(statistic.columns))
        [value] = _found([outcome.value])
        return value

    def reduce_part(self, title: str, statistic: Statistic[T], rows: int) -> T | None:
        """The statistic of about this many rows, in a few long runs from all over a validated table."""
        length = -(-rows // _RUNS_IN_A_PART)
        starts = (self.length * (2 * k + 1) // (2 * _RUNS_IN_A_PART) for k in range(_RUNS_IN_A_PART))
        runs = [(start - length // 2, start + length // 2) for start in starts]
        return self._run(title, [self._with_background(statistic)], runs)[0].value

    def reduce_given(self, title: str, statistics: Sequence[Statistic[T]], factors: RowFactors) -> list[T]:
        """Several statistics in one graph, over the rows for which an earlier pass found `factors`."""
        return _found([outcome.value for outcome in self._run(title, statistics, [factors.window], factors)])

    def sweep(
        self, title: str, factors: Factors, statistic: Statistic[T], every_row: Batch | None = None
    ) -> list[T]:
        """A statistic of the rows' `factors`, for each panel of columns from left to right.

        `every_row`, if the factors' columns are all in memory, saves reading them.
        """
        statistics = [statistic.on_panel(panel) for panel in panels(self._planner.layout)]
        if len(statistics) == 1:
            return [self.reduce(title, WithFactors(self._with_background(factors), statistic))]

        totals: list[T | None] = [None] * len(statistics)
        audit = Audit()
        for window in windows(self.length):
            found = self._factors_in(window, factors, every_row)
            audit += found.audit
            if found.value:
                outcomes = self._run(title, statistics, [window], RowFactors.of(found.value, window))
                totals = [
                    merge(total, outcome.value) for total, outcome in zip(totals, outcomes, strict=True)
                ]
                for outcome in outcomes:
                    audit += outcome.audit.of_columns()
        first_sight = not self._ledger.validated
        if every_row is None:
            self._ledger.close_pass(audit, self._or_all(None))
        if first_sight and len(audit.gappy_columns):  # each panel dropped only the rows with gaps of its own
            return self.sweep(title, factors, statistic)
        return _found(totals)

    def plan(
        self,
        title: str,
        statistics: Sequence[Statistic[T]],
        runs: Sequence[Span] = (),
        factors: RowFactors | None = None,
    ) -> Plan:
        """The graph of a pass, built and not run."""
        ledger, tasks = self._ledger, []
        # Factors come with the rows in use, so only the first sight of their columns needs a check.
        check = not ledger.validated or (
            factors is None and bool(ledger.n_dropped or len(ledger.gappy_columns))
        )
        for statistic in statistics:
            width, read = len(self._or_all(statistic.columns)), self._columns_read(statistic, factors)
            task = RowTask(
                statistic,
                statistic.footprint(width),
                width,
                check,
                ledger.support_to_check,
                self.table.holdout,
                ledger.mean_weight,
                () if factors else tuple(code.among(read) for code in ledger.codes),
                self._keeps_gaps,
                self._probes is not None,
            )
            tasks.append((task, read))
        return self._planner.plan(title, tasks, runs or [(0, self.length)], factors)

    def _run(
        self,
        title: str,
        statistics: Sequence[Statistic[T]],
        runs: Sequence[Span],
        factors: RowFactors | None = None,
    ) -> list[Outcome[T]]:
        """Every graph runs here, so no reading goes uncounted."""
        plan = partial(self.plan, title, statistics, runs, factors)
        outcomes = self._with_census(title, plan) or self.executor.run(title, plan)
        rows = sum(stop - start for start, stop in runs)
        layout, placed = self._planner.layout, []
        for statistic, outcome in zip(statistics, outcomes, strict=True):
            columns = self._columns_read(statistic, factors)
            decoded = np.isin(layout.chunk_of_column, layout.chunk_of_column[columns])
            self._ledger.count_reading(decoded, layout.rereads(columns) * rows)
            if self._probes and outcome.audit.probe is not None:
                self._probes.compare(tuple(runs), columns, outcome.audit.probe, only_x=factors is not None)
                outcome = replace(outcome, audit=replace(outcome.audit, probe=None))
            placed.append(replace(outcome, audit=outcome.audit.over_table(columns, self.n_columns)))
        self._ledger.warn_of_absent_chunks(sum((outcome.audit for outcome in placed), Audit()))
        return placed

    def _with_census(self, title: str, plan: Callable[[], Plan]) -> list[Outcome[Any]]:
        """The plan's outcomes; none if there is no census to take, or if it overturns the guessed kinds."""
        census, guess, self._census = self._census, self.table, None
        if census is None:
            return []
        *outcomes, found = self.executor.run(title, lambda: census.riding_on(plan()))
        self.table = census.checked(guess, found, self.executor)
        self._ledger.count_reading(slice(None), (self.table.readings - guess.readings) * self.length)
        self._planner = Planner(self.table, self.executor)
        if self.table.kinds == guess.kinds:
            return outcomes
        self._ledger.count_reading(slice(None), self.length)
        return []

    def _with_background(self, statistic: Statistic[T]) -> Statistic[T]:
        """If no task can hold whole rows, the background's columns are first summed up, panel by panel."""
        wrapped, background = WithBackground.where_needed(statistic, self.background), self.background
        if (
            wrapped is statistic
            or background is None
            or background.held_out is not None
            or self.holds_whole_rows
        ):
            return wrapped
        products = np.zeros((self.length, len(ADDED_COLUMNS)))
        for batches in self.sweep("many small effects", NO_FACTORS, BackgroundProducts(background)):
            for batch in batches:
                products[batch.position] += batch.factors
        self.background = replace(background, held_out=background.added_values(products))
        return WithBackground.where_needed(statistic, self.background)

    def _factors_in(self, window: Span, factors: Factors, every_row: Batch | None) -> Outcome[list[Batch]]:
        if every_row is None:
            return self._run("weigh rows", [self._with_background(factors)], [window])[0]
        inside = every_row.where((every_row.position >= window[0]) & (every_row.position < window[1]))
        return Outcome(factors.compute(inside) if len(inside) else None, Audit())

    def _columns_read(self, statistic: Statistic[T], factors: RowFactors | None) -> np.ndarray:
        """The statistic's columns, then those that decide whether a row is dropped."""
        columns = self._or_all(statistic.columns)
        if factors is not None:
            return columns
        coded = np.array([code.column for code in self.codes if code.column != IN_Y], dtype=int)
        return np.concatenate([columns, np.setdiff1d(np.union1d(self._ledger.gappy_columns, coded), columns)])

    def _or_all(self, columns: np.ndarray | None) -> np.ndarray:
        return np.arange(self.n_columns) if columns is None else np.asarray(columns, dtype=int)


def common_length(table: Table) -> int:
    length = int(table.x.shape[0])
    for role, array in table.arrays.items():
        if array.shape[0] != length:
            blocks = {f"x{start}": f"its {table.column_label(start)}" for start in table.blocks}
            name = ({"y": table.target, "weight": "sample_weight"} | blocks).get(role, role)
            raise InputError(f"X has {length} rows but {name} has {array.shape[0]}; they must match.")
    if length == 0:
        raise NoRows("The data has no rows (0 samples).")
    return length


def _found(values: list[T | None]) -> list[T]:
    """The ledger has refused a table with no row in use, so every statistic has a value."""
    present = [value for value in values if value is not None]
    assert len(present) == len(values)
    return present
