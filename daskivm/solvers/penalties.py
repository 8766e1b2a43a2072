"""Penalised least squares from sums, with each block's penalty chosen by restricted likelihood (REML).

It minimises theta' G theta - 2 b' theta + the sum over blocks of lambda_k |R_k theta|^2. That is the mixed
model in which a block's R_k theta are normal, with the variance dispersion / lambda_k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskivm.kernels.clusters import ClusterSums
from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.kernels.statistic import Sums
from daskivm.solvers.normal_equations import DenseInverse, Gram, Inverse, LevelGram, LevelInverse

# A block's charge, in degrees of freedom, is a Gamma prior on its penalty.
SPARSE = 0.3  # a block that is no better than noise then vanishes
RANDOM = -1.0  # the variance of the effects is then never zero, nor are their errors (Chung and others, 2013)
FREE = np.nan  # no penalty

# The least penalty, the first and the greatest, as shares of a block's information. From a lighter start,
# a spline may settle on a rough optimum that follows a few loud rows.
_LEAST, _FIRST, _MOST = 1e-11, 1.0, 1e6
_LIGHT = 1e-5  # a spline is then nearly free; 1e-3 and 1e-6 do as well
_JITTER = 1e-11  # of the mean information, so that free columns may be collinear
# Times the squares of a block's effects and of their noise. It bounds a variance that no rows can tell.
_WIDEST_PRIOR = 10
_SETTLED = 0.05  # a chi-squared: the most that an update may still gain for any block
_DOOMED = 0.1  # of its charge; a block that has fewer degrees of freedom, and is losing them, loses all
_MOST_UPDATES = 50  # a dozen are usual


@dataclass(frozen=True, eq=False)
class Penalty:
    """The rows of R, by block. Without a `roughness`, R is the identity and each block has a ridge."""

    block: np.ndarray  # (r,)
    charges: np.ndarray  # (blocks,)
    roughness: np.ndarray | None = None  # (r, p)
    favoured: Sequence[int] = ()  # blocks that start from a light penalty, to win what others fit too

    @classmethod
    def on_roughness(cls, roughness: np.ndarray) -> "Penalty":
        """One block, which leaves free whatever R does not see."""
        return cls(np.zeros(len(roughness), dtype=int), np.array([SPARSE]), roughness)

    @classmethod
    def on_terms(cls, block: np.ndarray, charge: float = SPARSE) -> "Penalty":
        """The first block is the constant, and free."""
        return cls(block, np.r_[FREE, np.full(block.max(), charge)])

    def by_block(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.block, values, len(self.charges))

    def rough(self, theta: np.ndarray) -> np.ndarray:
        """R theta."""
        return theta if self.roughness is None else self.roughness @ theta

    def matrix(self, strengths: np.ndarray) -> np.ndarray:
        """R' diag(strengths) R."""
        return np.diag(strengths) if self.roughness is None else self.roughness.T * strengths @ self.roughness

    def inverse(self, gram: Gram, strengths: np.ndarray) -> Inverse:
        """(G + P)^-1. A block whose ridge has reached its greatest has vanished, and is left out."""
        information = gram.diagonal()
        jitter, kept = _JITTER * information.mean() + TINY_VARIANCE, np.ones(len(information), dtype=bool)
        if self.roughness is None:
            kept = (strengths < _MOST / 2 * _units(gram, self)[self.block]) | ~(self.charges > 0)[self.block]
        if isinstance(gram, LevelGram):
            return LevelInverse(gram, strengths + jitter, kept)
        matrix = gram + self.matrix(strengths)
        matrix.flat[:: len(matrix) + 1] += jitter
        return DenseInverse(matrix, kept)


@dataclass(frozen=True, eq=False)
class RegressionSums(Sums):
    """The sums over design rows D_i, for a loss with the information w_i and the score s_i."""

    gram: np.ndarray  # (p, p), sum of w_i D_i D_i'
    score: np.ndarray  # (p,), sum of s_i D_i


class Solution(NamedTuple):
    coefficients: np.ndarray  # (p,)
    strengths: np.ndarray  # (r,), the lambda of each row of R
    degrees: np.ndarray  # (r,), the degrees of freedom that each has left
    inverse: Inverse  # of G + R' diag(strengths) R; times the dispersion, the posterior covariance

    @property
    def degrees_of_freedom(self) -> float:
        return float(len(self.coefficients) - np.sum(1 - self.degrees))


