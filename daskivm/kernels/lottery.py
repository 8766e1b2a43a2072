"""Random choices that depend only on a seed and a row's position, never on chunks or workers."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

_MASK = 2**64 - 1


class Purpose(IntEnum):
    """Each use of a seed draws its own stream."""

    SAMPLE = 1
    SPLIT = 2
    HALVES = 3
    CROSS_FIT = 4
    HOLDOUT = 5


def _scramble(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def uniform(rows: np.ndarray, seed: int, purpose: Purpose) -> np.ndarray:
    """A number in [0, 1) for each row."""
    start = _scramble(np.array([(seed * 16 + int(purpose)) & _MASK], dtype=np.uint64))
    bits = _scramble(start + rows.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return (bits >> np.uint64(11)) * 2.0**-53


def folds(rows: np.ndarray, count: int, seed: int, purpose: Purpose) -> np.ndarray:
    """A fold for each row. Every run of `count` rows holds each fold once, so the sizes are equal."""
    return (rows + (uniform(rows // count, seed, purpose) * count).astype(np.int64)) % count


@dataclass(frozen=True)
class Holdout:
    """One side of a split into training and held-out rows."""

    fraction: float
    seed: int
    held_out: bool

    @property
    def share(self) -> float:
        return self.fraction if self.held_out else 1 - self.fraction

    def keeps(self, rows: np.ndarray) -> np.ndarray:
        return (uniform(rows, self.seed, Purpose.HOLDOUT) < self.fraction) == self.held_out
