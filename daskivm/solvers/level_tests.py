"""The analysis of variance of scores by level, at a cost of O(n + L), and what clusters do to it."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from daskivm.kernels.robust import TINY_VARIANCE

_PRIOR_ROWS = 10  # what shrinkage is worth to a typical category


def _cells(code: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level of each cell of the table of levels by clusters that has rows, and each row's cell."""
    clusters = cluster.max() + 1
    cells, cell = np.unique(code * clusters + cluster, return_inverse=True)
    return cells // clusters, cell


def is_nested(code: np.ndarray, cluster: np.ndarray) -> bool:
    """Whether the levels have rows in fewer than two clusters each, on average."""
    return len(_cells(code, cluster)[0]) < 2 * len(np.unique(code))


def stretches(code: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Cuts each level's m rows, in order of `position`, into sqrt(m) / 2 stretches; or at least into two."""
    rows, order = np.bincount(code), np.lexsort((position, code))
    rank = np.argsort(order) - (np.cumsum(rows) - rows)[code]
    return rank * np.maximum(np.sqrt(rows).astype(int) // 2, 2)[code] // rows[code]


def cluster_optimism(code: np.ndarray, cluster: np.ndarray, residual: np.ndarray) -> float:
    """How far the mean square grows if each level's effect is fitted without the rest of a row's cluster."""
    cell, rows = _cells(code, cluster)[1], np.bincount(code)[code]
    centred = residual - (np.bincount(code, residual) / np.maximum(np.bincount(code), 1))[code]
    shift = (np.bincount(cell, centred)[cell] - centred) / (rows - np.bincount(cell)[cell] + _PRIOR_ROWS)
    return max(float(np.mean((residual + shift) ** 2) / (np.mean(residual**2) + TINY_VARIANCE)), 1.0)


class LevelTest(NamedTuple):
    pvalue: float
    design_effect: float


def level_test(
    code: np.ndarray, score: np.ndarray, cluster: np.ndarray | None = None, noise: np.ndarray | None = None
) -> LevelTest:
    """Whether centred scores of one level agree, beyond those that share a cluster.

    With S_lg the sum over level l in cluster g, T = sum over l of (sum over g != h of S_lg S_lh) / n_l. It
    has mean zero whatever the dependence within a cluster, and is read as a scaled chi-squared with the same
    variance and skew. For independent rows that is the analysis of variance.

    That variance comes from the scores themselves, so a level of m rows that dwarfs the rest is worth only a
    chi-squared of m. In Wald's form it comes from their `noise`, which a fit of the levels leaves.
    """
    rows, noise = np.maximum(np.bincount(code), 1), score if noise is None else noise
    plain = max(noise @ noise, TINY_VARIANCE)
    if cluster is not None:
        code, cell = _cells(code, cluster)
        score, noise = np.bincount(cell, score), np.bincount(cell, noise)
    products = np.bincount(code, score) ** 2 - np.bincount(code, score**2)
    squares, fourths = np.bincount(code, noise**2), np.bincount(code, (noise**2) ** 2)
    sizes = np.sqrt(np.maximum(squares**2 - fourths, 0)) / rows
    design_effect = max(squares.sum() / plain, 1.0)
    if sizes.max() < TINY_VARIANCE:
        # No level has two clusters, or the levels leave no noise.
        return LevelTest(0.0 if np.sum(products / rows) > TINY_VARIANCE else 1.0, design_effect)
    scale = np.sum(sizes**3) / np.sum(sizes**2)
    degrees = np.sum(sizes**2) / scale**2
    statistic = np.sum(products / rows) / scale + degrees
    pvalue = chdtrc(max(degrees - 1, 1), max(statistic, 0))  # centring takes one degree of freedom
    return LevelTest(float(pvalue), design_effect)