def solve_at(gram: Gram, moment: np.ndarray, penalty: Penalty, strengths: np.ndarray) -> Solution:
    """The solution for given penalties. Row j of R has 1 - lambda_j (R V R')_jj degrees of freedom."""
    inverse = penalty.inverse(gram, strengths)
    if penalty.roughness is None:
        variances = inverse.diagonal()
    else:
        assert isinstance(inverse, DenseInverse)
        variances = np.sum((inverse.root @ penalty.roughness.T) ** 2, axis=0)
    degrees = np.where(variances > 0, np.maximum(1 - strengths * variances, 0), 0)
    return Solution(inverse @ moment, strengths, degrees, inverse)


def solve(
    gram: Gram,
    moment: np.ndarray,
    penalty: Penalty,
    dispersion: float,
    by_cluster: ClusterSums | None = None,
    near: Solution | None = None,
) -> Solution:
    """Fellner and Schall's update: lambda = dispersion * (degrees of freedom + charge) / |R theta|^2.

    It starts `near` an earlier solution. With the scores `by_cluster`, the dispersion of each block grows by
    its design effect.
    """
    unit, is_penalised = _units(gram, penalty), ~np.isnan(penalty.charges)
    charges = np.nan_to_num(penalty.charges)
    rows = np.maximum(penalty.by_block(np.ones(len(penalty.block))), 1)
    dispersions = np.maximum(dispersion, _JITTER * unit)  # else an exact fit could drop no block

    def strengths_at(logs: np.ndarray) -> np.ndarray:
        return (is_penalised * unit * np.exp(logs))[penalty.block]

    if by_cluster is not None:
        heaviest = penalty.inverse(gram, strengths_at(np.log(_MOST / 4)))
        dispersions *= _design_effects(gram, heaviest, penalty, dispersion, by_cluster)
    logs = np.full(len(unit), np.log(_FIRST))
    logs[list(penalty.favoured)] = np.log(_LIGHT)
    if near is not None:  # but a block that has vanished gets another chance
        logs = np.log(np.clip(penalty.by_block(near.strengths) / rows / unit, _LEAST, _FIRST))
    last_update = last_step = np.zeros(len(unit))
    for _ in range(_MOST_UPDATES):
        solution = solve_at(gram, moment, penalty, strengths_at(logs))
        squares = penalty.by_block(penalty.rough(solution.coefficients) ** 2) / dispersions
        strengths, degrees = unit * np.exp(logs), penalty.by_block(solution.degrees)
        expected = degrees + np.maximum(charges, 0) + TINY_VARIANCE
        found = strengths * squares + np.maximum(-charges, 0) + TINY_VARIANCE
        least = 1 / (_WIDEST_PRIOR * (squares + rows / unit))
        update = is_penalised * np.log(np.maximum(expected / found, least / strengths))
        step = _extrapolated(update, last_update, last_step)
        step[(update > 0) & (degrees < _DOOMED * charges)] = np.inf
        step = np.clip(logs + step, *np.log([_LEAST, _MOST])) - logs
        # The likelihood's slope is expected - found; a block with no degrees left has nothing to lose.
        if np.all(np.minimum(np.abs(expected - found), expected - charges) * np.abs(step) < _SETTLED):
            break
        logs, last_update, last_step = logs + step, update, step
    return solution


def _units(gram: Gram, penalty: Penalty) -> np.ndarray:
    """For each block, the trace of its information; over that of R'R, if there is a roughness."""
    information = gram.diagonal()
    if penalty.roughness is not None:
        return np.array([information.sum() / (np.sum(penalty.roughness**2) or 1)])
    return penalty.by_block(information) + _JITTER * information.mean()


def _extrapolated(update: np.ndarray, last_update: np.ndarray, last_step: np.ndarray) -> np.ndarray:
    """The update, lengthened by at most 1 by the secant rule where it keeps its sign and shrinks slowly."""
    fall = last_update - update
    slow = (update * last_update > 0) & (fall * update > 0)
    secant = np.abs(update * last_step / np.where(slow, fall, np.inf))
    return np.sign(update) * np.clip(secant, np.abs(update), np.abs(update) + 1)


def _design_effects(
    gram: Gram, heaviest: Inverse, penalty: Penalty, dispersion: float, by_cluster: ClusterSums
) -> np.ndarray:
    """Each block's design effect, given the free columns, which R V picks out under the `heaviest`."""
    assert isinstance(gram, np.ndarray) and isinstance(heaviest, DenseInverse)
    mixing = penalty.rough(heaviest.root.T @ heaviest.root).T
    plain = dispersion * np.sum(gram @ mixing * mixing, axis=0)
    robust = np.sum((by_cluster.deviations[:, : len(gram)] @ mixing) ** 2, axis=0)
    return np.maximum(penalty.by_block(robust) / np.maximum(penalty.by_block(plain), np.finfo(float).tiny), 1)
