"""One category's effects from sums by level, and the two rules for levels that any mixed model here follows.

In the one-way layout, row i of level l has r_i = m_l + noise, of variance exp(h_l) v_i with v_i known
up to a constant. Each level's own mean is taken out of its variance, so one reading gives both effects.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, chdtri

from daskivm.kernels.keyed import KeyedSums
from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.kernels.row_hash import FOLDS
from daskivm.solvers.normal_equations import LevelGram
from daskivm.solvers.penalties import RANDOM, Penalty, solve, solve_at

SUMS_A_LEVEL = 4 * FOLDS + 1
_MANY_ROWS = 100  # a row is then too small a part of its level's effect to need holding out
FEW_LEVELS = 8  # so few cost no more than as many numbers, and holding them out would only add noise
_FALSE_OUTLIERS = 0.05  # the chance that a category's normal effects show one
_BY_CHANCE = 3  # the scatter between five folds seldom passes so many times the noise
ROUNDING = 1e-9  # of a weight: what a subtraction leaves of a level with no rows


def effect_sums(code: np.ndarray, weight: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, ...]:
    """By level: the sums of the weights, of scores that hold its effect, and of their squares without it.

    A row's square is about the mean of its level's other rows, so that no one slip passes for an effect.
    """
    information, scores = np.bincount(code, weight), np.bincount(code, score)
    of_others = _ratio(scores[code] - score, information[code] - weight)
    return information, scores, np.bincount(code, (score - weight * of_others) ** 2)


def relaxed(
    ridge: np.ndarray, dispersion: float, information: np.ndarray, scores: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Each level's `ridge`, from its `effect_sums`.

    One loud level among many quiet ones is no draw from their normal law. So a level that lies beyond what
    that law and its own rows' scatter allow gets its own variance: the square of its mean. The law is then
    fitted to the rest alone, or their effects would keep all their noise.
    """
    means, scatter = _ratio(scores, information), _ratio(squares, information**2)
    noise = np.maximum(scatter, _ratio(dispersion + 0 * ridge, information))
    outlying = means**2 > chdtri(1, _FALSE_OUTLIERS / len(ridge)) * (dispersion / ridge + noise)
    ridge, rest = np.divide(dispersion, means**2, out=ridge.copy(), where=outlying), ~outlying
    if outlying.any() and information[rest].any():
        ridge[rest] = solve(*_one_way(information[rest], scores[rest]), dispersion).strengths[1:]
    return ridge


def rare_levels(rows: np.ndarray) -> np.ndarray:
    """Whether each level, with so many `rows`, needs its effect held out."""
    return (rows > 0) & (rows < _MANY_ROWS) & (np.count_nonzero(rows) > FEW_LEVELS)


