"""Wide data: fit on a working set of columns, check all the others against that fit, and repeat.

This is iterative sure independence screening, with a linear and a quadratic statistic for each column. Where
faint columns matter together, they join the working set as the scores of a `Background`.
"""

import warnings
from collections.abc import Callable

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.engine.sample import capacity
from daskivm.errors import DataWarning
from daskivm.stages.adaptive.all_rows.background import Blocks
from daskivm.stages.adaptive.all_rows.looks import Look
from daskivm.stages.adaptive.all_rows.sweeps import NO_COLUMNS, Sweeps
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Role, Settings
from daskivm.stages.adaptive.sample.working_set import WorkingSet, leading

_NEWCOMERS = 200  # a round's; the first takes twice as many, and both leave room for the columns in use
_MOST_ROUNDS = 5  # each costs two passes, and a sparse index needs two rounds
_FEW_COLUMNS = 50  # the names of so few are worth more than what a ridge on them gains
# A dense index loses about d / 2n in log-likelihood a row. The more columns, the less their names are worth.
_ROWS_A_SQUARED_COLUMN = 1 / 4
_MANY = 20  # columns in an index; so many may be only the tip of a dense one, as among dependent rows


def screen(passes: Passes, settings: Settings, fit: Callable[[WorkingSet], FitState]) -> FitState:
    """The `fit` to a working set that no other column improves."""
    sweeps = Sweeps(passes, settings)
    blocks = Blocks(passes, sweeps, settings)
    wanted, done, missed = _first_choice(sweeps, blocks), 0, NO_COLUMNS
    while done < _MOST_ROUNDS:  # a block comes or goes at most once, and does not count as a round
        chosen = WorkingSet.of(np.append(sweeps.not_numbers, wanted), sweeps.sums.entries, passes.n_rows)
        if passes.background:  # it leaves few columns to work on, so there is room for more rows
            chosen = chosen._replace(most_rows=capacity(len(chosen.columns)))
        state = fit(chosen)
        functions = state.functions()
        read = functions.columns_at(np.setdiff1d(functions.places_read, functions.scaling.widening_places))
        in_use = np.intersect1d(read, chosen.columns)
        if passes.background and len(in_use) == len(read):  # named columns tell all that the blocks did
            passes.background, wanted = None, np.append(in_use, _best(sweeps.against_y, _NEWCOMERS))
            continue
        if not len(chosen.columns):  # the blocks' own passes have checked the columns against this fit
            return state
        looks = sweeps.against_fit(state)
        role = next((role for role in Role if blocks.is_called_for(role, looks[role])), None)
        is_repeat = done and not len(missed)  # a second try at the same test would only add false alarms
        if role and not is_repeat and (found := blocks.added(role, looks[role], state)):
            wanted = np.concatenate([in_use, found.named, _best(found.looks, _NEWCOMERS)])
            continue
        threshold = sweeps.penalty * _design_effects(state)
        missed = np.setdiff1d(np.flatnonzero((_statistics(looks) > threshold).any(axis=0)), chosen.columns)
        # The mean hides the spread from the first look, and pairs of columns can show what none does alone.
        if not len(missed) and (done or state.spread.varies or passes.background):
            return state
        wanted, done = np.append(in_use, _best(looks, _NEWCOMERS)), done + 1
    warnings.warn(
        f"After {_MOST_ROUNDS} rounds of screening, columns outside the working set still relate to the "
        "residuals. The indices may not be sparse; choose fewer features or combine them.",
        DataWarning,
        stacklevel=4,
    )
    return state


def calls_for_blocks(state: FitState) -> bool:
    """Whether a table that is narrow enough to fit whole should be screened all the same.

    With few rows for its columns, a sparse index misses a dense background, and a dense index overfits it.
    """
    sample = state.sample
    d = sample.draw.table.n_columns
    is_wide = d > _FEW_COLUMNS and sample.n_rows < _ROWS_A_SQUARED_COLUMN * d**2
    if not (is_wide and state.settings.takes_background):
        return False
    if any(state[role].fit.dense or len(state[role].function.columns) >= _MANY for role in Role):
        return True
    residual = state.standardised_residual
    look = Look.of_sample(sample, state.fold, state.transform(MEAN, residual)(residual))
    return look.is_diffuse(sample.selection_penalty(1))


def _first_choice(sweeps: Sweeps, blocks: Blocks) -> np.ndarray:
    """The best columns for y's level and for its distance from the median, then those that a code may mask.

    Where faint columns matter together, the blocks come first. Then there may be none left to work on.
    """
    looks, masked = sweeps.against_y, np.flatnonzero(sweeps.sums.far_lumps())
    best = _best(looks, 2 * _NEWCOMERS)
    if blocks.is_called_for(MEAN, looks[MEAN]) and (found := blocks.added(MEAN, looks[MEAN])):
        standing_out = [look.standing_out(sweeps.penalty) for look in found.looks.values()]
        if not len(np.concatenate([found.named, sweeps.not_numbers, masked, *standing_out])):
            return NO_COLUMNS
        best = np.append(found.named, _best(found.looks, _NEWCOMERS))
    return np.append(best, masked[: _NEWCOMERS // 2])


def _statistics(looks: dict[Role, Look]) -> np.ndarray:
    return np.array([looks[role].statistics for role in Role])


def _best(looks: dict[Role, Look], count: int) -> np.ndarray:
    return leading(_statistics(looks), count)


def _design_effects(state: FitState) -> np.ndarray:
    """Each role's design effect, (2, 1). A sweep has no clusters, so the working columns stand for all."""
    sample, residual = state.sample, state.standardised_residual
    scores = (sample.sampling.weigh(state.transform(role, residual)(residual)) for role in Role)
    on_sample = np.array([[state.plain.typical_design_effect(w)] for w in scores])
    return sample.on_all_rows(on_sample)
