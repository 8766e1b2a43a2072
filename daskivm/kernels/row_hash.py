"""Random choices that depend only on a seed and a row's position or group, never on chunks or workers.

The hash is the SplitMix64 generator, read at the row's position.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from daskivm.kernels.batch import Batch

WORD_BITS, MANTISSA_BITS = 64, 53
FOLDS = 5  # each copy of a cross-fitted function then sees 80% of the rows
SEED_RANGE = 2**31  # what other libraries take
_STREAMS_A_SEED = 16
GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples fill [0, 1) most evenly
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
    TERMS = 6
    TREE_SAMPLE = 7
    PROBE = 8
    BACKGROUND = 9


def scramble(values: np.ndarray) -> np.ndarray:
    """A one-to-one map of 64-bit words, after which they look random."""
    for shift, multiplier in zip(_SHIFTS, _MULTIPLIERS, strict=False):
        values = (values ^ (values >> shift)) * multiplier
    return values ^ (values >> _SHIFTS[-1])


def uniform(position: np.ndarray, seed: int, purpose: Purpose) -> np.ndarray:
    """A number in [0, 1) for each row."""
    stream = (seed * _STREAMS_A_SEED + int(purpose)) % 2**WORD_BITS
    bits = scramble(scramble(np.array([stream], dtype=np.uint64)) + position.astype(np.uint64) * _INCREMENT)
    return (bits >> np.uint64(WORD_BITS - MANTISSA_BITS)) * 2.0**-MANTISSA_BITS


def folds(unit: np.ndarray, count: int, seed: int, purpose: Purpose) -> np.ndarray:
    """A fold for each row, by its position or its cluster. Each `count` units in turn fill every fold."""
    return (unit + (uniform(unit // count, seed, purpose) * count).astype(np.int64)) % count


@dataclass(frozen=True)
class Holdout:
    """One side of a split into training and held-out rows. It keeps a group, or else a run, together."""

    fraction: float
    seed: int
    held_out: bool
    run_rows: int | None = None

    @property
    def share(self) -> float:
        return self.fraction if self.held_out else 1 - self.fraction

    def keeps(self, batch: Batch) -> np.ndarray:
        if batch.group is None and self.run_rows:  # runs are few, so chance would miss the fraction
            start = uniform(np.zeros(1), self.seed, Purpose.HOLDOUT)
            draw = (start + batch.position // self.run_rows * GOLDEN_RATIO) % 1
        else:
            units = batch.position if batch.group is None else batch.group[:, 0]
            draw = uniform(units, self.seed, Purpose.HOLDOUT)
        return (draw < self.fraction) == self.held_out
