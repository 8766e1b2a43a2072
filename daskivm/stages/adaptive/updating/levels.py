"""Updates each level's effects by Bayes's rule, from its last estimate and error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.robust import TINY_DEVIATION, TINY_VARIANCE
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.kernels.statistic import Statistic
from daskivm.model.functions import Functions
from daskivm.model.levels import LevelEffects, with_effects
from daskivm.model.predictor import Calibration, Model
from daskivm.solvers.level_effects import level_sums
from daskivm.stages.adaptive.all_rows.levels import LevelTotals
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import FitState
from daskivm.stages.adaptive.sample.rows import Sample
from daskivm.stages.adaptive.updating.arrival import Arrival

_Response = Callable[[list[LevelEffects]], np.ndarray]  # of the predictions at the sample, to other effects


@dataclass(frozen=True, eq=False)
class _LevelSums(Statistic[LevelTotals]):
    """The `level_sums` of the model's residuals, each held within `cutoff` deviations."""

    snapshot: Snapshot
    link: Calibration
    cutoff: float
    seed: int

    def compute(self, batch: Batch) -> LevelTotals:
        at = self.snapshot.at(batch)
        std = np.exp(self.snapshot.log_variance(batch, at.rows, at.mean_values, self.link) / 2)
        held = np.clip(at.residual / std, -self.cutoff, self.cutoff) * std
        weight = weighted(np.ones(len(batch)), batch.weight)
        fold = folds(batch.position, FOLDS, self.seed, Purpose.CROSS_FIT)
        factors = at.rows.x[:, self.snapshot.functions.scaling.factor_places].T.astype(int)
        return LevelTotals([level_sums(codes, fold, weight, std**-2, held) for codes in factors])


def with_new_effects(arrival: Arrival, state: FitState, old: Model) -> Functions:
    """The functions after one pass, with the effects without each fold too, for the steps that follow."""
    sample, origin, snapshot = state.sample, arrival.memory.origin, Snapshot.of(state)
    functions, correction, link = snapshot.functions, snapshot.functions.spread_correction, old.calibration
    by_level = _LevelSums(snapshot, link, origin.cutoff, origin.seed, columns=functions.columns)
    totals = arrival.reduce("sum by level", by_level).by_factor
    std = np.exp(snapshot.log_variance(sample.batch, sample.rows, state.mean_values, link) / 2)
    u = np.clip(state.residual / std, -origin.cutoff, origin.cutoff)
    # A user's regressor reads the levels themselves, and learns no more.
    is_own_mean = state.settings.regressor is None
    in_mean = functions.mean.columns if is_own_mean else ()
    in_spread = [*functions.spread_index.columns, *(correction.stack.columns if correction else ())]
    of_mean, of_spread, mean_weight = [], [], arrival.memory.weight / arrival.memory.rows
    by_factor = zip(sample.factors, totals, functions.mean_levels, functions.spread_levels, strict=True)
    for place, sums, mean, spread in by_factor:
        by_fold = sums.at(np.arange(len(mean.effects)))[:, :-1].reshape(-1, 4, FOLDS).transpose(1, 2, 0)
        by_fold[:, :, -1] = 0  # the pooled levels count as the typical one
        whole = by_fold.sum(axis=1, keepdims=True)
        n, w, wr, wr2 = arrival.row_weight * np.hstack([whole - by_fold, whole])
        old_rows = mean_weight * old.functions.schema.factors[mean.feature].rows
        # The mean's effect has a normal prior. If it is not in use, the residuals still hold all of it.
        prior_rows = _rows_worth(mean, old_rows)
        target = wr / np.where(w > 0, w, 1) - (0 if place in in_mean else mean.effects)
        step = n / (prior_rows + n) * target
        of_mean.append(_Move(place, place in in_mean, mean, step, n[-1] / prior_rows))
        # The variance's factor has an inverse gamma prior. Under heavy tails, a square tells less than a row.
        rss = wr2 + w * step**2 - 2 * step * wr + n / (prior_rows + n) if place in in_mean else wr2
        rss = np.maximum(rss, 0) * (1 if place in in_spread else np.exp(-spread.effects))
        prior_rows = _rows_worth(spread, old_rows) * max(origin.square_noise / 2, 1)
        step = np.log((prior_rows + rss) / (prior_rows + n))
        of_spread.append(_Move(place, place in in_spread, spread, step, n[-1] / prior_rows))

    def shift(levels: list[LevelEffects]) -> np.ndarray:
        rows = with_effects(sample.rows, functions.scaling.columns, levels)
        return (functions.mean.held_out(rows, state.fold_units) - state.mean_values) / std

    def rise(levels: list[LevelEffects]) -> np.ndarray:
        tried = replace(snapshot, functions=replace(functions, spread_levels=levels))
        return np.exp(tried.log_variance(sample.batch, sample.rows, state.mean_values, link)) / std**2 - 1

    def taken(moves: list[_Move], residual: np.ndarray, response: _Response) -> list[LevelEffects]:
        lengths = _lengths(sample, moves, residual, response)
        return [move.taken(length, sample, origin.seed) for move, length in zip(moves, lengths, strict=True)]

    mean_levels = taken(of_mean, u, shift) if is_own_mean else functions.mean_levels
    spread_levels = taken(of_spread, u**2 - 1, rise)
    return replace(functions, mean_levels=mean_levels, spread_levels=spread_levels)


