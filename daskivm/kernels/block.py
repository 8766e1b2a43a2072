"""What a kernel takes, and how the results of two blocks combine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Block(NamedTuple):
    """Aligned, finite float64 rows. Kernels must not write to them: they may be the user's memory."""

    x: np.ndarray
    y: np.ndarray
    rows: np.ndarray  # positions in the whole table

    def where(self, keep: np.ndarray) -> "Block":
        return self if keep.all() else Block(self.x[keep], self.y[keep], self.rows[keep])


Kernel = Callable[[Block], Any]


@dataclass(frozen=True)
class Range:
    """The least and greatest of some values. Adding two gives the range of both."""

    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Range":
        return cls(values.min(), values.max())

    def __add__(self, other: "Range") -> "Range":
        return Range(min(self.low, other.low), max(self.high, other.high))


def merge(first: Any, second: Any) -> Any:
    """Combine two results: dicts by key, lists end to end, sums by adding. None is the empty result."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: merge(first.get(key), second.get(key)) for key in first | second}
    return first + second


def together(kernels: dict[str, Kernel], block: Block) -> dict[str, Any]:
    """Several kernels on one reading of a block."""
    return {name: kernel(block) for name, kernel in kernels.items()}


def stack(blocks: list[Block]) -> Block:
    return Block(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))
