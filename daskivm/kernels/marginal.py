"""Each column alone against one bounded score w, from power sums: its slope, and a p-value.

The statistics are Stein's of the first and second order, sum w q(x), with q the column's orthogonal
polynomials. Both are read against their law under a permutation of the rows.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.special import ndtr, stdtr

from daskivm.kernels.clusters import ClusterSums
from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.kernels.screening import ColumnSums

HIGHEST_POWER = 6  # of x, for the skewness of its square
_CURVED_SHARE = 0.05  # of the level goes to the second order; the first then loses next to no power
_TWO_VALUES = 1e-5  # of the kurtosis; if a line leaves less of the square, that is only rounding
_DECILE_SPAN = 2.5631  # deviations, from the 10% quantile of a normal law to the 90%
_LEAST_SKEW = 1e-4


@dataclass(frozen=True, eq=False)
class Marginals:
    """The columns' own tests: each of shape (d,), and NaN for a column that does not vary."""

    change: np.ndarray  # of w's line, from the column's low value to its high one
    pvalue: np.ndarray


@np.errstate(all="ignore")
def marginal_tests(sums: ColumnSums, moments: np.ndarray, clusters: np.ndarray | None) -> Marginals:
    """The factors of the `centred` sums are w and a nuisance u, then w and 1 within each cluster.

    `moments` are the means of w, w^2, w^3, u, u^2 and w u. `clusters` holds their rows, in shape (ways, G).
    """
    mean, square, cube, mean_u, square_u, product = moments
    variance, variance_u, covariance = square - mean**2, square_u - mean_u**2, product - mean * mean_u
    on_u = covariance / variance_u if variance_u > TINY_VARIANCE else 0.0
    skewness = (cube - 3 * mean * square + 2 * mean**3) / variance**1.5

    n, deviation = sums.powers[0], np.sqrt(sums.powers[2] / sums.powers[0])
    m = np.array([total / n / deviation**p for p, total in enumerate(sums.powers)])  # of z, x standardised
    ones, linear, squared = (total / deviation**p for p, total in enumerate(sums.weighted))
    curved, curved_variance = squared - m[3] * linear - ones, m[4] - m[3] ** 2 - 1
    has_two_values = curved_variance < _TWO_VALUES * m[4]

    orders = (linear, 1.0, m[3]), (curved, curved_variance, _third_moment_of_curve(m))
    pvalues = []
    for totals, q_variance, q_third in orders:
        statistic = totals[0] - on_u * totals[1]
        z = statistic / np.sqrt(n * q_variance * (variance - on_u * covariance))
        pvalue = _skewed_pvalue(z, skewness * q_third / q_variance**1.5 / np.sqrt(n))
        if clusters is not None:
            of_w, of_ones = np.reshape(totals[2:], (2, *clusters.shape, -1))
            by_cluster = ClusterSums(clusters, clusters, of_w - ones[0] / n * of_ones)
            t = statistic / np.linalg.norm(by_cluster.deviations, axis=0)
            pvalue = np.maximum(pvalue, 2 * stdtr(by_cluster.degrees, -np.abs(t)))
        pvalues.append(pvalue)
    either = np.fmin(sidak(pvalues[0], 1 / (1 - _CURVED_SHARE)), sidak(pvalues[1], 1 / _CURVED_SHARE))
    span = np.where(has_two_values, np.sqrt(m[3] ** 2 + 4), _DECILE_SPAN)
    change, pvalue = span * (linear[0] - on_u * linear[1]) / n, np.where(has_two_values, pvalues[0], either)
    return Marginals(np.where(sums.varies, change, np.nan), np.where(sums.varies, pvalue, np.nan))


def _third_moment_of_curve(m: np.ndarray) -> np.ndarray:
    """E (z^2 - m3 z - 1)^3, from the moments m of a standardised z."""
    return np.sum(
        [
            comb(3, a) * comb(3 - a, b) * (-m[3]) ** b * (-1) ** (3 - a - b) * m[2 * a + b]
            for a in range(4)
            for b in range(4 - a)
        ],
        axis=0,
    )


def _skewed_pvalue(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Two-sided. The long tail is a gamma law's, by Wilson and Hilferty; the short one is taken as normal."""
    toward = np.maximum(skewness * np.sign(z), _LEAST_SKEW)
    normal = 6 / toward * (np.cbrt(1 + toward * np.abs(z) / 2) - 1) + toward / 6
    return np.minimum(2 * ndtr(-normal), 1)


@np.errstate(divide="ignore")
def sidak(least: np.ndarray, count: np.ndarray | float) -> np.ndarray:
    """The chance that the least of so many independent p-values is as small."""
    return -np.expm1(count * np.log1p(-least))
