"""For data so wide that a task cannot hold a row of chunks.

What a row contributes, its factors, is found first. Tasks on panels of columns then take those as given.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskivm.engine.layout import LARGE_PIECE, Layout, Span
from daskivm.kernels.batch import Batch, dense
from daskivm.kernels.statistic import Footprint, Statistic, T

_WINDOW_ROWS = 2**20  # bounds the factors held at once


@dataclass(frozen=True, eq=False)
class RowFactors:
    """Factors for the m rows of a window of the table."""

    window: Span
    values: np.ndarray  # (m, q)
    in_use: np.ndarray  # (m,); the other rows were dropped, held out or left to another step

    @classmethod
    def of(cls, batches: list[Batch], window: Span) -> "RowFactors":
        rows, (start, stop) = Batch.concatenate(batches), window
        assert rows.factors is not None
        values, in_use = np.zeros((stop - start, rows.factors.shape[1])), np.zeros(stop - start, dtype=bool)
        values[rows.position - start], in_use[rows.position - start] = rows.factors, True
        return cls(window, values, in_use)


@dataclass(frozen=True, eq=False)
class Factors(Statistic[list[Batch]]):
    """Gathers `function` of each batch, shape (n, q)."""

    function: Callable[[Batch], np.ndarray]

    def compute(self, batch: Batch) -> list[Batch]:
        return [batch.only_factors(self.function(batch))]


@dataclass(frozen=True, eq=False)
class WithFactors(Statistic[T]):
    """Both steps on one reading, for a task that holds whole rows."""

    factors: Factors
    statistic: Statistic[T]

    def compute(self, batch: Batch) -> T:
        places = slice(None) if self.factors.columns is None else self.factors.columns
        values = self.factors.function(replace(batch, x=dense(batch.x[:, places]).astype(float, copy=False)))
        return self.statistic.compute(replace(batch, factors=values))

    def footprint(self, width: int) -> Footprint:
        return self.statistic.footprint(width)


def windows(length: int) -> list[Span]:
    return [(start, min(start + _WINDOW_ROWS, length)) for start in range(0, length, _WINDOW_ROWS)]


def panels(layout: Layout) -> list[np.ndarray]:
    """Runs of whole column chunks, each narrow enough for a task."""
    d = len(layout.chunk_of_column)
    if layout.stripe_bytes <= LARGE_PIECE:
        return [np.arange(d)]
    width = max(int(d * LARGE_PIECE / 2 / layout.stripe_bytes), 1)
    edges = np.append(np.flatnonzero(np.diff(layout.chunk_of_column)) + 1, d)
    cuts = [0]
    while cuts[-1] < d:
        ahead = edges[edges > cuts[-1]]
        cuts.append(int(ahead[max(int(np.searchsorted(ahead, cuts[-1] + width, "right")) - 1, 0)]))
    return np.split(np.arange(d), cuts[1:-1])
