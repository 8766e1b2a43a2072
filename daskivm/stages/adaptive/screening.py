"""Wide data: fit on a working set of columns, check all the others against that fit, and repeat."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.engine.columns import NoteKernel, sweep
from daskivm.engine.passes import Passes
from daskivm.engine.sample import capacity, draw_sample
from daskivm.errors import DataWarning
from daskivm.kernels.block import Block
from daskivm.kernels.losses import Loss
from daskivm.kernels.screening import column_sums
from daskivm.model import Model
from daskivm.solvers.scoring import entry_cost
from daskivm.stages.adaptive.all_rows import linearise, portable_losses
from daskivm.stages.adaptive.estimate import MEAN, SPREAD, Estimate
from daskivm.stages.adaptive.in_memory import fit_sample
from daskivm.stages.adaptive.sample import Sample, Settings
from daskivm.stages.adaptive.stein import Weights
from daskivm.stages.limits import require_enough

WORKING_COLUMNS = 512  # data with no more columns than this is not screened
_NEWCOMERS = 200
_MOST_ROUNDS = 5
_MARGIN = 4.0  # above the entry cost, so that chance alone seldom buys another round


def screen(passes: Passes, settings: Settings) -> Estimate:
    """The fit on the sample of a working set that no other column improves."""
    settings = replace(settings, regressor=None, refine=True)
    chosen = _best(_first_look(passes, settings.seed), 2 * _NEWCOMERS)
    bar = entry_cost(passes.n_rows, passes.n_columns, 1) + _MARGIN
    for done in range(_MOST_ROUNDS):
        sample = Sample(passes, draw_sample(passes, settings.seed, chosen, capacity(WORKING_COLUMNS)), chosen)
        estimate = fit_sample(sample, settings)
        worth = _check(passes, estimate)
        missed = np.setdiff1d(np.flatnonzero(worth.max(axis=0) > bar), chosen)
        # The mean hides the spread from the first look, and pairs of columns can show what none does alone.
        if not len(missed) and (done or estimate.varies(SPREAD)):
            return estimate
        chosen = np.union1d(chosen[estimate.model().places_used], _best(worth, _NEWCOMERS))
    warnings.warn(
        f"After {_MOST_ROUNDS} rounds of screening, {len(missed):,} columns outside the working set still "
        "relate to the residuals. The indices may not be sparse; choose fewer features or combine them.",
        DataWarning,
        stacklevel=3,
    )
    return estimate


def _best(worth: np.ndarray, count: int) -> np.ndarray:
    """The leading columns by each row of `worth` in turn, so that no strong effect crowds out another."""
    turns = np.argsort(-worth.round(6), axis=1, kind="stable")[:, :count].T.ravel()
    return np.sort(turns[np.sort(np.unique(turns, return_index=True)[1])[:count]])


def _z_squared(
    passes: Passes, title: str, notes: NoteKernel, columns: np.ndarray, rows: Block | None
) -> np.ndarray:
    panels = sweep(passes, title, notes, columns, column_sums, rows)
    return np.concatenate([panel.z_values() for panel in panels], axis=2) ** 2


def _first_look(passes: Passes, seed: int) -> np.ndarray:
    """Each column's worth for the level of y, and for its distance from the median."""
    none = np.empty(0, dtype=int)
    y = draw_sample(passes, seed, none).y
    require_enough(passes, varies=np.ptp(y) > 0)
    centre = float(np.median(y))
    notes = partial(_response_notes, centre, Weights.for_mean(y - centre), Weights.for_spread(y - centre))
    return _z_squared(passes, "screen columns", notes, none, None).max(axis=0)


def _response_notes(centre: float, level: Weights, spread: Weights, block: Block) -> np.ndarray:
    return np.column_stack([level(block.y - centre), spread(block.y - centre)])


def _check(passes: Passes, estimate: Estimate) -> np.ndarray:
    """Each column's worth for the mean and for the spread: as part of an index, or as the start of one."""
    sample, model = estimate.sample, estimate.model()
    places, residual = model.places_used, estimate.standardised_residual
    weights = Weights.for_mean(residual), Weights.for_spread(residual)
    notes = partial(_residual_notes, model.only(places), portable_losses(estimate), *weights)
    rows = Block(sample.block.x[:, places], sample.block.y, sample.positions) if sample.complete else None
    linear, quadratic = _z_squared(passes, "check columns", notes, sample.scaling.columns[places], rows)
    spread_from = 2 + model.mean.n_indices
    return np.stack(
        [
            np.max([linear[0], quadratic[0], *linear[2:spread_from]], axis=0),
            np.max([linear[1], quadratic[1], *linear[spread_from:]], axis=0),
        ]
    )


def _residual_notes(
    model: Model, losses: dict[str, Loss], level: Weights, spread: Weights, block: Block
) -> np.ndarray:
    z, y, residual = model.standardised(block)
    points = linearise(model, losses, z, y, residual)
    residual = residual * np.exp(-points[SPREAD].values / 2)
    pulls = [points[role].terms.score[:, None] * points[role].slope for role in (MEAN, SPREAD)]
    return np.column_stack([level(residual), spread(residual), *pulls])
