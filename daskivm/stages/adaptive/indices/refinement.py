"""Refines the indices on the sample, by Fisher scoring with a choice of columns at each step."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskivm.kernels.losses import Loss
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.fisher import FisherSums, Linearisation
from daskivm.solvers.regression import MOST_STEPS
from daskivm.solvers.scoring import QuadraticModel
from daskivm.solvers.selection import diffuse_gain
from daskivm.stages.adaptive.indices.link import (
    AIC,
    CLEAR,
    ROUNDS_TO_CONVERGE,
    STEP_LENGTHS,
    Fit,
    advantage,
    from_straight_link,
    needs_more_knots,
    relinked,
)
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

# Gains and tolerances are chi-squareds, in which the sampling error is about one for each parameter.
_TOLERANCE = 1.0
ROUGH_TOLERANCE = 5.0  # a first fit is refined again under a better loss
_MOST_LAST_GAIN = 20  # tolerances; after a larger gain, two steps are too few to forecast the next
_FIRST_RATE = 0.1  # the share of its own gain that a first step is taken to leave
_DRIFT = 5e-3  # 1 - cos; a turn of 6 degrees takes the extreme rows off the link's range
_SPREAD_SETTLED = 20  # a smaller gain changes the mean's weights too little to matter


class Move(NamedTuple):
    point: Linearisation
    length: float
    gain: float


def improved(state: FitState, role: Role, start: Fit) -> Fit:
    """The fit from a start, under the loss that its own residuals call for."""
    sample, loss = state.sample_for(role), state.with_fit(role, start).loss(role)
    return polished(sample, loss, start) if state.settings.refine else relinked(sample, loss, start)


def polished(sample: Sample, loss: Loss, start: Fit) -> Fit:
    """The fit refined, and then set against a straight link and against a dense index."""
    fit = refined(sample, loss, start, ROUGH_TOLERANCE)[0]
    # Scoring cannot find columns that matter only together. Nor can it mend too large a coefficient on a
    # level, which parts the index in two ranges with a free link on each.
    line = from_straight_link(sample, loss, fit)
    if line and advantage(sample, loss, fit, line) < CLEAR:
        line = refined(sample, loss, line, ROUGH_TOLERANCE)[0]
        fit = line if advantage(sample, loss, fit, line) < AIC else fit
    point = Linearisation(fit.function, sample.z, loss)
    hint = (
        not (fit.dense or sample.draw.screened or sample.draw.background)
        and sample.candidates(fit.function, point.entry_scores()).diffuse
    )
    columns = sample.open_to(fit.function)
    if hint and calls_for_all(sample, fit.function, point.sums(columns), columns):
        return refined(sample, loss, replace(fit, dense=True), ROUGH_TOLERANCE)[0]
    return fit


def calls_for_all(sample: Sample, function: IndexFunction, sums: FisherSums, columns: np.ndarray) -> bool:
    """Whether those of the `columns` that the function lacks matter together."""
    statistic = QuadraticModel(function, sums, columns, sample.covariance).score_statistic()
    return diffuse_gain(statistic, (len(columns) - len(function.columns)) * function.n_indices) > CLEAR


def alternate(state: FitState) -> FitState:
    """Refines the spread and the mean in turn: each one's residuals or weights sharpen the other."""
    for _ in range(ROUNDS_TO_CONVERGE):
        fit, gain = refined(state.sample_for(SPREAD), state.spread_loss, state.spread.fit)
        state = state.with_fit(SPREAD, fit)
        if gain < _SPREAD_SETTLED:
            break
        state = state.with_fit(MEAN, refined(state.sample, state.mean_loss, state.mean.fit)[0])
    return state


def refined(sample: Sample, loss: Loss, fit: Fit, tolerance: float = _TOLERANCE) -> tuple[Fit, float]:
    """Step until what is left to gain is below `tolerance`. Also returns the whole gain."""
    point = Linearisation(fit.function, sample.z, loss)
    penalty = sample.selection_penalty(fit.function.n_indices)
    knots_laid_for, gained, last_gain = fit.function.directions_over(sample.places), 0.0, 0.0
    for _ in range(MOST_STEPS):
        active = point.function.columns
        if fit.dense:
            columns = sample.open_to(point.function)
        else:
            columns = sample.candidates(point.function, point.entry_scores()).columns
        model = QuadraticModel(point.function, point.sums(columns), columns, sample.covariance, fit.dense)
        moved, _, gain = line_search(point, model, penalty * point.inflation)
        if moved is point:
            break
        point, gained = moved, gained + gain
        fit = Fit(point.function, point.values, model.link_degrees, fit.dense)
        directions = fit.function.directions_over(sample.places)
        most_last_gain = tolerance * (_MOST_LAST_GAIN if np.array_equal(fit.function.columns, active) else 1)
        if has_turned(sample, knots_laid_for, directions) or needs_more_knots(sample, loss, fit):
            fit, knots_laid_for = relinked(sample, loss, fit, rounds=1), directions
            point = Linearisation(fit.function, sample.z, loss)
        elif _left_to_gain(gain, last_gain) < tolerance and gain < most_last_gain:
            break
        last_gain = gain
    return fit, gained


def has_turned(sample: Sample, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether 1 - cos is large, summed over whitened directions that span all the working columns."""
    return bool(len(after.T) - np.trace(before.T @ sample.covariance @ after) > _DRIFT)


def _left_to_gain(gain: float, last_gain: float) -> float:
    """Fisher scoring converges linearly, so two gains tell the next."""
    return gain * (min(gain / last_gain, 1.0) if last_gain > 0 else _FIRST_RATE)


def line_search(
    point: Linearisation,
    model: QuadraticModel,
    penalty: float | None,
    allowance: float = 0.0,
    reach: float = 1.0,
) -> Move:
    """The longest step that lowers (2 loss + theta' P theta) / dispersion + the charge for the columns.

    That criterion, at the point's rows, may rise by `allowance`. If no step passes, the result holds `point`.
    Lengths are shares of the `reach`, which is 1 for Fisher's whole step.
    """

    def criterion(at: Linearisation) -> float:
        theta = at.function.coefficients
        deviance = (2 * at.total + theta @ model.link_penalty @ theta) / model.dispersion
        return deviance + model.charge(at.function, penalty)

    for length in STEP_LENGTHS:
        if function := model.step(penalty, length * reach):
            moved = Linearisation(function, point.z, point.loss)
            gain = criterion(point) - criterion(moved)
            if gain > -allowance and point.loss.safe_share(moved.values - point.values) == 1:
                return Move(moved, length, gain)
    return Move(point, 0.0, 0.0)
