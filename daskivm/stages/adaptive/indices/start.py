"""Directions from Stein moments: a soft threshold and the Fantope choose the columns."""

from typing import NamedTuple

import numpy as np

from daskivm.kernels.robust import TIE_DECIMALS
from daskivm.solvers.fantope import solve_either_sign
from daskivm.solvers.selection import ranked
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.adaptive.indices.link import ROWS_A_PARAMETER, WIDEST_START
from daskivm.stages.adaptive.indices.stein import Moments, Stein, shrunk_inverse_root
from daskivm.stages.adaptive.sample.rows import LEAST_VARIANCE

_FANTOPE_SHARE = 0.7  # of the threshold: the Fantope pools a column's entries, so each may be weaker
_FANTOPE_TOLERANCE, _FANTOPE_ITERATIONS = 0.05, 10  # only the support is used, and it settles early
_LEAST_LOADING = 0.02  # what so rough a solution leaves on columns outside its support
_RANKING_THRESHOLD = 2.0  # a z-value; without it, the noise of d entries would decide a column's rank
_MARGINAL_SHARE = 1e-3  # breaks the ties between collinear columns, whose partial z-values vanish


class _Supports(NamedTuple):
    """The columns that each rule picks."""

    by_first: np.ndarray  # the soft threshold of the first-order z-values
    by_second: np.ndarray  # the Fantope of the second-order z-values
    by_rank: np.ndarray  # all eligible columns, the strongest first


def stein_directions(stein: Stein, moments: Moments, v: int) -> list[np.ndarray]:
    """Candidates of shape (d, v), the likeliest first. Each order of moment is blind to some links."""
    by_first, by_second, by_rank = _supports(stein, moments, v)
    strongest = by_rank[: max(min(WIDEST_START, len(stein.sample) // ROWS_A_PARAMETER), v)]
    recipes = [  # the columns, and whether each order counts
        (np.union1d(by_first, by_second), True, True),
        (by_second, False, True),
        (strongest, True, True),
    ]
    if v == 1:
        recipes += [(by_first, True, False), (strongest, True, False)]
    chosen = [(by_rank[np.isin(by_rank, columns)][:WIDEST_START], orders) for columns, *orders in recipes]
    return [
        _leading_directions(stein, moments, columns, v, *orders)
        for columns, orders in chosen
        if len(columns) >= v
    ]


def _supports(stein: Stein, moments: Moments, v: int) -> _Supports:
    """The supports, from the z-values of C^-1 m and C^-1 U C^-1, so that the thresholds have no units."""
    whitening = stein.inverse_root @ stein.inverse_root
    variances = np.sum(whitening @ stein.covariance * whitening, axis=1)
    whitening /= np.sqrt(np.maximum(variances, LEAST_VARIANCE))[:, None]
    first, second = whitening @ moments.first, whitening @ moments.second @ whitening.T
    level = np.sqrt(stein.sample.selection_penalty(1))
    fantope = solve_either_sign(second, v, _FANTOPE_SHARE * level, _FANTOPE_TOLERANCE, _FANTOPE_ITERATIONS)
    curvature = np.sum(soft_threshold(second, _RANKING_THRESHOLD) ** 2, axis=1)
    strength = first**2 + curvature + _MARGINAL_SHARE * moments.first**2
    eligible = stein.sample.eligible
    return _Supports(
        np.flatnonzero(soft_threshold(first, level)),
        np.flatnonzero(np.abs(fantope.components).max(axis=1) > _LEAST_LOADING),
        eligible[ranked(strength[eligible])],
    )


def _leading_directions(
    stein: Stein, moments: Moments, columns: np.ndarray, v: int, with_first: bool, with_second: bool
) -> np.ndarray:
    """The top eigenvectors of U^2 + 2 m m' on the whitened `columns`. Squaring lets U's signs differ."""
    block = np.ix_(columns, columns)
    root = shrunk_inverse_root(*np.linalg.eigh(stein.covariance[block]), len(stein.sample))
    m, u = root @ moments.first[columns], root @ moments.second[block] @ root
    matrix = u @ u if with_second else np.zeros_like(u)
    if with_first:
        matrix += 2 * np.outer(m, m)
    vectors = np.linalg.eigh(matrix)[1]
    directions = np.zeros((len(moments.first), v))
    directions[columns] = root @ vectors[:, ::-1][:, :v]
    largest = directions[np.abs(directions).round(TIE_DECIMALS).argmax(axis=0), np.arange(v)]
    return directions * np.where(largest < 0, -1, 1)
