"""Every level's effects from all rows: sums by level of a fit's residuals, with its own effect put back."""

from dataclasses import dataclass, replace
from operator import add
from typing import NamedTuple

import numpy as np

from daskivm.kernels.keyed import KeyedSums
from daskivm.kernels.losses import Loss
from daskivm.kernels.robust import BOUND, TINY_DEVIATION, TINY_VARIANCE, outlier_threshold
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.kernels.statistic import FLOAT_BYTES
from daskivm.links.function import Rows
from daskivm.model.pockets import RARE
from daskivm.solvers.level_moments import SUMS_A_LEVEL, OneWay, Shrunk, level_sums
from daskivm.stages.adaptive.indices.levels import (
    category_test,
    deviation,
    passes_as_a_column,
    with_effects_of,
)
from daskivm.stages.adaptive.indices.snapshot import Linearised
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, Effects, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

LEVELS_MOVED = 0.005  # in log-likelihood a row; the sample leaves about that much of 500 levels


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
        squares = np.minimum(sizes, cutoff := outlier_threshold(sizes)) ** 2
        slopes = {role: [_slope(state, role, place) for place in sample.factors] for role in roles}
        square_noise = max(squares.var() / (squares.mean() ** 2 + TINY_VARIANCE), 1.0)
        size = FLOAT_BYTES * SUMS_A_LEVEL * sum(len(factor.seen) for factor in sample.factors.values())
        return cls(slopes, cutoff, square_noise, state.settings.seed, size)

    def sums(self, at: Linearised, places: np.ndarray, position: np.ndarray) -> LevelTotals:
        """`places` are those of the factors in the rows `at`."""
        fold, weight = (
            folds(position, FOLDS, self.seed, Purpose.CROSS_FIT),
            at.sampling.weigh(np.ones(len(position))),
        )
        damping = (self.cutoff / np.maximum(np.abs(at.standardised_residual), self.cutoff)) ** 2

        function = at.spread.function
        index, directions = (
            function.index(at.spread.z),
            function.directions_over(np.arange(at.spread.z.shape[1]))[places],
        )

        def of(place: int, slope: float, direction: np.ndarray) -> KeyedSums:
            log_variance = at.spread.values
            if direction.any():
                log_variance = function.link(index - np.outer(at.spread.z[:, place], direction))
            partial = at.residual + slope * at.rows.z[:, place]
            return level_sums(
                at.rows.x[:, place].astype(int), fold, weight, damping * np.exp(-log_variance), partial
            )

        return LevelTotals(list(map(of, places, self.slopes.get(MEAN, 0 * places), directions)))


def _slope(state: FitState, role: Role, place: int) -> float:
    """Of the regression, on the factor's effect, of what the function loses without that."""
    sample, function = (
        state.sample_for(role),
        state.functions().mean if role is MEAN else state.spread.function,
    )
    if place not in function.columns:
        return 0.0
    z, effect = sample.z.copy(order="K"), sample.z[:, place]
    z[:, place] = 0
    lost = function.predict(sample.rows) - function.predict(Rows(sample.batch.x, z))
    return float(sample.mean((lost - sample.mean(lost)) * effect) / sample.deviations[place] ** 2)


class LevelUpdate(NamedTuple):
    effects: dict[Role, Effects]
    gain: float  # in log-likelihood a row


def new_effects(state: FitState, step: LevelStep, totals: LevelTotals) -> LevelUpdate:
    """`state` is the one that the sums were taken at."""
    found: dict[Role, list[Shrunk]] = {role: [] for role in Role}
    weights: dict[Role, list[np.ndarray]] = {role: [] for role in Role}
    for factor, sums in zip(state.sample.factors.values(), totals.by_factor, strict=True):
        table = sums.at(np.arange(len(factor.seen) + 1))
        table[-1] = 0  # the pooled levels count as the typical one
        layout = OneWay(table, step.square_noise)
        found[SPREAD].append(layout.spread())
        found[MEAN].append(layout.mean(found[SPREAD][-1].effects))
        weights[MEAN].append(layout.precisions / layout.sizes.sum())
        weights[SPREAD].append(layout.sizes / layout.sizes.sum() / 2)
    updates = {
        role: _stepped(state, role, slopes, found[role], weights[role])
        for role, slopes in step.slopes.items()
    }
    return LevelUpdate(
        {role: one[0] for role, one in updates.items()}, sum(one[1] for one in updates.values())
    )


