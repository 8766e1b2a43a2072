"""Twins are columns that nearly repeat each other, up to a monotone map; and so are a twin's twins."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from daskivm.kernels.batch import evenly

ALIKE = 0.95  # a rank correlation
_WORTH_RANKING = 0.5  # a correlation; between clipped columns, a monotone map leaves more
_ROWS = 4000  # a rank correlation near 0.95 is then good to 0.002


def twin_groups(z: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """A label for each column of z, shape (n, d). Twins share one, so the groups are disjoint."""
    linked = np.abs(correlations) > _WORTH_RANKING
    if len(some := np.flatnonzero(linked.sum(axis=1) > 1)):
        ranks = np.array([centred_ranks(column) for column in z[evenly(len(z), _ROWS), some].T])
        sizes = np.linalg.norm(ranks, axis=1)
        linked[np.ix_(some, some)] &= np.abs(ranks @ ranks.T) > ALIKE * np.outer(sizes, sizes)
    return connected_components(linked, directed=False)[1]


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Ties get the mean of theirs."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2 - len(values) / 2)[place]
