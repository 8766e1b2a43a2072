"""Wide data: fit on a working set of columns, check all the others against that fit, and repeat.

This is iterative sure independence screening, with a linear and a quadratic statistic for each column.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.engine.columns import Factors
from daskivm.engine.passes import Passes
from daskivm.engine.sample import capacity, draw_sample
from daskivm.errors import DataWarning
from daskivm.kernels.batch import Batch
from daskivm.kernels.screening import ColumnScreen
from daskivm.solvers.selection import ranked, selection_penalty
from daskivm.stages.adaptive.residuals import Transform
from daskivm.stages.adaptive.row_sums import Snapshot
from daskivm.stages.adaptive.sample import Sample
from daskivm.stages.adaptive.state import FitState
from daskivm.stages.limits import require_enough

WORKING_COLUMNS = 512  # no more are screened: their sample still has 24,000 rows, and d x d work is quick
_NEWCOMERS = 200  # a round's; the first takes twice as many, and both leave room for the columns in use
_MOST_ROUNDS = 5  # each costs two passes, and a sparse index needs two rounds
_MARGIN = 4.0  # above the selection penalty, so that chance alone seldom buys another round


def screen(passes: Passes, seed: int, fit: Callable[[Sample], FitState]) -> FitState:
    """The `fit` to the sample of a working set that no other column improves."""
    chosen = _leading(_against_y(passes, seed), 2 * _NEWCOMERS)
    threshold = selection_penalty(passes.n_rows, passes.n_columns, 1) + _MARGIN
    for done in range(_MOST_ROUNDS):
        state = fit(Sample(passes, draw_sample(passes, seed, chosen, capacity(WORKING_COLUMNS)), chosen))
        statistics = _against_fit(passes, state)
        missed = np.setdiff1d(np.flatnonzero(statistics.max(axis=0) > threshold), chosen)
        # The mean hides the spread from the first look, and pairs of columns can show what none does alone.
        if not len(missed) and (done or state.spread.varies):
            return state
        chosen = np.union1d(chosen[state.functions().places_read], _leading(statistics, _NEWCOMERS))
    warnings.warn(
        f"After {_MOST_ROUNDS} rounds of screening, {len(missed):,} columns outside the working set still "
        "relate to the residuals. The indices may not be sparse; choose fewer features or combine them.",
        DataWarning,
        stacklevel=4,
    )
    return state


def _leading(statistics: np.ndarray, count: int) -> np.ndarray:
    """The best columns by each row of `statistics` in turn, so that no strong effect crowds out another."""
    turns = ranked(statistics)[:, :count].T.ravel()
    return np.sort(turns[np.sort(np.unique(turns, return_index=True)[1])[:count]])


def _chi_squared(passes: Passes, title: str, factors: Factors, every_row: Batch | None = None) -> np.ndarray:
    """Shape (2, q, d): each of q factors against each column, and against its square."""
    panels = passes.sweep(title, factors, ColumnScreen(), every_row)
    return np.concatenate([panel.z_values() for panel in panels], axis=2) ** 2


def _against_y(passes: Passes, seed: int) -> np.ndarray:
    """Shape (2, d): each column's statistic for the level of y, and for its distance from the median."""
    none = np.empty(0, dtype=int)
    y = draw_sample(passes, seed, none).y
    require_enough(passes, varies=np.ptp(y) > 0)
    centre = float(np.median(y))
    function = partial(_y_factors, centre, Transform.for_mean(y - centre), Transform.for_spread(y - centre))
    return _chi_squared(passes, "screen columns", Factors(function, columns=none)).max(axis=0)


def _y_factors(centre: float, level: Transform, spread: Transform, batch: Batch) -> np.ndarray:
    return np.column_stack([level(batch.y - centre), spread(batch.y - centre)])


def _against_fit(passes: Passes, state: FitState) -> np.ndarray:
    """Shape (2, d): for the mean and for the spread, as part of an index or as the start of one."""
    sample, snapshot, residual = state.sample, Snapshot.of(state), state.standardised_residual
    trimmed = replace(snapshot, functions=snapshot.functions.trimmed())
    function = partial(_fit_factors, trimmed, Transform.for_mean(residual), Transform.for_spread(residual))
    every_row = sample.as_drawn.with_columns(snapshot.functions.places_read) if sample.complete else None
    factors = Factors(function, columns=trimmed.functions.scaling.columns)
    linear, quadratic = _chi_squared(passes, "check columns", factors, every_row)
    in_mean, in_spread = np.split(linear[2:], [state.mean.function.n_indices])
    return np.stack(
        [
            np.max([linear[0], quadratic[0], *in_mean], axis=0),
            np.max([linear[1], quadratic[1], *in_spread], axis=0),
        ]
    )


def _fit_factors(snapshot: Snapshot, level: Transform, spread: Transform, batch: Batch) -> np.ndarray:
    at = snapshot.at(batch)
    residual = at.standardised_residual
    return np.column_stack([level(residual), spread(residual), at.mean.index_scores, at.spread.index_scores])
