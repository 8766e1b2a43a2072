"""Updates each level's effects by Bayes's rule, from its last estimate and error."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import lsq_linear

from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.kernels.statistic import Statistic
from daskivm.model.cross_fitted import CrossFittedRegressor
from daskivm.model.functions import Functions
from daskivm.model.levels import LevelEffects, with_effects
from daskivm.model.predictor import Calibration
from daskivm.solvers.level_effects import level_sums
from daskivm.stages.adaptive.all_rows.levels import LevelTotals
from daskivm.stages.adaptive.indices.levels import category_test
from daskivm.stages.adaptive.indices.link import STEP_LENGTHS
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
        functions = self.snapshot.functions
        rows = functions.rows(batch.x)
        y, residual = self.snapshot.residuals(batch, rows)
        std = np.exp(self.snapshot.log_variance(batch, rows, y - residual, self.link) / 2)
        held = np.clip(residual / std, -self.cutoff, self.cutoff) * std
        weight = weighted(np.ones(len(y)), batch.weight)
        fold = folds(batch.position, FOLDS, self.seed, Purpose.CROSS_FIT)
        factors = rows.x[:, functions.scaling.factor_places].T.astype(int)
        return LevelTotals([level_sums(codes, fold, weight, std**-2, held) for codes in factors])


def with_new_effects(arrival: Arrival, state: FitState, link: Calibration) -> Functions:
    """The functions after one pass, with the effects without each fold too, for the steps that follow."""
    functions = state.functions()
    origin = arrival.memory.origin
    sample = state.sample
    snapshot = Snapshot.of(state)
    totals = arrival.reduce(
        "sum by level", _LevelSums(snapshot, link, origin.cutoff, origin.seed, columns=functions.columns)
    )
    std = np.exp(snapshot.log_variance(sample.batch, sample.rows, state.mean_values, link) / 2)
    u = np.clip(state.residual / std, -origin.cutoff, origin.cutoff)
    # A user's regressor reads the levels themselves, and learns no more.
    own_mean = not isinstance(functions.mean, CrossFittedRegressor)
    in_use = (
        functions.mean.columns if own_mean else np.empty(0),
        np.union1d(
            functions.spread_index.columns,
            correction.stack.columns if (correction := functions.spread_correction) else (),
        ),
    )
    old = [
        {effects.feature: effects for effects in role}
        for role in (functions.mean_levels, functions.spread_levels)
    ]
    moves: tuple[list[_Move], list[_Move]] = [], []
    for place, sums in zip(sample.factors, totals.by_factor, strict=True):
        mean, spread = (
            _Move(role[sample.scaling.columns[place]], place, place in used)
            for role, used in zip(old, in_use, strict=True)
        )
        by_fold = (
            sums.at(np.arange(len(mean.old.effects)))[:, :-1].reshape(-1, 4, FOLDS).transpose(1, 2, 0)
            * arrival.row_weight
        )
        by_fold[:, :, -1] = 0  # the pooled levels count as the typical one
        whole = by_fold.sum(axis=1, keepdims=True)
        design_effects = (
            category_test(sample, place, sample.sampling.weigh(score)).design_effect for score in (u, u**2)
        )
        for role, move in zip(
            moves,
            _posteriors(
                mean, spread, np.hstack([whole - by_fold, whole]), origin.square_noise, *design_effects
            ),
            strict=True,
        ):
            role.append(move)

    def shift(levels: list[LevelEffects]) -> np.ndarray:
        rows = with_effects(sample.rows, functions.scaling.columns, levels)
        return (functions.mean.held_out(rows, state.fold_units) - state.mean_values) / std

    def growth(levels: list[LevelEffects]) -> np.ndarray:
        tried = replace(snapshot, functions=replace(functions, spread_levels=levels))
        return np.exp(tried.log_variance(sample.batch, sample.rows, state.mean_values, link)) / std**2 - 1

    return replace(
        functions,
        mean_levels=_taken(sample, moves[0], u, shift, origin.seed) if own_mean else functions.mean_levels,
        spread_levels=_taken(sample, moves[1], u**2 - 1, growth, origin.seed),
    )


@dataclass(frozen=True, eq=False)
class _Move:
    old: LevelEffects
    place: int
    in_use: bool  # if not, the residuals still hold the whole effect
    # Shape (folds + 1, L + 1): without each fold, then with all.
    change: np.ndarray = field(default_factory=lambda: np.empty(0))
    errors: np.ndarray = field(default_factory=lambda: np.empty(0))

    def made(self, length: float) -> LevelEffects:
        return replace(self.old, effects=self.old.effects + length * self.change[-1])


def _posteriors(
    mean: _Move, spread: _Move, sums: np.ndarray, square_noise: float, of_mean: float, of_spread: float
) -> tuple[_Move, _Move]:
    """A normal prior for the effect on the mean, and an inverse gamma for that on the variance.

    The last two arguments are design effects.
    """
    n, w, wr, wr2 = sums
    variance = 1 / (mean.old.errors**-2 + w / of_mean)
    if mean.in_use:
        step = variance * wr / of_mean
        expected_rss = np.maximum(wr2 + w * (step**2 + variance) - 2 * step * wr, 0)
    else:
        step, expected_rss = variance * (wr - w * mean.old.effects) / of_mean, np.maximum(wr2, 0)
    if not spread.in_use:
        expected_rss *= np.exp(-spread.old.effects)
    prior_rows = square_noise * of_spread / spread.old.errors**2
    return (
        replace(mean, change=step, errors=np.sqrt(variance[-1])),
        replace(
            spread,
            change=np.log((prior_rows + expected_rss) / (prior_rows + n)),
            errors=np.sqrt(square_noise * of_spread / (prior_rows + n[-1])),
        ),
    )


def _lengths(moves: list[_Move], residual: np.ndarray, explained: _Response) -> np.ndarray:
    """How far each move is made, by a damped Gauss-Newton step on |residual - explained(effects)|^2.

    Bayes's rule took each effect for a plain shift. But categories may overlap, and terms and trees may
    magnify an effect or even reverse it.
    """

    def at(lengths: np.ndarray) -> np.ndarray:
        return explained([move.made(length) for move, length in zip(moves, lengths, strict=True)])

    used = np.array([move.in_use for move in moves])
    lengths = 1.0 - used
    if not used.any():
        return lengths
    design = np.column_stack([at(alone) for alone in np.eye(len(moves))[used]])
    full = lsq_linear(design, residual, (0, 1), "bvls").x
    for share in STEP_LENGTHS:
        lengths[used] = share * full
        if np.linalg.norm(residual - at(lengths)) <= np.linalg.norm(residual):
            return lengths
    return 1.0 - used


def _taken(
    sample: Sample, moves: list[_Move], residual: np.ndarray, explained: _Response, seed: int
) -> list[LevelEffects]:
    found = []
    for move, length in zip(moves, _lengths(moves, residual, explained), strict=True):
        by_fold = move.old.effects + length * move.change[:-1]
        new = replace(move.made(length), errors=move.errors, by_fold=by_fold, seed=seed)
        if not move.in_use:  # it may yet enter an index, as a column of unit deviation
            shares = np.append(sample.factors[move.place].rows, 0)
            centre = float(np.average(new.effects, weights=shares))
            deviation = np.sqrt(np.average((new.effects - centre) ** 2, weights=shares))
            new = replace(new, centre=centre, scale=max(float(deviation), TINY_DEVIATION))
        found.append(new)
    return found
