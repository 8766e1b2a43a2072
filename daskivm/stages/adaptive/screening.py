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
from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.clusters import Clustering, systematic_resample
from daskivm.kernels.screening import ColumnScreen, ColumnSums
from daskivm.solvers.selection import ranked, selection_penalty
from daskivm.stages.adaptive.residuals import Transform
from daskivm.stages.adaptive.row_sums import Snapshot
from daskivm.stages.adaptive.sample import without_codes_in_y
from daskivm.stages.adaptive.state import FitState, Role
from daskivm.stages.limits import require_enough

WORKING_COLUMNS = 512  # no more are screened: their sample still has 24,000 rows, and d x d work is quick
_NEWCOMERS = 200  # a round's; the first takes twice as many, and both leave room for the columns in use
_MOST_ROUNDS = 5  # each costs two passes, and a sparse index needs two rounds
_MARGIN = 4.0  # above the selection penalty, so that chance alone seldom buys another round
_MOST_COLUMNS = 0.9  # the quantile of the columns' design effects that is taken for all
_CHANCE_EFFECT = 2.0  # a larger design effect is real, and grows with the rows in a cluster


def screen(passes: Passes, seed: int, fit: Callable[[np.ndarray, int], FitState]) -> FitState:
    """The fit to a working set that no other column improves. `fit` takes its columns and a count of rows."""
    chosen = np.union1d(_first_choice(passes, seed), _not_numbers(passes))
    for done in range(_MOST_ROUNDS):
        state = fit(chosen, capacity(WORKING_COLUMNS))
        statistics = _against_fit(passes, state)
        threshold = (selection_penalty(passes.n_rows, passes.n_columns, 1) + _MARGIN) * _design_effects(state)
        missed = np.setdiff1d(np.flatnonzero((statistics > threshold).any(axis=0)), chosen)
        # The mean hides the spread from the first look, and pairs of columns can show what none does alone.
        if not len(missed) and (done or state.spread.varies):
            return state
        functions = state.functions()
        kept = np.union1d(functions.columns_at(functions.places_read), _not_numbers(passes))
        chosen = np.union1d(kept, _leading(statistics, _NEWCOMERS))
    warnings.warn(
        f"After {_MOST_ROUNDS} rounds of screening, {len(missed):,} columns outside the working set still "
        "relate to the residuals. The indices may not be sparse; choose fewer features or combine them.",
        DataWarning,
        stacklevel=4,
    )
    return state


def _not_numbers(passes: Passes) -> np.ndarray:
    """A sweep cannot judge these, so they always take part."""
    return np.array(list(passes.table.columns), dtype=int)


def _design_effects(state: FitState) -> np.ndarray:
    """Shape (2, 1), a role each. A sweep cannot sum by cluster, so the working columns stand for all."""
    sample, residual = state.sample, state.standardised_residual
    scores = (sample.sampling.weigh(state.transform(role, residual)(residual)) for role in Role)
    on_sample = np.array([[np.quantile(state.stein.design_effects(w), _MOST_COLUMNS)] for w in scores])
    return np.where(on_sample > _CHANCE_EFFECT, on_sample * sample.n_rows / len(sample), on_sample)


def _leading(statistics: np.ndarray, count: int) -> np.ndarray:
    """The best columns by each row of `statistics` in turn, so that no strong effect crowds out another."""
    turns = ranked(statistics)[:, :count].T.ravel()
    return np.sort(turns[np.sort(np.unique(turns, return_index=True)[1])[:count]])


def _chi_squared(panels: list[ColumnSums]) -> np.ndarray:
    """Shape (2, q, d): each of q factors against each column, and against its square."""
    return np.concatenate([panel.z_values() for panel in panels], axis=2) ** 2


def _first_choice(passes: Passes, seed: int) -> np.ndarray:
    """The best columns for y's level and for its distance from the median, and those that a code may mask."""
    none = np.empty(0, dtype=int)
    batch = without_codes_in_y(passes, draw_sample(passes, seed, none))
    y = batch.y[systematic_resample(batch)]
    require_enough(passes, varies=np.ptp(y) > 0)
    centre = float(np.median(y))
    function = partial(_y_factors, centre, Transform.for_mean(y - centre), Transform.for_spread(y - centre))
    panels = passes.sweep("screen columns", Factors(function, columns=none), ColumnScreen())
    masked = np.flatnonzero(np.concatenate([panel.far_lumps() for panel in panels]))
    best = _leading(_chi_squared(panels).max(axis=0), 2 * _NEWCOMERS)
    return np.union1d(best, masked[: WORKING_COLUMNS - len(best)])


def _y_factors(centre: float, level: Transform, spread: Transform, batch: Batch) -> np.ndarray:
    return weighted(np.column_stack([level(batch.y - centre), spread(batch.y - centre)]), batch.weight)


def _against_fit(passes: Passes, state: FitState) -> np.ndarray:
    """Shape (2, d): for the mean and for the spread, as part of an index or as the start of one."""
    sample, snapshot, residual = state.sample, Snapshot.of(state), state.standardised_residual
    read = snapshot.functions.places_read
    trimmed = replace(snapshot, functions=snapshot.functions.over(read), clustering=Clustering())
    level, spread = (state.transform(role, residual) for role in Role)
    function = partial(_fit_factors, trimmed, level, spread)
    columns = trimmed.functions.columns
    every_row = (
        sample.as_drawn.with_columns(np.searchsorted(sample.columns, columns)) if sample.complete else None
    )
    factors = Factors(function, columns=columns)
    linear, quadratic = _chi_squared(passes.sweep("check columns", factors, ColumnScreen(), every_row))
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
    marginal = weighted(np.column_stack([level(residual), spread(residual)]), batch.weight)
    return np.column_stack([marginal, at.mean.index_scores, at.spread.index_scores])
