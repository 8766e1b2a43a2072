"""A test of "this function of the residual does not depend on x" that allows for the search over directions.

Given X, the moments of an independent bounded w are nearly normal with a covariance that X alone fixes,
whatever the laws of x and of the noise. Each statistic below suits one kind of dependence and pays for its
own search; Bonferroni's rule joins them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri

from daskivm.links.index_function import IndexFunction
from daskivm.solvers.selection import COLLINEAR
from daskivm.stages.adaptive.indices.stein import Evidence, Moments, Stein
from daskivm.stages.adaptive.sample.rows import LEAST_VARIANCE

LEVEL = 0.01  # at a larger p-value, the fit keeps the function constant
SIDE_SHARE = 0.1  # of the level, for each test beside this one, so that this one keeps its power
_MOST_SHARES = 6  # of the level: one for each statistic, and a spare
DECIDED = 1e-16  # a smaller p-value tells nobody anything more

# A sum over the few rows where a rare column is not zero is far from normal. Each variance is therefore
# raised as if by some imagined rows, which matters to no other column.
_ONE_EXTREME_ROW = 16  # the square of a truncated entry
_ROWS_FOR_A_PAIR = 3
_ROWS_FOR_A_TREND = 10


class _Reference:
    """The statistics' laws: chi-squared, or with clusters Rao and Scott's F after the design effects."""

    def __init__(self, stein: Stein, evidence: Evidence) -> None:
        self._d, self._clusters = len(stein.covariance), evidence.by_cluster
        effects = np.ones(2 * self._d)
        if self._clusters is not None:
            effects = np.maximum(np.sum(self._clusters.deviations**2, axis=0) / stein.plain_variances, 1)
        self.linear_effects = effects[: self._d]
        self.column_effects = effects.reshape(2, -1).max(axis=0)  # these bound those of a column's products

    def effects_along(self, directions: np.ndarray) -> np.ndarray:
        """The covariance of the first moments along directions (d, k) of unit, uncorrelated indices."""
        if self._clusters is None:
            return np.eye(directions.shape[1])
        deviations = self._clusters.deviations[:, : self._d] @ directions
        return deviations.T @ deviations

    def tail(self, degrees: float, statistic: float) -> float:
        if self._clusters is None:
            return float(chdtrc(degrees, statistic))
        return float(fdtrc(degrees, self._clusters.degrees * degrees, statistic / degrees))


def independence_pvalue(
    stein: Stein, evidence: Evidence, mean: IndexFunction, of_levels: float = 1.0
) -> float:
    """`of_levels` is the least p-value of any category, which counts as one more column of the first test.

    A p-value below 1e-16 is only a bound: the dearer statistics are then skipped.
    """
    moments, law = evidence.whole, _Reference(stein, evidence)
    tests: list[Callable[[Stein, _Reference], float]] = [partial(_largest_first_order, moments)]
    if mean.n_indices:
        tests += [partial(_trend_along, moments, mean.directions_over(stein.sample.places)[:, 0])]
    # Columns that were chosen for their moments would bias these two. So would a held-out score beside its
    # own columns: what they leave of it is the noise of the row's own fold.
    if not (stein.sample.draw.screened or stein.sample.draw.background):
        tests += [partial(_breusch_pagan, moments), partial(_split_curvature, evidence)]
    tests += [partial(_largest_second_order, moments)]
    shares = len(tests) + 1  # the spare share covers the error of the normal approximations
    smallest = min(shares * stein.sample.n_columns * of_levels, 1.0)
    for test in tests:
        smallest = min(smallest, shares * test(stein, law))
        if smallest < DECIDED:
            break
    return float(smallest)


def first_order_threshold(d: int) -> float:
    """The z-value at which one of d columns passes alone."""
    return float(-ndtri(LEVEL / (2 * _MOST_SHARES * d)))


def _largest_first_order(moments: Moments, stein: Stein, law: _Reference) -> float:
    """max m_j^2 / C_jj, over all the table's d columns."""
    variances = np.diagonal(stein.covariance) + _ONE_EXTREME_ROW / stein.sample.effective_size
    return stein.sample.n_columns * law.tail(1, np.max(moments.first**2 / (variances * law.linear_effects)))


def _largest_second_order(moments: Moments, stein: Stein, law: _Reference) -> float:
    """max U_jk^2 / var(t_j t_k), over all d (d + 1) / 2 pairs."""
    d, variances = stein.sample.n_columns, np.diagonal(stein.covariance)
    fourth_moments = np.diagonal(stein.product_variance) + variances**2
    typical_square = 1 + fourth_moments / np.maximum(variances, LEAST_VARIANCE)
    imagined = _ROWS_FOR_A_PAIR * np.outer(typical_square, typical_square) / stein.sample.effective_size
    noise = (stein.product_variance + imagined) * np.sqrt(np.outer(law.column_effects, law.column_effects))
    return d * (d + 1) / 2 * law.tail(1, np.max(moments.second**2 / noise))


def _breusch_pagan(moments: Moments, stein: Stein, law: _Reference) -> float:
    """m' C^-1 m: Koenker's form of that test, with w for the squared residual.

    Under design effects it is a sum of unequal chi-squareds, which Satterthwaite's rule matches with one.
    """
    values, vectors = stein.spectrum
    kept = values > COLLINEAR
    if not kept.any():
        return 1.0
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    effects = law.effects_along(whitening)
    total, squares = (max(moment, len(effects)) for moment in (np.trace(effects), np.sum(effects**2)))
    return law.tail(total**2 / squares, np.sum((moments.first @ whitening) ** 2) * total / squares)


def _trend_along(moments: Moments, direction: np.ndarray, stein: Stein, law: _Reference) -> float:
    """A linear and a quadratic trend along a direction that was chosen without w."""
    index, sample = direction.astype(np.float32) @ stein.by_column, stein.sample
    covariance = np.cov([index, index**2], bias=True, aweights=sample.batch.weight)
    variance = max(covariance[0, 0], LEAST_VARIANCE)
    covariance += _ROWS_FOR_A_TREND / sample.effective_size * np.diag([variance, variance**2])
    trends = np.array([direction @ moments.first, direction @ moments.second @ direction])
    shares = direction**2 / max(direction @ direction, LEAST_VARIANCE)
    effect = max(
        law.effects_along(direction[:, None] / np.sqrt(variance)).item(), shares @ law.column_effects, 1
    )
    return law.tail(2, trends @ np.linalg.pinv(covariance, hermitian=True) @ trends / effect)


def _split_curvature(evidence: Evidence, stein: Stein, law: _Reference) -> float:
    """Each half of the rows finds the principal Hessian direction, and the other half tests it."""
    root, pvalues = stein.inverse_root, []
    for finding, testing in (evidence.halves, evidence.halves[::-1]):
        values, vectors = np.linalg.eigh(root @ finding.second @ root)
        pvalues.append(_trend_along(testing, root @ vectors[:, np.abs(values).argmax()], stein, law))
    return 2 * min(pvalues)
