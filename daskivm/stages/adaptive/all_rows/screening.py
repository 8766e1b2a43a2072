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
from daskivm.engine.sample import draw_sample
from daskivm.errors import DataWarning
from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.clusters import Clustering, systematic_resample
from daskivm.kernels.residuals import Transform
from daskivm.kernels.screening import ColumnScreen, ColumnSums
from daskivm.solvers.selection import selection_penalty
from daskivm.stages.adaptive.all_rows.drawing import without_codes_in_y
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import FitState, Role
from daskivm.stages.adaptive.sample.working_set import WORKING_COLUMNS, WorkingSet, leading
from daskivm.stages.limits import require_enough

_NEWCOMERS = 200  # a round's; the first takes twice as many, and both leave room for the columns in use
_MOST_ROUNDS = 5  # each costs two passes, and a sparse index needs two rounds
_MARGIN = 4.0  # above the selection penalty, so that chance alone seldom buys another round
_FEW_ENTRIES = 1000  # over so few, the sum of an unbounded score is far from normal
_EFFECT_QUANTILE = 0.9  # of the columns' design effects; it is taken for all


def screen(passes: Passes, seed: int, fit: Callable[[WorkingSet], FitState]) -> FitState:
    """The `fit` to a working set that no other column improves."""
    wanted, entries = _first_choice(passes, seed)
    not_numbers = np.array(list(passes.table.columns), dtype=int)  # a sweep cannot judge these
    for done in range(_MOST_ROUNDS):
        chosen = WorkingSet.of(np.append(not_numbers, wanted), entries, passes.n_rows)
        state = fit(chosen)
        statistics, functions = _against_fit(passes, state), state.functions()
        threshold = (selection_penalty(passes.n_rows, passes.n_columns, 1) + _MARGIN) * _design_effects(state)
        missed = np.setdiff1d(np.flatnonzero((statistics > threshold).any(axis=0)), chosen.columns)
        # The mean hides the spread from the first look, and pairs of columns can show what none does alone.
        if not len(missed) and (done or state.spread.varies):
            return state
        wanted = np.append(functions.columns_at(functions.places_read), leading(statistics, _NEWCOMERS))
    warnings.warn(
        f"After {_MOST_ROUNDS} rounds of screening, {len(missed):,} columns outside the working set still "
        "relate to the residuals. The indices may not be sparse; choose fewer features or combine them.",
        DataWarning,
        stacklevel=4,
    )
    return state


def _design_effects(state: FitState) -> np.ndarray:
    """Shape (2, 1), a role each. A sweep cannot sum by cluster, so the working columns stand for all."""
    sample, residual = state.sample, state.standardised_residual
    scores = (sample.sampling.weigh(state.transform(role, residual)(residual)) for role in Role)
    on_sample = np.array([[np.quantile(state.plain.design_effects(w), _EFFECT_QUANTILE)] for w in scores])
    return sample.on_all_rows(on_sample)


def _entries(panels: list[ColumnSums]) -> np.ndarray | None:
    counts = [panel.entries for panel in panels if panel.entries is not None]
    return np.concatenate(counts) if len(counts) == len(panels) else None


def _chi_squared(panels: list[ColumnSums]) -> np.ndarray:
    """Shape (2, q, d): each of q factors against each column, and against its square."""
    return np.concatenate([panel.z_values() for panel in panels], axis=2) ** 2


def _first_choice(passes: Passes, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The best columns for y's level and for its distance from the median, then those that a code may mask.

    Also the counts of entries, if X is sparse.
    """
    none = np.empty(0, dtype=int)
    batch = without_codes_in_y(passes, draw_sample(passes, seed, none).batch)
    y = batch.y[systematic_resample(batch)]
    require_enough(passes, varies=np.ptp(y) > 0)
    centre = float(np.median(y))
    function = partial(_y_factors, centre, Transform.for_mean(y - centre), Transform.for_spread(y - centre))
    panels = passes.sweep("screen columns", Factors(function, columns=none), ColumnScreen())
    masked = np.flatnonzero(np.concatenate([panel.far_lumps() for panel in panels]))
    best = leading(_chi_squared(panels).max(axis=0), 2 * _NEWCOMERS)
    return np.append(best, masked[: WORKING_COLUMNS - len(best)]), _entries(panels)


def _y_factors(centre: float, level: Transform, spread: Transform, batch: Batch) -> np.ndarray:
    return weighted(np.column_stack([level(batch.y - centre), spread(batch.y - centre)]), batch.weight)


def _against_fit(passes: Passes, state: FitState) -> np.ndarray:
    """Shape (2, d): for the mean and for the spread, as part of an index or as the start of one."""
    sample, snapshot, residual = state.sample, Snapshot.of(state), state.standardised_residual
    read = snapshot.functions.places_read
    trimmed = replace(snapshot.over(read), clustering=Clustering())
    level, spread = (state.transform(role, residual) for role in Role)
    function = partial(_fit_factors, trimmed, level, spread)
    columns = trimmed.functions.columns
    every_row = (
        sample.draw.batch.with_columns(np.searchsorted(sample.draw.columns, columns))
        if sample.draw.complete
        else None
    )
    factors = Factors(function, columns=columns)
    panels = passes.sweep("check columns", factors, ColumnScreen(), every_row)
    linear, quadratic = _chi_squared(panels)
    if (entries := _entries(panels)) is not None:
        linear[2:, entries < _FEW_ENTRIES] = 0
    in_mean, in_spread = np.split(linear[2:], [state.mean.function.n_indices])
    return np.stack(
        [
            np.max([linear[0], quadratic[0], *in_mean], axis=0),
            np.max([linear[1], quadratic[1], *in_spread], axis=0),
        ]
    )


def _fit_factors(snapshot: Snapshot, level: Transform, spread: Transform, batch: Batch) -> np.ndarray:
    at = snapshot.at(batch, snapshot.functions.rows(batch.x, batch.position))
    residual = at.standardised_residual
    marginal = weighted(np.column_stack([level(residual), spread(residual)]), batch.weight)
    return np.column_stack([marginal, at.mean.index_scores, at.spread.index_scores])
