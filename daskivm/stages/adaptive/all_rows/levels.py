"""Every level's effects from all rows: sums by level of a fit's residuals, with its own effect put back."""

from dataclasses import dataclass, replace
from operator import add
from typing import NamedTuple

import numpy as np

from daskivm.kernels.keyed import KeyedSums
from daskivm.kernels.losses import Loss
from daskivm.kernels.robust import BOUND, TINY_DEVIATION, TINY_VARIANCE, outlier_threshold, winsorized
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.kernels.statistic import FLOAT_BYTES
from daskivm.links.function import Rows
from daskivm.model.levels import LevelEffects
from daskivm.model.pockets import RARE
from daskivm.solvers.level_effects import SUMS_A_LEVEL, OneWay, Shrunk, level_sums
from daskivm.stages.adaptive.indices.levels import (
    category_test,
    deviation,
    passes_as_a_column,
    with_effects_of,
)
from daskivm.stages.adaptive.indices.snapshot import Linearised
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, Effects, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

_LEVELS_MOVED = 0.005  # in log-likelihood a row; the sample leaves about that much of 500 levels
_SMALL_MOVE = 0.1  # a row's chi-squared: a third of a deviation in its mean, or a quarter more spread


@dataclass(frozen=True, eq=False)
class LevelTotals:
    by_factor: list[KeyedSums]

    def __add__(self, other: "LevelTotals") -> "LevelTotals":
        return LevelTotals(list(map(add, self.by_factor, other.by_factor)))


@dataclass(frozen=True, eq=False)
class LevelStep:
    """What a worker needs to take the sums."""

    slopes: dict[Role, list[float]]  # of each function whose effects may move, in each factor's column of z
    cutoff: float  # a larger standardised residual counts as if it were this large
    square_noise: float
    seed: int
    result_bytes: int

    @classmethod
    def of(cls, state: FitState, roles: list[Role]) -> "LevelStep | None":
        sample = state.sample
        if not sample.factors or state.is_exact:
            return None
        sizes = np.abs(sample.resampled(state.standardised_residual))
        slopes = {role: [_slope(state, role, place) for place in sample.factors] for role in roles}
        size = FLOAT_BYTES * SUMS_A_LEVEL * sum(len(factor.seen) for factor in sample.factors.values())
        return cls(slopes, outlier_threshold(sizes), square_noise(sizes), state.settings.seed, size)

    def sums(self, at: Linearised, places: np.ndarray, position: np.ndarray) -> LevelTotals:
        """The sums by level of the factors at these `places`."""
        fold = folds(position, FOLDS, self.seed, Purpose.CROSS_FIT)
        weight = at.sampling.weigh(np.ones(len(fold)))
        damping = (self.cutoff / np.maximum(np.abs(at.standardised_residual), self.cutoff)) ** 2
        function, z = at.spread.function, at.spread.z
        index, directions = function.index(z), function.directions_over(np.arange(z.shape[1]))[places]

        def of(place: int, slope: float, direction: np.ndarray) -> KeyedSums:
            # Any of its own effect left in the weights would pass for a difference between levels.
            h = (
                function.link(index - np.outer(z[:, place], direction))
                if direction.any()
                else at.spread.values
            )
            code, partial = at.rows.x[:, place].astype(int), at.residual + slope * at.rows.z[:, place]
            return level_sums(code, fold, weight, damping * np.exp(-h), partial)

        return LevelTotals(list(map(of, places, self.slopes.get(MEAN, 0 * places), directions)))


def square_noise(sizes: np.ndarray) -> float:
    """The variance of a squared standardised residual over its squared mean: 2 for normal noise."""
    squares = winsorized(sizes) ** 2
    return float(max(squares.var() / (squares.mean() ** 2 + TINY_VARIANCE), 1.0))


def _slope(state: FitState, role: Role, place: int) -> float:
    """How much the function moves for each unit of this category's effect."""
    sample, function = state.sample_for(role), state.predicting(role)
    if place not in function.columns:
        return 0.0
    z, effect = sample.z.copy(order="K"), sample.z[:, place]
    z[:, place] = 0
    lost = function.predict(sample.rows) - function.predict(Rows(sample.batch.x, z))
    return float(sample.mean((lost - sample.mean(lost)) * effect) / sample.deviations[place] ** 2)


class LevelUpdate(NamedTuple):
    effects: dict[Role, Effects]
    is_large: bool = False  # they gain much, or a category that was not in use has become worth a column


class _Move(NamedTuple):
    """One category's move, from the effects that a function uses with this `slope` to those of all rows."""

    place: int
    old: LevelEffects
    slope: float
    new: Shrunk

    @property
    def size(self) -> float:
        """Half its square is the gain in log-likelihood a row."""
        move = self.new.effects - self.slope * self.old.effects / self.old.scale
        information = self.new.information
        return float(np.sqrt(information @ (move - np.average(move, weights=information)) ** 2))

    def at_rows(self, sample: Sample) -> np.ndarray:
        new = replace(self.old, by_fold=self.new.by_fold, scale=1.0, centre=0.0)
        return _at_rows(sample, self.place, new) - self.slope * sample.z[:, self.place]

    def taken(self, sample: Sample, length: float, score: np.ndarray) -> LevelEffects:
        old, new, kept = self.old, self.new, (1 - length) * self.slope / self.old.scale
        assert old.by_fold is not None and old.inflation is not None
        design_effect = sample.on_all_rows(
            np.array(category_test(sample, sample.level_codes(self.place), score).design_effect)
        )
        errors = (new.precision / design_effect + new.ridge) ** (-1 / 2) if length else old.errors
        # The other columns' slopes are still the sample's, and so is the error that they add.
        inflation = 1 + (old.inflation - 1) * (old.errors / errors) ** 2
        effects = kept * old.effects + length * new.effects
        by_fold = kept * old.by_fold + length * new.by_fold
        found = LevelEffects(old.feature, effects, errors, 1.0, by_fold, old.seed, inflation=inflation)
        return replace(found, scale=deviation(sample, _at_rows(sample, self.place, found)))


