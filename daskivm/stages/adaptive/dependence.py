"""A test of "these weights do not depend on x" that allows for the search over directions.

Given X, the moments of independent bounded weights are nearly normal with a covariance that X alone fixes,
whatever the laws of x and of the noise. Each statistic below suits one kind of dependence and pays for its
own search; Bonferroni's rule joins them.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from daskivm.links.index_function import IndexFunction
from daskivm.stages.adaptive.stein import Evidence, Moments, Stein

LEVEL = 0.01  # at a larger p-value, the fit keeps the function constant
DECIDED = 1e-16


def independence_pvalue(stein: Stein, evidence: Evidence, mean: IndexFunction) -> float:
    """A p-value below 1e-16 is only a bound: the dearer statistics are then skipped."""
    statistics = 2 + bool(mean.n_indices) + 2 * (not stein.sample.screened)
    count = statistics + 1  # the spare share covers the error of the normal approximations
    smallest = 1.0
    for pvalue in _pvalues(stein, evidence, mean):
        smallest = min(smallest, count * pvalue)
        if smallest < DECIDED:
            break
    return float(smallest)


def _pvalues(stein: Stein, evidence: Evidence, mean: IndexFunction) -> Iterator[float]:
    sample, moments = stein.sample, evidence.whole
    d, n = sample.n_columns, len(sample)
    yield d * chdtrc(1, np.max(moments.first**2 / (np.diagonal(stein.covariance) + 16 / n)))
    if mean.n_indices:
        yield _along(stein, moments, mean.directions_over(np.arange(len(moments.first)))[:, 0])
    if not sample.screened:  # columns that were chosen for their moments would bias these two
        values, vectors = stein.spectrum
        kept = values > 1e-8
        yield chdtrc(max(kept.sum(), 1), np.sum((moments.first @ vectors[:, kept]) ** 2 / values[kept]))
        yield 2 * min(_across(stein, *pair) for pair in (evidence.halves, evidence.halves[::-1]))
    # A sum over the few rows where two rare columns meet is far from normal; three imagined rows tame it.
    variances = np.diagonal(stein.covariance)
    typical = 1 + (np.diagonal(stein.product_variance) + variances**2) / np.maximum(variances, 1e-12)
    noise = stein.product_variance + 3 * np.outer(typical, typical) / n
    yield d * (d + 1) / 2 * chdtrc(1, np.max(moments.second**2 / noise))


def _along(stein: Stein, moments: Moments, direction: np.ndarray) -> float:
    """A linear and a quadratic trend along a direction that was chosen without these weights."""
    index = stein.t @ direction
    covariance = (
        np.cov([index, index**2], bias=True) + 10 / len(index) * np.diag([1, index.var()]) * index.var()
    )
    trends = np.array([direction @ moments.first, direction @ moments.second @ direction])
    return float(chdtrc(2, trends @ np.linalg.pinv(covariance, hermitian=True) @ trends))


def _across(stein: Stein, finding: Moments, testing: Moments) -> float:
    """One half of the rows finds the direction of most curvature, and the other half tests it."""
    root = stein.inverse_root
    values, vectors = np.linalg.eigh(root @ finding.second @ root)
    return _along(stein, testing, root @ vectors[:, np.abs(values).argmax()])
