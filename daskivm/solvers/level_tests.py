"""The analysis of variance of scores by level, at a cost of O(n + L), and what clusters do to it."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from daskivm.kernels.robust import TINY_VARIANCE

_PRIOR_ROWS = 10  # what shrinkage is worth to a typical category


def cluster_optimism(code: np.ndarray, cluster: np.ndarray, residual: np.ndarray) -> float:
    """How far the mean square grows if each level's effect is fitted without the rest of a row's cluster."""
    cell = np.unique(code * (cluster.max() + 1) + cluster, return_inverse=True)[1]
    rows = np.bincount(code)[code]
    centred = residual - (np.bincount(code, residual) / np.maximum(np.bincount(code), 1))[code]
    shift = (np.bincount(cell, centred)[cell] - centred) / (rows - np.bincount(cell)[cell] + _PRIOR_ROWS)
    return max(float(np.mean((residual + shift) ** 2) / (np.mean(residual**2) + TINY_VARIANCE)), 1.0)


class LevelTest(NamedTuple):
    pvalue: float
    design_effect: float


def level_test(code: np.ndarray, score: np.ndarray, cluster: np.ndarray | None = None) -> LevelTest:
    """Whether centred scores of one level agree, beyond those that share a cluster.

    With S_lg the sum over level l in cluster g, T = sum over l of (sum over g != h of S_lg S_lh) / n_l. It
    has mean zero whatever the dependence within a cluster, and is read as a scaled chi-squared with the same
    variance and skew. For independent rows that is the analysis of variance.
    """
    rows, sums = np.maximum(np.bincount(code), 1), score
    if cluster is not None:
        cells, cell = np.unique(code * (cluster.max() + 1) + cluster, return_inverse=True)
        code, sums = cells // (cluster.max() + 1), np.bincount(cell, score)
    total, squares, fourths = (np.bincount(code, power) for power in (sums, sums**2, (sums**2) ** 2))
    sizes = np.sqrt(np.maximum(squares**2 - fourths, 0)) / rows
    design_effect = max(squares.sum() / max(score @ score, TINY_VARIANCE), 1.0)
    if sizes.max() < TINY_VARIANCE:
        return LevelTest(1.0, design_effect)
    scale = np.sum(sizes**3) / np.sum(sizes**2)
    degrees = np.sum(sizes**2) / scale**2
    statistic = np.sum((total**2 - squares) / rows) / scale + degrees
    pvalue = chdtrc(max(degrees - 1, 1), max(statistic, 0))  # centring takes one degree of freedom
    return LevelTest(float(pvalue), design_effect)
