"""Boosted trees as plain arrays, so that a saved model needs only NumPy and runs no code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskivm.links.function import by_own_fold

MOST_LEAVES = 64  # a tree's leaves are the bits of one word
_CACHED_WORDS = 2**15  # rows times trees in one step


@dataclass(frozen=True, eq=False)
class Forest:
    """The sum of T trees. Leaves are numbered from left to right, and a row goes left if x <= threshold.

    It is evaluated as in QuickScorer. A split that sends a row right rules out the leaves on its left, and
    the row ends in the first leaf that none rules out. So a row costs one look-up a feature, for all trees.
    """

    splits: np.ndarray  # (m, 4): the tree, the feature, and the first and one past the last leaf on the left
    thresholds: np.ndarray  # (m,)
    leaves: np.ndarray  # (T, L), padded with zeros

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        """Workers rebuild the tables, which are far larger than the trees."""
        return Forest, (self.splits, self.thresholds, self.leaves)

    @cached_property
    def _word(self) -> np.dtype:
        return np.min_scalar_type(2 ** self.leaves.shape[1] - 1)

    @cached_property
    def _tables(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each feature: its sorted thresholds, and the leaves of each tree left open between them."""
        tree, feature, first, last = self.splits.T
        one = np.uint64(1)
        ruled_out = ((one << (last - first).astype(np.uint64)) - one) << first.astype(np.uint64)
        tables = []
        for j in np.unique(feature):
            mine = feature == j
            edges, rank = np.unique(self.thresholds[mine], return_inverse=True)
            closed = np.zeros((len(edges) + 1, len(self.leaves)), self._word)
            np.bitwise_or.at(closed, (rank + 1, tree[mine]), ruled_out[mine].astype(self._word))
            tables.append((int(j), edges, ~np.bitwise_or.accumulate(closed)))
        return tables

    @classmethod
    def mean_of(cls, forests: Sequence["Forest"]) -> "Forest":
        """Of forests over the same features."""
        width = max(forest.leaves.shape[1] for forest in forests)
        firsts = np.cumsum([0, *(len(forest.leaves) for forest in forests)])
        splits = [
            forest.splits + np.array([first, 0, 0, 0]) for forest, first in zip(forests, firsts, strict=False)
        ]
        leaves = [np.pad(forest.leaves, [(0, 0), (0, width - forest.leaves.shape[1])]) for forest in forests]
        return cls(
            np.vstack(splits),
            np.concatenate([forest.thresholds for forest in forests]),
            np.vstack(leaves) / len(forests),
        )

    def __call__(self, features: np.ndarray) -> np.ndarray:
        n, (count, width) = len(features), self.leaves.shape
        cells = [(np.searchsorted(edges, features[:, j]), table) for j, edges, table in self._tables]
        values, step = np.empty(n), max(_CACHED_WORDS // count, 1)
        before_first_leaf = np.arange(count) * width - 1
        for start in range(0, n, step):
            rows = slice(start, min(start + step, n))
            still_open = np.full((rows.stop - start, count), np.iinfo(self._word).max, self._word)
            for cell, table in cells:
                still_open &= table.take(cell[rows], axis=0)
            up_to_first = np.bitwise_count(still_open ^ (still_open - 1))
            values[rows] = self.leaves.take(before_first_leaf + up_to_first).sum(axis=1)
        return values


def tree_features(z: np.ndarray, columns: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return np.column_stack([z[:, columns], fitted])


@dataclass(frozen=True, eq=False)
class CrossFittedTrees:
    """Forests, each grown without one fold of the rows. They read z at `columns`, then some fitted values."""

    columns: np.ndarray
    forests: list[Forest]
    seed: int

    def __post_init__(self) -> None:
        if not self.forests:
            raise ValueError("there are no forests")

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, list[Forest], int]]:
        return CrossFittedTrees, (self.columns, self.forests, self.seed)

    @cached_property
    def _mean(self) -> Forest:
        return Forest.mean_of(self.forests)

    def by_fold(self, z: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Every forest's values, shape (folds, n)."""
        features = tree_features(z, self.columns, fitted)
        return np.array([forest(features) for forest in self.forests])

    def predict(self, z: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self._mean(tree_features(z, self.columns, fitted))

    def held_out(self, z: np.ndarray, fitted: np.ndarray, unit: np.ndarray) -> np.ndarray:
        features = tree_features(z, self.columns, fitted)
        return by_own_fold(self.forests, features, unit, self.seed)

    def scaled(self, share: float) -> "CrossFittedTrees":
        return replace(self, forests=[replace(one, leaves=share * one.leaves) for one in self.forests])

    def over(self, places: np.ndarray) -> "CrossFittedTrees":
        return replace(self, columns=np.searchsorted(places, self.columns))
