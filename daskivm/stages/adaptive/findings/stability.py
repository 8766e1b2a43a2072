"""A sandwich describes one optimum. Where the model is only roughly true there can be many, far apart."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskivm.kernels.row_hash import Purpose, folds
from daskivm.model.findings import ReportedIndex
from daskivm.stages.adaptive.findings.uncertainty import report_index
from daskivm.stages.adaptive.indices.jumps import follow_jumps
from daskivm.stages.adaptive.indices.mean import fit_mean_index
from daskivm.stages.adaptive.indices.spread import fit_variance_indices
from daskivm.stages.adaptive.indices.state import MEAN, FitState, HeldOutFit, Role

_PART_ROWS = 12_000  # a fit to so many is quick, and shows a change of a tenth in a coefficient
_MOST_PARTS = 4
_MOST_TURNS = 3  # a link that turns more often is likely to have several optima
_TURN = 0.02  # of the link's range; a smaller rise or fall between two of its points is noise
_LINK_POINTS = 50
_LARGE_MOVE = 0.15  # of a standardised coefficient
_ERRORS = 5.0  # selection alone moves a coefficient by three or four


class Checked(NamedTuple):
    reported: ReportedIndex  # with errors that cover any moves
    moving: np.ndarray  # the table's terms whose coefficients moved, the furthest first


def checked_index(state: FitState, role: Role, values: np.ndarray) -> Checked:
    """One index in doubt is fitted afresh to parts of the sample, which should agree within their errors."""
    whole, sample = report_index(state, role, values), state.sample
    in_doubt = state.mean_in_doubt or state.corrected_spread or _zigzags(state, role)
    if not (
        in_doubt
        and state.settings.refine
        and whole.coefficients.shape[1] == state[role].function.n_indices == 1
    ):
        return Checked(whole, np.empty(0, dtype=int))
    count = max(len(sample) // _PART_ROWS, 2)
    part_of = folds(sample.units, count, state.settings.seed, Purpose.HALVES)
    parts = [np.flatnonzero(part_of == number) for number in range(min(count, _MOST_PARTS))]
    (coefficients, errors), moves = _dense(whole, sample.n_columns), np.zeros((2, sample.n_columns))
    for rows in (rows for rows in parts if len(rows) >= len(sample) / count / 2):
        if (index := _refitted(state, role, rows)) is None:
            continue
        other, other_errors = _dense(index, sample.n_columns)
        move = np.abs(
            other * np.where(np.sum(other * coefficients, axis=1, keepdims=True) < 0, -1, 1) - coefficients
        )
        expected = np.maximum(other_errors[1], errors[1] * np.sqrt(sample.n_rows / len(rows)))
        if np.any(move[1] > np.maximum(_ERRORS * expected, _LARGE_MOVE)):
            moves = np.maximum(moves, move)
    widened = np.minimum(np.hypot(errors, moves), 1)[:, whole.columns, None]
    moving = np.flatnonzero(moves[1] > _LARGE_MOVE)
    return Checked(
        replace(whole, errors=widened[0], standardised_errors=widened[1]),
        moving[np.argsort(-moves[1, moving])],
    )


def _dense(index: ReportedIndex, d: int) -> np.ndarray:
    """Shape (2, 2, d): the coefficients and their errors, each in the units of X and standardised."""
    full = np.zeros((4, d))
    full[:, index.columns] = np.hstack(
        [index.coefficients, index.standardised, index.errors, index.standardised_errors]
    ).T
    return full.reshape(2, 2, d)


def _refitted(state: FitState, role: Role, rows: np.ndarray) -> ReportedIndex | None:
    """The spread is fitted to the whole fit's residuals. None if these rows show no index."""
    part = FitState.blank(state.sample.part(rows), replace(state.settings, n_indices=1, design=None))
    if not len(part.sample.varying):
        return None
    if role is MEAN:
        part = fit_mean_index(part)
    else:
        mean = HeldOutFit(state.functions().mean, state.mean_values[rows], np.zeros(len(rows)))
        part = follow_jumps(fit_variance_indices(replace(part, flexible_mean=mean)))
    return report_index(part, role, part[role].fit.values) if part[role].varies else None


def _zigzags(state: FitState, role: Role) -> bool:
    function = state[role].function
    if function.n_indices != 1:
        return False
    levels = (np.arange(_LINK_POINTS) + 1 / 2) / _LINK_POINTS
    link = function.link(
        np.sort(function.index(state.sample.z), axis=0)[(levels * len(state.sample)).astype(int)]
    )
    steps = np.diff(link)
    rising = steps[np.abs(steps) > _TURN * np.ptp(link)] > 0
    return bool(np.count_nonzero(np.diff(rising)) > _MOST_TURNS)
