"""Rows in bins of about equal size, for statistics that assume no shape."""

from typing import NamedTuple

import numpy as np

BINS = 24  # enough to show several cycles of a link, and it divides into coarser tables
_CELLS = 4096  # an even grid this fine stands in for a sort, even of a skewed column


class Bins(NamedTuple):
    """Bins at the quantiles of a column. Ties share a bin, so an indicator's rare value has its own."""

    of_row: np.ndarray  # (n,), in bytes
    counts: np.ndarray  # (BINS,)

    @classmethod
    def of(cls, values: np.ndarray) -> "Bins":
        low = values.min()
        cell = ((values - low) * (_CELLS / (values.max() - low or 1))).astype(np.intp)
        counts = np.bincount(cell)
        of_cell = ((np.cumsum(counts) - counts / 2) * (BINS / len(values))).astype(np.uint8)
        return cls(of_cell.take(cell, mode="clip"), np.bincount(of_cell, counts, BINS))

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_row, values, BINS)


def between_squares(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sum of squares that the means of the bins along the last axis explain."""
    return np.sum(sums**2 / np.maximum(counts, 1), axis=-1)