def _stepped(
    state: FitState, role: Role, slopes: list[float], found: list[Shrunk], weights: list[np.ndarray]
) -> tuple[Effects, float]:
    """Each category steps from its present effects toward those `found`. Also the gain of all the steps."""
    sample = state.sample_for(role)
    by_feature = {one.feature: one for one in sample.levels}
    before = [by_feature[sample.scaling.columns[place]] for place in sample.factors]
    fold = folds(sample.batch.position, FOLDS, state.settings.seed, Purpose.CROSS_FIT)
    moves, sizes = [], []
    for place, slope, old, new, weight in zip(sample.factors, slopes, before, found, weights, strict=True):
        moves.append(new.by_fold[fold, sample.level_codes(place)] - slope * sample.z[:, place])
        move = new.effects - slope * old.effects / old.scale
        sizes.append(np.sqrt(weight @ (move - np.average(move, weights=weight)) ** 2))
    lengths = _step_lengths(sample, np.array(moves), np.array(sizes), slopes)
    levels, barred, pvalues = [], [], {}
    loss, values = _judged(state, role)
    score = loss.derivatives(values).score
    for place, slope, old, new, weight, length in zip(
        sample.factors, slopes, before, found, weights, lengths, strict=True
    ):
        assert old.by_fold is not None
        kept = (1 - length) * slope / old.scale
        by_fold = kept * old.by_fold + length * new.by_fold
        design_effect = sample.on_all_rows(np.array(category_test(sample, place, score).design_effect))
        errors = (
            new.prior.errors(new.levels._replace(noise=new.levels.noise * design_effect))
            if length
            else old.errors
        )
        scale = deviation(sample, by_fold[fold, sample.level_codes(place)])
        levels.append(
            replace(
                old,
                effects=kept * old.effects + length * new.effects,
                errors=errors,
                scale=scale,
                by_fold=by_fold,
                centre=0.0,
            )
        )
        if not sample.sampling.dependent:
            pvalues[place] = new.pvalue
        unproven = place in sample.barred and not passes_as_a_column(sample, pvalues.get(place, 1.0))
        if unproven or (not slope and _is_pocket(new.effects, weight)):
            barred.append(place)
    return Effects(levels, barred, pvalues), float(lengths @ np.square(sizes)) / 2


def _is_pocket(effects: np.ndarray, weight: np.ndarray) -> bool:
    """Whether rare levels have nearly all of the effect. A link fitted to the sample could not follow it."""
    squares = (effects - np.average(effects, weights=weight)) ** 2
    return bool(np.average(squares, weights=weight) ** 2 < RARE * np.average(squares**2, weights=weight))


def _judged(state: FitState, role: Role) -> tuple[Loss, np.ndarray]:
    """The values of the function that predicts, and their loss."""
    if role is MEAN:
        return state.correction_loss, state.mean_values
    return state.spread_loss, state.spread.fit.values


def _step_lengths(sample: Sample, moves: np.ndarray, sizes: np.ndarray, slopes: list[float]) -> np.ndarray:
    """Categories that overlap, as a store and its town do, would each make up the same error.

    So they step in turn, those in use and the larger first, and each less what its move shares with those
    before. One that mostly repeats them stays: beside its twin, it would give away the rows' own noise.
    """
    centred = moves - moves.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), TINY_DEVIATION)
    correlations, lengths = centred @ centred.T, np.zeros(len(sizes))
    correlations *= correlations > BOUND / np.sqrt(len(sample))
    for k in np.lexsort((-sizes, np.equal(slopes, 0))):
        length = 1 - correlations[k] @ (lengths * sizes) / max(sizes[k], TINY_DEVIATION)
        lengths[k] = length if length > 1 / 2 else 0
    return lengths


def swapped(state: FitState, role: Role, effects: Effects) -> FitState | None:
    """The same functions, of the new effects, each scaled to stand where the old one did.

    None if the sample then fits clearly worse: a function may use an effect as a mere label for its level.
    """
    sample, levels, before = state.sample_for(role), [], state
    in_use = (state.functions().mean if role is MEAN else state.spread.function).columns
    for place, new in zip(sample.factors, effects.levels, strict=True):
        values, old = new.at(sample.level_codes(place), sample.batch.position), sample.z[:, place]
        slope = sample.mean((values - sample.mean(values)) * old) / sample.deviations[place] ** 2
        if place in in_use or place in state[role].function.columns:
            shift = sample.mean(old) * slope - sample.mean(values)
            new = replace(new, scale=new.scale * max(slope, TINY_DEVIATION), centre=-shift * new.scale)
        levels.append(new)
    state = with_effects_of(state, role, levels, effects.barred)
    rows, fit = state.sample_for(role).rows, state[role].fit
    state = state.with_fit(role, replace(fit, values=fit.function.predict(rows)))
    if role is MEAN and (mean := state.flexible_mean):
        state = replace(
            state, flexible_mean=mean._replace(values=mean.function.held_out(rows, state.fold_units))
        )
    loss, values = _judged(before, role)
    rise = (loss.total(_judged(state, role)[1]) - loss.total(values)) / loss.derivatives(values).dispersion
    return state if rise < LEVELS_MOVED * len(sample) else None
