"""Random choices that depend only on a seed and a row's position, never on chunks or workers.

The hash is the SplitMix64 generator, read at the row's position.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

_WORD_BITS, _MANTISSA_BITS = 64, 53
_STREAMS_A_SEED = 16
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SHIFTS = np.array([30, 27, 31], dtype=np.uint64)
_MULTIPLIERS = np.array([0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)


class Purpose(IntEnum):
    """Each use of a seed draws its own stream."""

    SAMPLE = 1
    SPLIT = 2
    HALVES = 3
    CROSS_FIT = 4
    HOLDOUT = 5


def _scramble(values: np.ndarray) -> np.ndarray:
    for shift, multiplier in zip(_SHIFTS, _MULTIPLIERS, strict=False):
        values = (values ^ (values >> shift)) * multiplier
    return values ^ (values >> _SHIFTS[-1])


def uniform(position: np.ndarray, seed: int, purpose: Purpose) -> np.ndarray:
    """A number in [0, 1) for each row."""
    stream = (seed * _STREAMS_A_SEED + int(purpose)) % 2**_WORD_BITS
    bits = _scramble(_scramble(np.array([stream], dtype=np.uint64)) + position.astype(np.uint64) * _INCREMENT)
    return (bits >> np.uint64(_WORD_BITS - _MANTISSA_BITS)) * 2.0**-_MANTISSA_BITS


def folds(position: np.ndarray, count: int, seed: int, purpose: Purpose) -> np.ndarray:
    """A fold for each row. Every run of `count` rows holds each fold once, so the sizes are equal."""
    return (position + (uniform(position // count, seed, purpose) * count).astype(np.int64)) % count


@dataclass(frozen=True)
class Holdout:
    """One side of a split into training and held-out rows."""

    fraction: float
    seed: int
    held_out: bool

    @property
    def share(self) -> float:
        return self.fraction if self.held_out else 1 - self.fraction

    def keeps(self, position: np.ndarray) -> np.ndarray:
        return (uniform(position, self.seed, Purpose.HOLDOUT) < self.fraction) == self.held_out
