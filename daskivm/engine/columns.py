"""For data so wide that a task cannot hold a row of chunks.

What a row contributes, its factors, is found first. Tasks on panels of columns then take those as given.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskivm.engine.layout import LARGE_PIECE, Layout, Span
from daskivm.kernels.batch import Batch, dense
from daskivm.kernels.statistic import Footprint, Statistic, T
from daskivm.model.background import Background

_WINDOW_ROWS = 2**20  # bounds the factors held at once
_BACKGROUND_ROWS = 2**12  # in a batch; only tiles of it are copied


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


def _zeros(batch: Batch) -> np.ndarray:
    return np.zeros((len(batch), 1))


NO_FACTORS = Factors(_zeros, columns=np.empty(0, dtype=int))


@dataclass(frozen=True, eq=False)
class WithFactors(Statistic[T]):
    """Both steps on one reading, for a task that holds whole rows."""

    factors: Statistic[list[Batch]]
    statistic: Statistic[T]

    def compute(self, batch: Batch) -> T:
        places = slice(None) if self.factors.columns is None else self.factors.columns
        [found] = self.factors.compute(replace(batch, x=dense(batch.x[:, places]).astype(float, copy=False)))
        return self.statistic.compute(replace(batch, factors=found.factors))

    def footprint(self, width: int) -> Footprint:
        return self.statistic.footprint(width)


@dataclass(frozen=True, eq=False)
class WithBackground(Statistic[T]):
    """A statistic of some columns that the `background` adds to the table's."""

    background: Background
    statistic: Statistic[T]

    @classmethod
    def where_needed(cls, statistic: Statistic[T], background: Background | None) -> Statistic[T]:
        wanted = statistic.columns
        if background is None or wanted is None or np.all(wanted < background.n_columns):
            return statistic
        return cls(background, statistic, columns=background.to_read(wanted))

    def compute(self, batch: Batch) -> T:
        assert self.statistic.columns is not None
        x = self.background.taken(batch.x, self.statistic.columns, batch.position)
        return self.statistic.compute(replace(batch, x=x))

    def footprint(self, width: int) -> Footprint:
        assert self.statistic.columns is not None
        own = self.statistic.footprint(len(self.statistic.columns))
        rows = own.batch_rows or _BACKGROUND_ROWS
        return Footprint(own.result_bytes, rows, keeps_rows=False, any_type=True, sparse_rows=rows)


@dataclass(frozen=True, eq=False)
class BackgroundProducts(Statistic[list[Batch]]):
    """A panel's part in the `products` of each row."""

    background: Background

    def compute(self, batch: Batch) -> list[Batch]:
        return [batch.only_factors(self.background.products(batch.x))]

    def on_panel(self, columns: np.ndarray) -> "BackgroundProducts":
        return BackgroundProducts(self.background.over(columns), columns=columns)

    def footprint(self, width: int) -> Footprint:
        return Footprint(0, _BACKGROUND_ROWS, keeps_rows=False, any_type=True, sparse_rows=_BACKGROUND_ROWS)


def windows(length: int) -> list[Span]:
    return [(start, min(start + _WINDOW_ROWS, length)) for start in range(0, length, _WINDOW_ROWS)]


def panels(layout: Layout) -> list[np.ndarray]:
    """Runs of whole column chunks, each narrow enough for a task."""
    d = len(layout.chunk_of_column)
    if layout.stripe_bytes <= layout.most_bytes:
        return [np.arange(d)]
    width = max(int(d * LARGE_PIECE / 2 / layout.stripe_bytes), 1)
    edges = np.append(np.flatnonzero(np.diff(layout.chunk_of_column)) + 1, d)
    cuts = [0]
    while cuts[-1] < d:
        ahead = edges[edges > cuts[-1]]
        cuts.append(int(ahead[max(int(np.searchsorted(ahead, cuts[-1] + width, "right")) - 1, 0)]))
    return np.split(np.arange(d), cuts[1:-1])