def held_out_where_few(effects: np.ndarray, by_fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The effects for the rows of each fold, shape (folds, L + 1)."""
    aligned = by_fold + np.average(effects - by_fold, axis=1, weights=rows)[:, None]
    return np.where(rare_levels(rows), aligned, effects)


class ShrunkMeans(NamedTuple):
    """A category's effects, their errors and their ridge; each of shape (L,)."""

    effects: np.ndarray
    errors: np.ndarray
    ridge: np.ndarray


def shrunk_means(
    dispersion: float,
    information: np.ndarray,
    scores: np.ndarray,
    squares: np.ndarray,
    ridge: np.ndarray | None = None,
) -> ShrunkMeans:
    """The mixed model of a constant and one category, from such sums. A `ridge` may be given."""
    gram, moment, penalty = _one_way(information, scores)
    if ridge is None:
        solution = solve(gram, moment, penalty, dispersion)
        centred = scores - solution.coefficients[0] * information
        ridge = relaxed(solution.strengths[1:], dispersion, information, centred, squares)
    effects = solve_at(gram, moment, penalty, np.r_[0, ridge]).coefficients[1:]
    return ShrunkMeans(effects, np.sqrt(dispersion / (information + ridge)), ridge)


def _one_way(information: np.ndarray, scores: np.ndarray) -> tuple[LevelGram, np.ndarray, Penalty]:
    """The normal equations of a constant and one category."""
    total, count = np.array([[information.sum()]]), len(information)
    gram = LevelGram(total, information[:, None], sparse.diags_array(information, format="csr"), count)
    return gram, np.r_[scores.sum(), scores], Penalty.on_terms(np.r_[0, np.ones(count, int)], RANDOM)


def level_sums(
    code: np.ndarray, fold: np.ndarray, weight: np.ndarray, precision: np.ndarray, r: np.ndarray
) -> KeyedSums:
    """By fold: the sums of the weight, of w = weight * precision, of w r and of w r^2. Then of weight^2."""
    present, level = np.unique(code, return_inverse=True)
    w, cell = weight * precision, level * FOLDS + fold
    by_fold = [
        np.bincount(cell, terms, len(present) * FOLDS).reshape(-1, FOLDS)
        for terms in (weight, w, w * r, w * r**2)
    ]
    return KeyedSums(present, np.column_stack([*by_fold, np.bincount(level, weight**2)]))


class _Moments(NamedTuple):
    """The sums over some rows of each level; shape (L,)."""

    size: np.ndarray
    w: np.ndarray
    wr: np.ndarray
    wrr: np.ndarray
    unit: np.ndarray  # the weight of one effective row, by Kish

    @property
    def mean(self) -> np.ndarray:
        return _ratio(self.wr, self.w * (self.size > ROUNDING * self.unit))

    @property
    def within(self) -> np.ndarray:
        return np.maximum(self.wrr - self.wr * self.mean, 0) * (self.degrees > 0)

    @property
    def degrees(self) -> np.ndarray:
        """The degrees of freedom of `within`, in units of weight."""
        return np.where(self.size > (1 + ROUNDING) * self.unit, self.size - self.unit, 0.0)


class Shrunk(NamedTuple):
    effects: np.ndarray  # (L,)
    by_fold: np.ndarray  # (folds, L), each without its fold
    precision: np.ndarray  # (L,), of each level's own mean
    ridge: np.ndarray  # (L,), the precision of its prior
    information: np.ndarray  # (L,), of each effect, over the table's rows
    pvalue: float  # of "all effects are zero", if the rows are independent


_Means = tuple[np.ndarray, np.ndarray]  # each level's own mean, and its precision


class OneWay:
    """The layout, from `level_sums` at all L levels and the residuals' kurtosis less 1."""

    def __init__(self, sums: np.ndarray, square_noise: float) -> None:
        by_fold = sums[:, :-1].reshape(-1, 4, FOLDS).T
        totals = by_fold.sum(axis=0)
        unit = np.where(totals[0] > 0, _ratio(sums[:, -1], totals[0]), 1.0)
        self._folds = [_Moments._make([*fold, unit]) for fold in by_fold]
        self._whole = whole = _Moments._make([*totals, unit])
        self._square_noise = square_noise
        # One more row, of the whole variance, keeps this defined when every level has a single row.
        spare = whole.wrr.sum() / whole.size.sum()
        self._dispersion = (whole.within.sum() + spare) / (whole.degrees.sum() + 1) + TINY_VARIANCE

    def spread(self) -> Shrunk:
        whole = self._whole
        # A loud level is loud in every fold, and one slip in only one.
        excesses = [_ratio(fold.within, whole.within) - _ratio(fold.size, whole.size) for fold in self._folds]
        scatter = np.sum(np.square(excesses), axis=0)
        degrees = sum(fold.degrees for fold in self._folds)
        pooled = sum(fold.within.sum() for fold in self._folds) / max(np.sum(degrees), 1) + TINY_VARIANCE
        scores = [fold.within / pooled - fold.degrees for fold in self._folds]
        pvalue = _agreement(scores, self._square_noise * whole.unit * degrees)
        return self._shrunk(
            partial(self._log_variances, scatter / _BY_CHANCE), scatter, whole.size / 2, pvalue
        )

    def mean(self, log_variance: np.ndarray) -> Shrunk:
        """The levels' effects on the mean, given those on the `log_variance`."""
        whole = self._whole
        relative = np.exp(log_variance) / np.average(np.exp(log_variance), weights=whole.size)
        variance = self._dispersion * relative * whole.unit

        def means(some: _Moments) -> _Means:
            return some.mean, some.w * (some.size > ROUNDING * some.unit) / variance

        centre = np.average(whole.mean, weights=whole.w / relative)
        pvalue = _agreement([fold.wr - centre * fold.w for fold in self._folds], variance * whole.w)
        deleted = whole.within * _ratio(whole.size, whole.degrees) ** 2  # as in `effect_sums`
        scatter = _ratio(np.where(whole.degrees > 0, deleted, whole.wrr) * whole.unit, whole.w * whole.size)
        return self._shrunk(means, scatter, whole.w / self._dispersion, pvalue)

    def _log_variances(self, least_noise: np.ndarray, some: _Moments) -> _Means:
        """For a ratio q of variances with noise 2 / nu: log q, bent into q - 1 as nu falls, less its bias.

        The bend is one more degree of freedom at q = 1, without which a few small residuals would pass for a
        very quiet level.
        """
        nu = 2 * some.degrees / some.unit / self._square_noise
        q, share = _ratio(some.within / self._dispersion, some.degrees, 1.0), nu / (1 + nu)
        means = _ratio(np.log1p(share * (q - 1)), share) + share / (1 + nu)
        return means, nu / np.maximum(2, nu * least_noise)

    def _shrunk(
        self,
        means: Callable[[_Moments], _Means],
        scatter: np.ndarray,
        information: np.ndarray,
        pvalue: float,
    ) -> Shrunk:
        whole, (own, precision) = self._whole, means(self._whole)
        effects, _, ridge = shrunk_means(1.0, precision, precision * own, precision**2 * scatter)
        by_fold = []
        for fold in self._folds:
            rest, weight = means(_Moments._make([*np.subtract(whole[:-1], fold[:-1]), whole.unit]))
            by_fold.append(shrunk_means(1.0, weight, weight * rest, scatter, ridge).effects)
        held_out = held_out_where_few(effects, np.array(by_fold), whole.size / whole.unit)
        return Shrunk(effects, held_out, precision, ridge, information / whole.size.sum(), pvalue)


def _agreement(scores: list[np.ndarray], variance: np.ndarray) -> float:
    """The analysis of variance of the levels' total scores, with each fold's own square put at its mean.

    So only agreement between folds counts, and no few rows of a small level can decide.
    """
    count = np.count_nonzero(variance)
    products = np.sum(scores, axis=0) ** 2 - np.sum(np.square(scores), axis=0)
    return float(chdtrc(max(count - 1, 1), max(count - 1 + _ratio(products, variance).sum(), 0)))


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom > 0)
