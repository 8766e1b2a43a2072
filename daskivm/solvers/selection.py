"""What a column must earn to be in an index, and which columns are worth trying."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from daskivm.solvers.fisher import EntryScores

_TIE_DECIMALS = 6  # so that rounding, which changes with the chunks, cannot break a tie
_FEWEST_NEWCOMERS = 24  # a step costs the square of its columns; this many add little to a sparse index
_NOMINATING_SHARE = 0.4  # of the penalty: the score statistic is rough, and the step judges exactly
_DIFFUSE_HINT = 4.0  # chance gives it once in 40; an exact test follows
_COLLINEAR = 1e-8  # a column with less of its variance left by the index's columns adds nothing
_PINV_TOLERANCE = 1e-10


def ranked(values: np.ndarray) -> np.ndarray:
    """The places of the values along the last axis, largest first. Of near ties, the first wins."""
    return np.argsort(-values.round(_TIE_DECIMALS), kind="stable")


def first_seen(values: np.ndarray) -> np.ndarray:
    """Without repeats, in their order."""
    return values[np.sort(np.unique(values, return_index=True)[1])]


@cache
def selection_penalty(n_rows: int, n_columns: int, n_indices: int) -> float:
    """The chi-squared that a column must earn: the larger of RIC's 2 log d and BIC's log n.

    The first pays for the search, and the second lets false columns die out as n grows. For several indices
    it is the chi-squared, on that many degrees of freedom, that is as rare by chance.
    """
    single = max(2 * np.log(n_columns), np.log(n_rows))
    return float(special.chdtri(n_indices, special.chdtrc(1, single))) if n_indices else 0.0


def column_penalties(penalty: float, n_indices: int, blocks: np.ndarray) -> np.ndarray:
    """Each column's share of the chi-squared that is as rare for its block as `penalty` is for one column."""
    sizes = np.bincount(blocks)[blocks]
    if not penalty or sizes.max(initial=1) == 1:
        return np.full(len(blocks), penalty)
    return special.chdtri(n_indices * sizes, special.chdtrc(n_indices, penalty)) / sizes


def whole_blocks(columns: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Sorted, with all the others of their blocks."""
    return np.flatnonzero(np.isin(blocks, blocks[columns]))


class Candidates(NamedTuple):
    columns: np.ndarray  # those in use, with the most promising others
    significant: np.ndarray  # the others whose score statistic already exceeds the penalty
    diffuse: bool = False  # the rest seem to matter together, though none does alone


def candidate_columns(
    active: np.ndarray, entry: EntryScores, covariance: np.ndarray, penalty: float, blocks: np.ndarray
) -> Candidates:
    """Ranks all d columns by Rao's score statistic, u_j' V^-1 u_j / c_j.

    u_j and c_j are column j's scores and variance after its regression on the `active` columns, by the
    (d, d) `covariance`. This takes the rows' weights as unrelated to the column, so it only nominates.
    The columns of one of the `blocks` are judged by their sum.
    """
    if not len(active):
        return Candidates(active, active)
    precision = np.linalg.pinv(covariance[np.ix_(active, active)], rtol=_PINV_TOLERANCE, hermitian=True)
    regression = precision @ covariance[active]
    scores = entry.scores - regression.T @ entry.scores[active]
    variances = np.diagonal(covariance) - np.sum(regression * covariance[active], axis=0)
    squares = np.sum(scores @ np.linalg.pinv(entry.variance, hermitian=True) * scores, axis=1)
    statistic = np.where(variances > _COLLINEAR, squares / np.maximum(variances, _COLLINEAR), 0.0)
    v = entry.scores.shape[1]
    of_block = np.bincount(blocks, statistic)
    surplus = of_block - np.bincount(blocks, column_penalties(penalty, v, blocks))
    best = ranked(surplus)[: max(_FEWEST_NEWCOMERS, len(active))]
    nominated = np.isin(
        blocks, best[(surplus[best] > (_NOMINATING_SHARE - 1) * penalty) & (of_block[best] > 0)]
    )
    faint = statistic[(variances > _COLLINEAR) & (surplus[blocks] <= 0)]
    return Candidates(
        np.union1d(whole_blocks(active, blocks), np.flatnonzero(nominated)),
        np.flatnonzero(np.isin(blocks, best[surplus[best] > 0])),
        diffuse_gain(faint.sum(), len(faint) * v) > _DIFFUSE_HINT,
    )


def diffuse_gain(statistic: float, degrees: int) -> float:
    """Twice the log of the Bayes factor for many small normal effects, at their likeliest size, against none.

    For their joint chi-squared X on m degrees of freedom, it is X - m - m log(X / m).
    """
    return statistic - degrees * (1 + np.log(statistic / degrees)) if statistic > degrees > 0 else 0.0
