"""A category's effects on the mean and on the log-variance, from sums by level: a one-way layout.

Row i of level l has r_i = m_l + noise, of variance exp(h_l) v_i with v_i known up to a constant. Each level's
own mean is taken out of its variance, so one reading of the rows gives both effects.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from daskivm.kernels.keyed import KeyedSums
from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.kernels.row_hash import FOLDS
from daskivm.solvers.random_effects import MANY_ROWS, LevelMeans, Prior, fit_prior

SUMS_A_LEVEL = 4 * FOLDS + 1
_BY_CHANCE = 3  # the scatter between five folds seldom passes so many times the noise
_ROUNDING = 1e-9  # of one row's weight: what a subtraction leaves of a level with no rows


def level_sums(
    code: np.ndarray, fold: np.ndarray, weight: np.ndarray, precision: np.ndarray, r: np.ndarray
) -> KeyedSums:
    """By fold: the sums of the weight, of w = weight * precision, of w r and of w r^2. Then of weight^2."""
    present, level = np.unique(code, return_inverse=True)
    w, cell = weight * precision, level * FOLDS + fold
    by_fold = [
        np.bincount(cell, one, len(present) * FOLDS).reshape(-1, FOLDS)
        for one in (weight, w, w * r, w * r**2)
    ]
    return KeyedSums(present, np.column_stack([*by_fold, np.bincount(level, weight**2)]))


class _Moments(NamedTuple):
    """Of some rows of each level; shape (L,)."""

    size: np.ndarray
    w: np.ndarray
    wr: np.ndarray
    wrr: np.ndarray
    unit: np.ndarray  # the weight of one effective row, by Kish

    @property
    def mean(self) -> np.ndarray:
        return _ratio(self.wr, self.w * (self.size > _ROUNDING * self.unit))

    @property
    def within(self) -> np.ndarray:
        return np.maximum(self.wrr - self.wr * self.mean, 0) * (self.degrees > 0)

    @property
    def degrees(self) -> np.ndarray:
        """Of `within`, in units of weight."""
        return np.where(self.size > (1 + _ROUNDING) * self.unit, self.size - self.unit, 0.0)


class Shrunk(NamedTuple):
    effects: np.ndarray  # (L,)
    by_fold: np.ndarray  # (folds, L), each without its fold
    levels: LevelMeans
    prior: Prior
    information: np.ndarray  # (L,), of each effect, over the table's rows
    pvalue: float  # of "all effects are zero", if the rows are independent


class OneWay:
    """From `level_sums` at all L levels, and the kurtosis less 1 of the standardised residuals."""

    def __init__(self, sums: np.ndarray, square_noise: float) -> None:
        by_fold = sums[:, :-1].reshape(-1, 4, FOLDS).T
        totals = by_fold.sum(axis=0)
        unit = np.where(totals[0] > 0, _ratio(sums[:, -1], totals[0]), 1.0)
        self._folds = [_Moments._make([*one, unit]) for one in by_fold]
        self._whole = whole = _Moments._make([*totals, unit])
        self._square_noise = square_noise
        # One more row, of the whole variance, keeps this defined when every level has a single row.
        spare = whole.wrr.sum() / whole.size.sum()
        self._dispersion = (whole.within.sum() + spare) / (whole.degrees.sum() + 1) + TINY_VARIANCE

    def spread(self) -> Shrunk:
        whole = self._whole
        # A loud level is loud in every fold, and one slip in only one.
        excesses = [_ratio(one.within, whole.within) - _ratio(one.size, whole.size) for one in self._folds]
        scatter = np.sum(np.square(excesses), axis=0)
        degrees = sum(one.degrees for one in self._folds)
        pooled = sum(one.within.sum() for one in self._folds) / max(np.sum(degrees), 1) + TINY_VARIANCE
        scores = [one.within / pooled - one.degrees for one in self._folds]
        pvalue = _agreement(scores, self._square_noise * whole.unit * degrees)
        return self._shrunk(
            partial(self._log_variances, scatter / _BY_CHANCE), scatter, whole.size / 2, pvalue
        )

    def mean(self, log_variance: np.ndarray) -> Shrunk:
        """Given the levels' effects on the `log_variance`."""
        whole = self._whole
        relative = np.exp(log_variance) / np.average(np.exp(log_variance), weights=whole.size)
        variance = self._dispersion * relative * whole.unit

        def means(some: _Moments) -> LevelMeans:
            return LevelMeans(
                some.mean, _ratio(variance, some.w * (some.size > _ROUNDING * some.unit), np.inf)
            )

        centre = np.average(whole.mean, weights=whole.w / relative)
        pvalue = _agreement([one.wr - centre * one.w for one in self._folds], variance * whole.w)
        scatter = _ratio(whole.wrr * whole.unit, whole.w * whole.size)
        return self._shrunk(means, scatter, whole.w / self._dispersion, pvalue)

    def _log_variances(self, least_noise: np.ndarray, some: _Moments) -> LevelMeans:
        """For a ratio q of variances with noise 2 / nu: log q, bent into q - 1 as nu falls, less its bias.

        The bend is one more degree of freedom at q = 1, without which a few small residuals would pass for a
        very quiet level.
        """
        nu = 2 * some.degrees / some.unit / self._square_noise
        q, share = _ratio(some.within / self._dispersion, some.degrees, 1.0), nu / (1 + nu)
        means = _ratio(np.log1p(share * (q - 1)), share) + share / (1 + nu)
        return LevelMeans(means, np.maximum(_ratio(np.full(len(nu), 2.0), nu, np.inf), least_noise))

    def _shrunk(
        self,
        means: Callable[[_Moments], LevelMeans],
        scatter: np.ndarray,
        information: np.ndarray,
        pvalue: float,
    ) -> Shrunk:
        whole, levels = self._whole, means(self._whole)
        prior = fit_prior(levels, scatter)
        effects = prior.effects(levels)
        by_fold = np.tile(effects, (FOLDS, 1))
        for table, one in zip(by_fold, self._folds, strict=True):
            rest = _Moments._make([*np.subtract(whole[:-1], one[:-1]), whole.unit])
            np.copyto(table, prior.effects(means(rest)), where=whole.size < MANY_ROWS * whole.unit)
        return Shrunk(effects, by_fold, levels, prior, information / whole.size.sum(), pvalue)


def _agreement(scores: list[np.ndarray], variance: np.ndarray) -> float:
    """The analysis of variance of the levels' total scores, with each fold's own square put at its mean.

    So only agreement between folds counts, and no few rows of a small level can decide.
    """
    count = np.count_nonzero(variance)
    products = np.sum(scores, axis=0) ** 2 - np.sum(np.square(scores), axis=0)
    return float(chdtrc(max(count - 1, 1), max(count - 1 + _ratio(products, variance).sum(), 0)))


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom > 0)