def _rows_worth(levels: LevelEffects, rows: np.ndarray) -> np.ndarray:
    """Each effect's precision, counted in its level's own rows: those that it has had, and its prior's.

    The errors are the mixed model's, whose residuals may be far larger than those of the whole model.
    """
    precision, rows = levels.errors**-2, np.pad(rows, (0, len(levels.errors) - len(rows)))
    of_rows = np.maximum(precision - precision[-1], TINY_VARIANCE)
    return precision * (rows + 1) / (of_rows + of_rows.sum() / rows.sum())  # one typical row, for a new level


class _Move(NamedTuple):
    """One category's move, from its `old` effects to their posterior."""

    place: int
    in_use: bool
    old: LevelEffects
    step: np.ndarray  # (folds + 1, L + 1): without each fold, then with all
    growth: np.ndarray  # (L + 1,): the new rows' information over the prior's

    def made(self, length: float) -> LevelEffects:
        return replace(self.old, effects=self.old.effects + length * self.step[-1])

    def taken(self, length: float, sample: Sample, seed: int) -> LevelEffects:
        by_fold = self.old.effects + length * self.step[:-1]
        errors = self.old.errors / np.sqrt(1 + self.growth)
        new = replace(self.made(length), errors=errors, by_fold=by_fold, seed=seed)
        if self.in_use:
            return new
        # It may yet enter an index, as a column of unit deviation.
        shares = np.append(sample.factors[self.place].rows, 0)
        centre = float(np.average(new.effects, weights=shares))
        deviation = np.sqrt(np.average((new.effects - centre) ** 2, weights=shares))
        return replace(new, centre=centre, scale=float(deviation) if deviation > TINY_DEVIATION else 1.0)


def _lengths(sample: Sample, moves: list[_Move], residual: np.ndarray, response: _Response) -> np.ndarray:
    """The share t of each move that minimises |residual - J t|^2 + |(J / sqrt(growth)) t|^2.

    J holds the `response` to each move. Bayes's rule took an effect for a plain shift, but categories may
    overlap, and terms and trees may magnify an effect or reverse it. The second term is the old rows' loss.
    """
    lengths = np.ones(len(moves))
    if used := [k for k, move in enumerate(moves) if move.in_use]:
        new = np.array([response(list(map(_Move.made, moves, np.eye(len(moves))[k]))) for k in used])
        growth = np.array([moves[k].growth[sample.level_codes(moves[k].place)] for k in used])
        old = new / np.sqrt(np.where(growth > 0, growth, np.inf))
        target = np.append(residual, np.zeros(len(residual)))
        lengths[used] = lsq_linear(np.hstack([new, old]).T, target, (0, 1), "bvls").x
        # J is a secant. Where a link or a tree levels off, a small share may do as much as the whole.
        left = residual - response(list(map(_Move.made, moves, lengths)))
        if left @ left > residual @ residual:
            lengths[used] = 0
    return lengths
