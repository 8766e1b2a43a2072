"""A test of "this function of the residual does not depend on x" that allows for the search over directions.

Given X, the moments of an independent bounded w are nearly normal with a covariance that X alone fixes,
whatever the laws of x and of the noise. Each statistic below suits one kind of dependence and pays for its
own search; Bonferroni's rule joins them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc

from daskivm.links.index_function import IndexFunction
from daskivm.stages.adaptive.stein import LEAST_VARIANCE, Evidence, Moments, Stein

LEVEL = 0.01  # at a larger p-value, the fit keeps the function constant
DECIDED = 1e-16  # a smaller p-value tells nobody anything more

# A sum over the few rows where a rare column is not zero is far from normal. Each variance is therefore
# raised as if by some imagined rows, which matters to no other column.
_ONE_EXTREME_ROW = 16  # the square of a truncated entry
_ROWS_FOR_A_PAIR = 3
_ROWS_FOR_A_TREND = 10
_COLLINEAR = 1e-8  # an eigenvalue of C


def independence_pvalue(stein: Stein, evidence: Evidence, mean: IndexFunction) -> float:
    """A p-value below 1e-16 is only a bound: the dearer statistics are then skipped."""
    moments = evidence.whole
    tests: list[Callable[[], float]] = [partial(_largest_first_order, stein, moments)]
    if mean.n_indices:
        tests += [partial(_trend_along, stein, moments, mean.directions_over(stein.sample.places)[:, 0])]
    if not stein.sample.screened:  # columns that were chosen for their moments would bias these two
        tests += [partial(_breusch_pagan, stein, moments), partial(_split_curvature, stein, evidence)]
    tests += [partial(_largest_second_order, stein, moments)]
    shares = len(tests) + 1  # the spare share covers the error of the normal approximations
    smallest = 1.0
    for test in tests:
        smallest = min(smallest, shares * test())
        if smallest < DECIDED:
            break
    return float(smallest)


def _largest_first_order(stein: Stein, moments: Moments) -> float:
    """max m_j^2 / C_jj, over all the table's d columns."""
    variances = np.diagonal(stein.covariance) + _ONE_EXTREME_ROW / len(stein.sample)
    return stein.sample.n_columns * chdtrc(1, np.max(moments.first**2 / variances))


def _largest_second_order(stein: Stein, moments: Moments) -> float:
    """max U_jk^2 / var(t_j t_k), over all d (d + 1) / 2 pairs."""
    d, variances = stein.sample.n_columns, np.diagonal(stein.covariance)
    fourth_moments = np.diagonal(stein.product_variance) + variances**2
    typical_square = 1 + fourth_moments / np.maximum(variances, LEAST_VARIANCE)
    imagined = _ROWS_FOR_A_PAIR * np.outer(typical_square, typical_square) / len(stein.sample)
    return d * (d + 1) / 2 * chdtrc(1, np.max(moments.second**2 / (stein.product_variance + imagined)))


def _breusch_pagan(stein: Stein, moments: Moments) -> float:
    """m' C^-1 m: Koenker's form of that test, with w for the squared residual."""
    values, vectors = stein.spectrum
    kept = values > _COLLINEAR
    return chdtrc(max(kept.sum(), 1), np.sum((moments.first @ vectors[:, kept]) ** 2 / values[kept]))


def _trend_along(stein: Stein, moments: Moments, direction: np.ndarray) -> float:
    """A linear and a quadratic trend along a direction that was chosen without w."""
    index = stein.t @ direction
    imagined = _ROWS_FOR_A_TREND / len(index) * np.diag([1, index.var()]) * index.var()
    covariance = np.cov([index, index**2], bias=True) + imagined
    trends = np.array([direction @ moments.first, direction @ moments.second @ direction])
    return float(chdtrc(2, trends @ np.linalg.pinv(covariance, hermitian=True) @ trends))


def _split_curvature(stein: Stein, evidence: Evidence) -> float:
    """Each half of the rows finds the principal Hessian direction, and the other half tests it."""
    root, pvalues = stein.inverse_root, []
    for finding, testing in (evidence.halves, evidence.halves[::-1]):
        values, vectors = np.linalg.eigh(root @ finding.second @ root)
        pvalues.append(_trend_along(stein, testing, root @ vectors[:, np.abs(values).argmax()]))
    return 2 * min(pvalues)
