"""Rows that are exact copies of others, as a faulty join or a file that was appended twice leaves."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.row_hash import scramble

_MOST_COPIES = 10  # a row that is far more common is a real point mass
_OVER_CHANCE = 20  # copies must outnumber this many times the rows that agree in part


def originals(batch: Batch) -> np.ndarray:
    """For each row, the place of its first copy. Rows that could agree by chance are their own.

    Chance would also make rows that agree in x alone, and rows that agree in y alone.
    """
    own, of_y = np.arange(len(batch)), _bits(batch.y)
    if np.diff(np.sort(batch.y)).all():
        return own
    of_x = row_hashes(batch.x.T, len(batch))
    _, first, kind, counts = np.unique_all(scramble(of_x ^ of_y))
    copied = (counts > 1) & (counts <= _MOST_COPIES)
    in_part = min(len(first) - len(np.unique(part[first])) for part in (of_x, of_y))
    return np.where(copied[kind], first[kind], own) if copied.sum() > _OVER_CHANCE * in_part else own


def row_hashes(columns: Iterable[np.ndarray], n: int) -> np.ndarray:
    hashes = np.zeros(n, dtype=np.uint64)
    for column in columns:
        hashes = scramble(hashes ^ _bits(column))
    return hashes


def _bits(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)  # -0 is 0, and all NaNs are one


def merged(batch: Batch, original: np.ndarray) -> Batch:
    """One row for each original, with the weight of all its copies."""
    weight = np.bincount(original, batch.weight, len(batch)).astype(float)
    return replace(batch, weight=weight).take(np.unique(original))
