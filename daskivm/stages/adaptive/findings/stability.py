"""Checks an index's stability. A sandwich describes one optimum, and a rough model can have several."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskivm.kernels.row_hash import Purpose, folds
from daskivm.model.findings import ReportedIndex
from daskivm.solvers.selection import ranked
from daskivm.stages.adaptive.findings.uncertainty import report_index, rise_of
from daskivm.stages.adaptive.indices.jumps import follow_jumps
from daskivm.stages.adaptive.indices.mean import fit_mean_index
from daskivm.stages.adaptive.indices.spread import search_variance_indices
from daskivm.stages.adaptive.indices.state import MEAN, FitState, HeldOutFit, Role

_PART_ROWS = 4000  # a fit to so many is quick, and still shows a rival optimum
_LARGE_MOVE = 0.15  # of a standardised coefficient
_ERRORS = 5.0  # selection alone moves a coefficient by three or four


class Checked(NamedTuple):
    reported: ReportedIndex  # with errors that cover any moves
    moving: np.ndarray  # the table's columns whose coefficients moved, the furthest first


def checked_index(state: FitState, role: Role, values: np.ndarray) -> Checked:
    """An index in doubt is fitted afresh to two parts of the sample, which should agree with it."""
    whole, sample = report_index(state, role, rise_of(state.sample_for(role), values)), state.sample
    in_doubt = state.mean_in_doubt or state.corrected_spread
    if not (
        in_doubt
        and state.settings.refine
        and whole.coefficients.shape[1] == state[role].function.n_indices == 1
    ):
        return Checked(whole, np.empty(0, dtype=int))
    count = max(len(sample) // _PART_ROWS, 2)
    part_of = folds(sample.units, count, state.settings.seed, Purpose.HALVES)
    for rows in (np.flatnonzero(part_of == number) for number in range(2)):
        if len(rows) < len(sample) / count / 2 or (part := _refitted(state, role, rows)) is None:
            continue
        assert whole.by_column and part.by_column
        columns = np.union1d(whole.by_column.columns, part.by_column.columns)
        (own, errors), (other, part_errors) = (
            _at(index, columns)[1] for index in (whole.by_column, part.by_column)
        )
        move = _move(own, other)
        expected = np.maximum(part_errors, errors * np.sqrt(sample.n_rows / len(rows)))
        if np.any(move > np.maximum(_ERRORS * expected, _LARGE_MOVE)):
            wider = replace(_widened(whole, part), by_column=_widened(whole.by_column, part.by_column))
            return Checked(wider, columns[ranked(move)[: np.count_nonzero(move > _LARGE_MOVE)]])
    return Checked(whole, np.empty(0, dtype=int))


def _at(index: ReportedIndex, rows: np.ndarray) -> np.ndarray:
    """The coefficients and errors at k terms or columns, plain and standardised; shape (2, 2, k)."""
    fields = [index.coefficients, index.errors, index.standardised, index.standardised_errors]
    return ((rows[:, None] == index.columns) @ np.hstack(fields)).T.reshape(2, 2, -1)


def _move(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The gap in each entry between two unit vectors, whose sign means nothing."""
    return np.abs(own - (other if own @ other >= 0 else -other))


def _widened(whole: ReportedIndex, part: ReportedIndex) -> ReportedIndex:
    errors, standardised = (
        np.minimum(np.hypot(errors, _move(own, other)), 1)[:, None]
        for (own, errors), (other, _) in zip(_at(whole, whole.columns), _at(part, whole.columns), strict=True)
    )
    return replace(whole, errors=errors, standardised_errors=standardised)


def _refitted(state: FitState, role: Role, rows: np.ndarray) -> ReportedIndex | None:
    """The index of these rows, given the whole fit's effects and residuals; None if they show none."""
    part = FitState.blank(
        state.sample_for(role).part(rows), replace(state.settings, n_indices=1, design=None)
    )
    if not len(part.sample.varying):
        return None
    if role is MEAN:
        part = fit_mean_index(part)
    else:
        mean = HeldOutFit(state.functions().mean, state.mean_values[rows])
        part = follow_jumps(search_variance_indices(replace(part, flexible_mean=mean)))
    return (
        report_index(part, role, rise_of(part.sample_for(role), part[role].fit.values))
        if part[role].varies
        else None
    )
