"""Boosted trees as plain arrays, so that a saved model needs only NumPy and runs no code."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from daskivm.links.function import Rows, by_own_fold

MOST_LEAVES = 64  # a tree's leaves are the bits of one word
_CACHED_WORDS = 2**15  # rows times trees in one step


@dataclass(frozen=True, eq=False)
class Forest:
    """The sum of T trees. Leaves are numbered from left to right, and a row goes left if x <= threshold.

    A feature that holds levels' codes is split by a set instead: a row goes left if its level is a member.

    It is evaluated as in QuickScorer. A split that sends a row right rules out the leaves on its left, and
    the row ends in the first leaf that none rules out. So a row costs one look-up a feature, for all trees.
    """

    splits: np.ndarray  # (m, 4): the tree, the feature, and the first and one past the last leaf on the left
    thresholds: np.ndarray  # (m,)
    leaves: np.ndarray  # (T, L), padded with zeros
    members: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))  # a split, and a level's code

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        """Workers rebuild the tables, which are far larger than the trees."""
        return Forest, (self.splits, self.thresholds, self.leaves, self.members)

    @cached_property
    def _word(self) -> np.dtype:
        return np.min_scalar_type(2 ** self.leaves.shape[1] - 1)

    @cached_property
    def _tables(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each feature: its sorted thresholds, and the leaves of each tree left open between them."""
        tree, feature, first, last = self.splits.T
        bit = np.uint64(1)
        ruled_out = ((bit << (last - first).astype(np.uint64)) - bit) << first.astype(np.uint64)
        ruled_out, tables = ruled_out.astype(self._word), []
        for j in np.unique(feature):
            mine, members = feature == j, self.members[feature[self.members[:, 0]] == j]
            if len(members):
                edges = np.arange(members[:, 1].max() + 1)
                closed = self._closed_by_sets(np.flatnonzero(mine), members, ruled_out)
            else:
                edges, rank = np.unique(self.thresholds[mine], return_inverse=True)
                closed = np.zeros((len(edges) + 1, len(self.leaves)), self._word)
                np.bitwise_or.at(closed, (rank + 1, tree[mine]), ruled_out[mine])
                closed = np.bitwise_or.accumulate(closed)
            tables.append((int(j), edges, ~closed))
        return tables

    def _closed_by_sets(self, splits: np.ndarray, members: np.ndarray, ruled_out: np.ndarray) -> np.ndarray:
        """The leaves that each code rules out, shape (codes + 1, T). The last row is for any greater code."""
        goes_right = np.ones((len(splits), members[:, 1].max() + 2), dtype=bool)
        goes_right[np.searchsorted(splits, members[:, 0]), members[:, 1]] = False
        closed = np.zeros((len(self.leaves), goes_right.shape[1]), self._word)
        for split, right in zip(splits, goes_right, strict=True):
            closed[self.splits[split, 0]] |= right * ruled_out[split]
        return np.ascontiguousarray(closed.T)

    @classmethod
    def mean_of(cls, forests: Sequence["Forest"]) -> "Forest":
        """The mean of forests over the same features, as one forest."""
        width = max(forest.leaves.shape[1] for forest in forests)
        firsts = np.cumsum([0, *(len(forest.leaves) for forest in forests)])
        splits = [
            forest.splits + np.array([first, 0, 0, 0]) for forest, first in zip(forests, firsts, strict=False)
        ]
        leaves = [np.pad(forest.leaves, [(0, 0), (0, width - forest.leaves.shape[1])]) for forest in forests]
        first_splits = np.cumsum([0, *map(len, splits)])
        members = [
            forest.members + np.array([k, 0]) for forest, k in zip(forests, first_splits, strict=False)
        ]
        return cls(
            np.vstack(splits),
            np.concatenate([forest.thresholds for forest in forests]),
            np.vstack(leaves) / len(forests),
            np.vstack(members),
        )

    def with_alias(self, feature: int, code: int, like: int) -> "Forest":
        """A `code` that is in no set of this feature then goes wherever the one it is `like` does."""
        split, member = self.members.T
        joined = split[(member == like) & (self.splits[split, 1] == feature)]
        return replace(self, members=np.vstack([self.members, np.column_stack([joined, 0 * joined + code])]))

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


def tree_features(rows: Rows, columns: np.ndarray, coded: Sequence[int], fitted: np.ndarray) -> np.ndarray:
    return np.column_stack([rows.z[:, columns], rows.x[:, list(coded)], fitted])


@dataclass(frozen=True, eq=False)
class CrossFittedTrees:
    """Forests, each grown without one fold of the rows; or a lone one, grown without the sample.

    They read z at `columns`, the levels' codes at `coded`, then some fitted values.
    """

    columns: np.ndarray
    forests: list[Forest]
    seed: int
    coded: Sequence[int] = ()
    unknown: Sequence[int] = ()  # for each of those, the code of a level that they have not seen

    def __post_init__(self) -> None:
        if not self.forests:
            raise ValueError("there are no forests")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return CrossFittedTrees, (self.columns, self.forests, self.seed, self.coded, self.unknown)

    @cached_property
    def _mean(self) -> Forest:
        return Forest.mean_of(self.forests) if len(self.forests) > 1 else self.forests[0]

    def by_fold(self, rows: Rows, fitted: np.ndarray) -> np.ndarray:
        """Every forest's values, shape (folds, n)."""
        features = self._features(rows, fitted)
        return np.array([forest(features) for forest in self.forests])

    def predict(self, rows: Rows, fitted: np.ndarray, unit: np.ndarray | None = None) -> np.ndarray:
        """The mean of the forests; or with each row's `unit`, the one grown without it."""
        features = self._features(rows, fitted)
        return self._mean(features) if unit is None else by_own_fold(self.forests, features, unit, self.seed)

    def _features(self, rows: Rows, fitted: np.ndarray) -> np.ndarray:
        """The trees' features. A level that an update added is still unknown here."""
        features = tree_features(rows, self.columns, self.coded, fitted)
        codes = features[:, len(self.columns) :][:, : len(self.coded)]
        np.minimum(codes, self.unknown, out=codes)
        return features

    def scaled(self, share: float) -> "CrossFittedTrees":
        forests = [replace(forest, leaves=share * forest.leaves) for forest in self.forests]
        return replace(self, forests=forests)

    def over(self, places: np.ndarray) -> "CrossFittedTrees":
        coded = np.searchsorted(places, self.coded).tolist()
        return replace(self, columns=np.searchsorted(places, self.columns), coded=coded)
