"""A statistic is computed on each batch and merged, so that no task needs all the rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from daskivm.kernels.batch import Batch

FLOAT_BYTES = 8
CACHED_ENTRIES = 2**17  # 1 MiB: a second look at such a tile finds it in a core's own cache


class Mergeable(Protocol):
    """`a + b` is the value for the rows of a followed by those of b. Arrays and lists qualify."""

    def __add__(self, other: Self, /) -> Self: ...


T = TypeVar("T", bound=Mergeable)


def merge(first: T | None, second: T | None) -> T | None:
    """The sum of two values, where None is the value for no rows."""
    if first is None or second is None:
        return second if first is None else first
    return first + second


@dataclass(frozen=True, eq=False)
class Sums:
    """The base of a record that merges field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(merge(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


@dataclass(frozen=True)
class Range:
    """The least and greatest of some values."""

    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Range":
        return cls(values.min(), values.max())

    def __add__(self, other: "Range") -> "Range":
        return Range(min(self.low, other.low), max(self.high, other.high))


@dataclass(frozen=True)
class Footprint:
    """What the engine needs to know to size a statistic's tasks. It never changes the value."""

    result_bytes: int = 0
    batch_rows: int | None = None  # None leaves it to the engine
    keeps_rows: bool = True  # False promises no view of x in the value, so that its memory can be reused
    any_type: bool = False  # x may stay in its own type of number, as the statistic widens it piece by piece
    sparse_rows: int | None = None  # in a batch of sparse x; None asks for it dense


@dataclass(frozen=True, eq=False)
class Statistic(ABC, Generic[T]):
    """A function of rows, whose values merge by `+`. Its batches hold the table's `columns`; None is all."""

    columns: np.ndarray | None = field(default=None, kw_only=True)

    @abstractmethod
    def compute(self, batch: Batch) -> T:
        """The value for a batch of at least one row."""

    def on_panel(self, columns: np.ndarray) -> Self:
        """The statistic of a run of the columns. It is sent apart, so it may drop what the others need."""
        return replace(self, columns=columns)

    def finish(self, total: T) -> T:
        """Runs on a worker after the last merge, so that a large total can shrink before it is sent."""
        return total

    def footprint(self, width: int) -> Footprint:
        """What batches of `width` columns need."""
        return Footprint()