def new_effects(state: FitState, step: LevelStep, totals: LevelTotals) -> LevelUpdate:
    """The effects from all rows, given the `state` at which the sums were taken."""
    found: list[dict[Role, Shrunk]] = []
    for factor, sums in zip(state.sample.factors.values(), totals.by_factor, strict=True):
        table = sums.at(np.arange(len(factor.seen) + 1))
        table[-1] = 0  # the pooled levels count as the typical one
        layout = OneWay(table, step.square_noise)
        found.append({SPREAD: (spread := layout.spread()), MEAN: layout.mean(spread.effects)})
    effects, gain, enters = {}, 0.0, False
    for role, slopes in step.slopes.items():
        sample = state.sample_for(role)
        moves = list(map(_Move, sample.factors, sample.levels, slopes, (by_role[role] for by_role in found)))
        lengths = _step_lengths(sample, moves)
        effects[role] = _moved(state, role, moves, lengths)
        for move, length in zip(moves, lengths, strict=True):
            gain += length * move.size**2 / 2
            if move.place not in (*state[role].function.columns, *effects[role].barred):
                enters |= len(sample) * length * move.size**2 > sample.selection_penalty(1)
    return LevelUpdate(effects, enters or gain > _LEVELS_MOVED)


def _moved(state: FitState, role: Role, moves: list[_Move], lengths: np.ndarray) -> Effects:
    sample, (loss, values) = state.sample_for(role), _judged(state, role)
    score = loss.derivatives(values).score
    pvalues = {} if sample.sampling.dependent else {move.place: move.new.pvalue for move in moves}
    barred = [
        place
        for place, _, slope, new in moves
        if (place in sample.barred and not passes_as_a_column(sample, pvalues.get(place, 1.0)))
        or (role is SPREAD and not slope and _is_pocket(new.effects, new.information))
    ]
    levels = [move.taken(sample, length, score) for move, length in zip(moves, lengths, strict=True)]
    return Effects(levels, barred, pvalues)


def _at_rows(sample: Sample, place: int, levels: LevelEffects) -> np.ndarray:
    return levels.at(sample.level_codes(place), sample.batch.position)


def _is_pocket(effects: np.ndarray, weight: np.ndarray) -> bool:
    """Whether rare levels have nearly all of the effect. A pocket follows that better than a link would."""
    squares = (effects - np.average(effects, weights=weight)) ** 2
    return bool(np.average(squares, weights=weight) ** 2 < RARE * np.average(squares**2, weights=weight))


def _judged(state: FitState, role: Role) -> tuple[Loss, np.ndarray]:
    """The values of the function that predicts, and their loss."""
    if role is MEAN:
        return state.correction_loss, state.mean_values
    return state.spread_loss, state.spread.fit.values


def _step_lengths(sample: Sample, moves: list[_Move]) -> np.ndarray:
    """Categories that overlap, as a store and its town do, would each make up the same error.

    So they step in turn, those in use and the larger first, and each less what its move shares with those
    before. One that mostly repeats them stays: beside its twin, it would give away the rows' own noise.
    """
    centred = np.array([move.at_rows(sample) for move in moves])
    sizes = np.array([move.size for move in moves])
    centred -= centred.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), TINY_DEVIATION)
    correlations, lengths = centred @ centred.T, np.zeros(len(sizes))
    correlations *= correlations > BOUND / np.sqrt(len(sample))
    for k in sorted(range(len(moves)), key=lambda k: (not moves[k].slope, -sizes[k])):
        length = 1 - correlations[k] @ (lengths * sizes) / max(sizes[k], TINY_DEVIATION)
        lengths[k] = length if length > 1 / 2 else 0
    return lengths


def swapped(state: FitState, role: Role, effects: Effects) -> FitState | None:
    """The same functions, of the new effects, each scaled to stand where the old one did.

    None if that moves any row far. A Fisher step from the same sums would make up the same error again.
    """
    sample, levels, (loss, before) = state.sample_for(role), [], _judged(state, role)
    in_use = np.union1d(state.predicting(role).columns, state[role].function.columns)
    for place, new in zip(sample.factors, effects.levels, strict=True):
        values, old = _at_rows(sample, place, new), sample.z[:, place]
        slope = sample.mean((values - sample.mean(values)) * old) / sample.deviations[place] ** 2
        if place in in_use:
            shift = sample.mean(old) * slope - sample.mean(values)
            new = replace(new, scale=new.scale * max(slope, TINY_DEVIATION), centre=-shift * new.scale)
        levels.append(new)
    state = with_effects_of(state, role, levels, effects.barred)
    rows, fit = state.sample_for(role).rows, state[role].fit
    state = state.with_fit(role, replace(fit, values=(after := fit.function.predict(rows))))
    if role is MEAN and (mean := state.flexible_mean):
        after = mean.function.held_out(rows, state.fold_units)
        state = replace(state, flexible_mean=mean._replace(values=after))
    _, weight, dispersion = loss.derivatives(before)
    return state if np.max(weight * (after - before) ** 2) < _SMALL_MOVE * dispersion else None
