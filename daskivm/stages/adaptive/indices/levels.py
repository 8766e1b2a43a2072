"""Every level's shrunk effect, from an additive model of all the columns, by backfitting."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from daskivm.kernels.losses import Loss
from daskivm.kernels.robust import TINY_DEVIATION, TINY_VARIANCE
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.links.terms import Margin
from daskivm.model.levels import LevelEffects
from daskivm.solvers.random_effects import MANY_ROWS, LevelMeans, LevelTest, fit_prior, level_test
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Role
from daskivm.stages.adaptive.indices.stein import Stein
from daskivm.stages.adaptive.sample.rows import Sample

_SPLINES = 100  # for all the numbers together; they serve only to keep the effects free of confounding
_MOST_SWEEPS = 12  # categories that overlap settle slowly, but then only in how they share an effect


class Category:
    """One factor's effects, while they are fitted. Arrays by level have a last entry for a new one."""

    def __init__(self, sample: Sample, place: int, weight: np.ndarray) -> None:
        self.place, self.code, self.weight = place, sample.level_codes(place), weight
        self.effects = np.zeros(len(sample.factors[place].seen) + 1)
        self.rows, self._variance = self._sums(None), sample.sampling.weigh(weight)
        self._all_rows = self.totals(1.0)

    def _sums(self, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(self.code, values, len(self.effects))

    def totals(self, kept: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Of the `kept` rows: each level's weight, and the variance of its mean over the dispersion."""
        total = self._sums(self.weight * kept)
        held = np.where(total > 0, total, 1.0)
        return held, np.where(total > 0, self._sums(self._variance * kept) / held**2, np.inf)

    def update(self, residual: np.ndarray) -> np.ndarray:
        """Refits the effects and their prior, and returns the new residual."""
        partial, (total, noise) = residual + self.effects[self.code], self._all_rows
        scores = self.weight * partial
        means, squares = self._sums(scores) / total, scores @ partial
        # One more row, of the whole variance, keeps this defined when every level has a single row.
        within = max(squares - total @ means**2, 0) + squares / len(partial)
        self._dispersion = within / (len(partial) - np.count_nonzero(self.rows) + 1) + TINY_VARIANCE
        self.levels = LevelMeans(means, self._dispersion * noise)
        self.prior = fit_prior(self.levels, self._sums(scores**2) / total**2)
        self.effects = self.prior.effects(self.levels)
        return partial - self.effects[self.code]

    def without(self, partial: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The effects from the `kept` rows alone."""
        total, noise = self.totals(kept)
        levels = LevelMeans(self._sums(self.weight * kept * partial) / total, self._dispersion * noise)
        return np.where(self.rows < MANY_ROWS, self.prior.effects(levels), self.effects)


def with_levels(state: FitState, role: Role) -> FitState:
    """The role's sample gets the levels' effects on y, or on the log-variance of the present residuals.

    A category may enter an index only if it passes a test as a whole, at the level of a single column.
    """
    plain, seed = state.plain.sample, state.settings.seed
    if not plain.factors:
        return state
    if known := state.effects.get(role):
        return with_effects_of(state, role, known.levels, known.barred)
    loss = state.mean_loss if role is MEAN else state.first_spread_loss
    # Coarse categories come first, and take what they share with finer ones.
    order = sorted(
        plain.factors, key=lambda place: (len(plain.factors[place].seen), -plain.factors[place].rows.std())
    )
    categories = [Category(plain, place, loss.information) for place in order]
    residual = _backfit(_numbers(plain), categories, loss)
    fold, levels, barred = folds(plain.batch.position, FOLDS, seed, Purpose.CROSS_FIT), [], []
    for one, by_fold in zip(categories, _held_out(categories, residual, fold), strict=True):
        test = category_test(plain, one.place, one.weight * (residual + one.effects[one.code]))
        if not passes_as_a_column(plain, test.pvalue):
            barred.append(one.place)
        scale = deviation(plain, by_fold[fold, one.code])
        errors = one.prior.errors(one.levels._replace(noise=one.levels.noise * test.design_effect))
        levels.append(
            LevelEffects(int(plain.scaling.columns[one.place]), one.effects, errors, scale, by_fold, seed)
        )
    return with_effects_of(state, role, levels, barred)


def with_effects_of(state: FitState, role: Role, levels: list[LevelEffects], barred: list[int]) -> FitState:
    stein = Stein(state.plain.sample.with_levels(levels, barred), None, state.settings.seed)
    return state.with_index(role, replace(state[role], stein=stein))


def passes_as_a_column(sample: Sample, pvalue: float) -> bool:
    return bool(pvalue <= chdtrc(1, sample.selection_penalty(1)))


def deviation(sample: Sample, values: np.ndarray) -> float:
    return max(float(np.sqrt(sample.mean((values - sample.mean(values)) ** 2))), TINY_DEVIATION)


def least_pvalue(sample: Sample, w: np.ndarray) -> float:
    """Of "the mean of w is the same at every level", over the categories."""
    return min(
        (category_test(sample, place, sample.sampling.weigh(w)).pvalue for place in sample.factors),
        default=1.0,
    )


def category_test(sample: Sample, place: int, score: np.ndarray) -> LevelTest:
    """With two ways to cluster the rows, the warier one counts."""
    sampling = sample.sampling
    ways = list(sampling.cluster) if sampling.dependent and sampling.cluster is not None else [None]
    centred = score - sampling.weigh(np.full(len(score), score.mean()))
    return max(level_test(sample.level_codes(place), centred, way) for way in ways)


def _numbers(plain: Sample) -> np.ndarray:
    """The transposed design of the constant and a small spline in each number."""
    count = max(min(_SPLINES // max(len(plain.varying), 1), round(np.cbrt(len(plain)) / 2)), 2)
    margins = [Margin.over(j, plain.z[:, j], count) for j in plain.varying]
    bends = (one.basis(plain.z[:, one.column]) for one in margins if len(one.knots) > 2)
    return np.vstack([np.ones(len(plain)), plain.z[:, plain.varying].T, *bends])


def _backfit(design: np.ndarray, categories: list[Category], loss: Loss) -> np.ndarray:
    """Local scoring: each sweep refits the numbers, then each category, to the loss's working residual."""
    weight = loss.information
    # A ridge as heavy as one row lets the numbers be collinear.
    ridge = np.diag(np.r_[0, np.full(len(design) - 1, weight.mean())])
    inverse = np.linalg.inv(design * weight @ design.T + ridge)
    values = np.full(len(weight), np.average(loss.pilot(), weights=weight))
    for _ in range(_MOST_SWEEPS):
        score, _, dispersion = loss.derivatives(values)
        response, before = values + score / weight, values
        residual = response - values - inverse @ (design @ score) @ design
        for one in categories:
            residual = one.update(residual)
        values = response - residual
        if weight @ (values - before) ** 2 < dispersion:
            break
    return residual


def _held_out(categories: list[Category], residual: np.ndarray, fold: np.ndarray) -> list[np.ndarray]:
    """For each category, its effects without each fold; shape (folds, L + 1)."""
    tables = [np.tile(one.effects, (FOLDS, 1)) for one in categories]
    small = [
        (one, table)
        for one, table in zip(categories, tables, strict=True)
        if one.rows[one.code].min() < MANY_ROWS
    ]
    for number in range(FOLDS):
        left, kept = residual, 1.0 * (fold != number)
        for one, table in small * 2:  # a second sweep undoes what overlapping categories learnt of the fold
            partial = left + table[number, one.code]
            table[number] = one.without(partial, kept)
            left = partial - table[number, one.code]
    return tables
