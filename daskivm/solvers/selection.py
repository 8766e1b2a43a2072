"""What a column must earn to be in an index, and which columns are worth trying."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from daskivm.kernels.robust import TIE_DECIMALS
from daskivm.solvers.fisher import EntryScores

_FEWEST_NEWCOMERS = 24  # a step costs the square of its columns; this many add little to a sparse index
_NOMINATING_SHARE = 0.4  # of the penalty: the score statistic is rough, and the step judges exactly
_DIFFUSE_HINT = 4.0  # chance gives it once in 40; an exact test follows
COLLINEAR = 1e-8  # a unit column with less variance left by the others adds nothing
PINV_TOLERANCE = 1e-10  # of a covariance, whose columns may be collinear


def ranked(values: np.ndarray) -> np.ndarray:
    """The places of the values along the last axis, largest first. Of near ties, the first wins."""
    return np.argsort(-values.round(TIE_DECIMALS), kind="stable")


def first_seen(values: np.ndarray) -> np.ndarray:
    """The values without repeats, in their order."""
    return values[np.sort(np.unique(values, return_index=True)[1])]


@cache
def selection_penalty(n_rows: int, n_columns: int, n_indices: int, *, sparse: bool = True) -> float:
    """The chi-squared that a column must earn: the larger of RIC's 2 log d and BIC's log n.

    The first pays for the search, and the second lets false columns die out as n grows. If the effects are
    `sparse`, chance would still bring a column into one index in five, so Zhang and Shen add 2 log log d to
    RIC. For several indices it is the chi-squared, on that many degrees of freedom, that is as rare.
    """
    correction = max(np.log(n_columns), 1) if sparse else 1
    single = max(2 * np.log(n_columns * correction), np.log(n_rows))
    return float(special.chdtri(n_indices, special.chdtrc(1, single))) if n_indices else 0.0


class Candidates(NamedTuple):
    columns: np.ndarray  # those in use, with the most promising others
    significant: np.ndarray  # the others whose score statistic already exceeds the penalty
    diffuse: bool = False  # the rest seem to matter together, though none does alone


def candidate_columns(
    active: np.ndarray, entry: EntryScores, covariance: np.ndarray, penalty: float, eligible: np.ndarray
) -> Candidates:
    """Ranks all d columns by Rao's score statistic, u_j' V^-1 u_j / c_j.

    u_j and c_j are column j's scores and variance after its regression on the `active` columns, by the
    (d, d) `covariance`. This takes the rows' weights as unrelated to the column, so it only nominates.
    Only those marked `eligible` may enter.
    """
    if not len(active):
        return Candidates(active, active)
    precision = np.linalg.pinv(covariance[np.ix_(active, active)], rtol=PINV_TOLERANCE, hermitian=True)
    regression = precision @ covariance[active]
    scores = entry.scores - regression.T @ entry.scores[active]
    variances = np.diagonal(covariance) - np.sum(regression * covariance[active], axis=0)
    squares = np.sum(scores @ np.linalg.pinv(entry.variance, hermitian=True) * scores, axis=1)
    free = eligible & (variances > COLLINEAR)
    statistic = np.where(free, squares / np.maximum(variances, COLLINEAR), 0.0)
    best = ranked(statistic)[: max(_FEWEST_NEWCOMERS, len(active))]
    faint = statistic[free & (statistic <= penalty)]
    return Candidates(
        np.union1d(active, best[statistic[best] > _NOMINATING_SHARE * penalty]),
        np.sort(best[statistic[best] > penalty]),
        diffuse_gain(faint.sum(), len(faint) * entry.scores.shape[1]) > _DIFFUSE_HINT,
    )


def diffuse_gain(statistic: float, degrees: int) -> float:
    """Twice the log of the Bayes factor for many small normal effects, at their likeliest size, against none.

    For their joint chi-squared X on m degrees of freedom, it is X - m - m log(X / m).
    """
    return statistic - degrees * (1 + np.log(statistic / degrees)) if statistic > degrees > 0 else 0.0
