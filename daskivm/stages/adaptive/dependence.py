"""A test of "these weights do not depend on x" that allows for the search over directions.

Given X, the moments of independent bounded weights are nearly normal with a covariance that X alone fixes,
whatever the laws of x and of the noise. Each statistic below suits one kind of dependence and pays for its
own search; Bonferroni's rule joins them.
"""

import numpy as np
from scipy.special import chdtrc

from daskivm.links.index_function import IndexFunction
from daskivm.stages.adaptive.start import inverse_root
from daskivm.stages.adaptive.stein import Evidence, Moments, Stein

LEVEL = 0.01  # at a larger p-value, the fit keeps the function constant


def independence_pvalue(stein: Stein, evidence: Evidence, mean: IndexFunction) -> float:
    sample, moments = stein.sample, evidence.whole
    d, slack = sample.n_columns, 10 / len(sample)  # the slack protects against products that are rarely nonzero
    pvalues = [
        d * chdtrc(1, np.max(moments.first**2 / (np.diagonal(stein.covariance) + slack))),
        d * (d + 1) / 2 * chdtrc(1, np.max(moments.second**2 / (stein.product_variance + slack))),
    ]
    if mean.n_indices:
        pvalues.append(_along(stein, moments, mean.directions_over(np.arange(len(moments.first)))[:, 0]))
    if not sample.screened:  # columns that were chosen for their moments would bias these two
        values, vectors = np.linalg.eigh(stein.covariance)
        kept = values > 1e-8
        pvalues.append(chdtrc(max(kept.sum(), 1), np.sum((moments.first @ vectors[:, kept]) ** 2 / values[kept])))
        pvalues.append(2 * min(_across(stein, *pair) for pair in (evidence.halves, evidence.halves[::-1])))
    return float(min(len(pvalues) * min(pvalues), 1.0))


def _along(stein: Stein, moments: Moments, direction: np.ndarray) -> float:
    """A linear and a quadratic trend along a direction that was chosen without these weights."""
    index = stein.t @ direction
    covariance = np.cov([index, index**2], bias=True) + 10 / len(index) * np.diag([1, index.var()]) * index.var()
    trends = np.array([direction @ moments.first, direction @ moments.second @ direction])
    return float(chdtrc(2, trends @ np.linalg.pinv(covariance, hermitian=True) @ trends))


def _across(stein: Stein, finding: Moments, testing: Moments) -> float:
    """One half of the rows finds the direction of most curvature, and the other half tests it."""
    root = inverse_root(stein.covariance, len(stein.sample))
    values, vectors = np.linalg.eigh(root @ finding.second @ root)
    return _along(stein, testing, root @ vectors[:, np.abs(values).argmax()])
