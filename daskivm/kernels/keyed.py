"""Sums by key. They hold only the keys that occur, so a few rows stay cheap however many levels there are."""

from dataclasses import dataclass

import numpy as np

from daskivm.kernels.row_hash import scramble
from daskivm.kinds import MOST_LEVELS


@dataclass(frozen=True, eq=False)
class KeyedSums:
    keys: np.ndarray  # (m,), sorted
    values: np.ndarray  # (m, k)

    def __add__(self, other: "KeyedSums") -> "KeyedSums":
        keys = union(self.keys, other.keys)
        values = self.at(keys)
        values[np.searchsorted(keys, other.keys)] += other.values
        return type(self)(keys, values)

    def at(self, keys: np.ndarray) -> np.ndarray:
        """The sums at a sorted superset of its own keys."""
        values = np.zeros((len(keys), self.values.shape[1]), self.values.dtype)
        values[np.searchsorted(keys, self.keys)] = self.values
        return values


class LevelCounts(KeyedSums):
    """The rows of each level, for as many as are `within_limit`."""

    @classmethod
    def of(cls, keys: np.ndarray) -> "LevelCounts":
        distinct, counts = np.unique(keys, return_counts=True)
        return cls(distinct, counts[:, None])

    def __add__(self, other: KeyedSums) -> "LevelCounts":
        total = super().__add__(other)
        kept = within_limit(total.keys)
        return LevelCounts(total.keys[kept], total.values[kept])


def union(*keys: np.ndarray) -> np.ndarray:
    """The union of sorted arrays. A stable sort merges them, where NumPy's own starts afresh."""
    both = np.sort(np.concatenate(keys), kind="stable")
    return both[np.append(True, both[1:] != both[:-1])[: len(both)]]


def hashes(keys: np.ndarray) -> np.ndarray:
    return scramble(np.ascontiguousarray(keys, dtype=float).view(np.uint64))


def within_limit(keys: np.ndarray) -> np.ndarray | slice:
    """Which keys stay if there are too many: those of least hash, which no merge drops."""
    if len(keys) <= MOST_LEVELS:
        return slice(None)
    return np.sort(np.argpartition(hashes(keys), MOST_LEVELS)[:MOST_LEVELS])
