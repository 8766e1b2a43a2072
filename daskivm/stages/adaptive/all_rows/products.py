"""One pass of the background's ridge: the products of all columns with every fold's direction and scores."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from daskivm.engine.columns import NO_FACTORS, Factors
from daskivm.engine.layout import LARGE_PIECE
from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch, dense
from daskivm.kernels.screening import ColumnScreen, FactorScreen, FactorSums
from daskivm.kernels.statistic import FLOAT_BYTES, Footprint, Statistic, Sums


@dataclass(frozen=True, eq=False)
class ProductSums(Sums):
    """One pass's products with the centred columns C."""

    rows: list[Batch]  # whose factors are C v for each direction, C^2 leverages, and the gathered columns
    columns: FactorSums  # of the given factors, and then of each W C v


@dataclass(frozen=True, eq=False)
class Forward(Statistic[list[Batch]]):
    """The `rows` of `ProductSums`; of a panel, its part in them."""

    screen: FactorScreen
    directions: np.ndarray  # (F, d), in the units of x
    leverages: np.ndarray  # (d,)
    gathered: np.ndarray  # places of the columns to send back whole

    def compute(self, batch: Batch) -> list[Batch]:
        values, leverage = self.screen.centred(batch).times(self.directions.T, self.leverages[:, None])
        some = dense(batch.x[:, self.gathered]) - self.screen.centre[self.gathered]
        return [batch.only_factors(np.hstack([values, leverage, np.where(np.isfinite(some), some, 0)]))]

    def on_panel(self, columns: np.ndarray) -> "Forward":
        own = (
            self.directions[:, columns],
            self.leverages[columns],
            np.intersect1d(self.gathered, columns) - columns[0],
        )
        return Forward(self.screen.on_panel(columns), *own, columns=columns)

    def footprint(self, width: int) -> Footprint:
        return self.screen.footprint(width)


@dataclass(frozen=True, eq=False)
class Products(Statistic[ProductSums]):
    """The arrays by row are for the table's rows at `position`."""

    forward: Forward
    position: np.ndarray  # (n,), sorted
    weights: np.ndarray  # (F, n)
    factors: np.ndarray  # (q, n)

    def compute(self, batch: Batch) -> ProductSums:
        found = self.forward.compute(batch)
        factors = self.row_factors(batch, _factors(found))
        return ProductSums(found, FactorSums.of(self.forward.screen.centred(batch), factors))

    def row_factors(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        """The given factors, and then each W C v, from the batch's `values` by `forward`."""
        own = np.searchsorted(self.position, batch.position)
        return np.vstack([self.factors[:, own], self.weights[:, own] * values[: len(self.weights)]])

    def footprint(self, width: int) -> Footprint:
        return self.forward.footprint(width)


class _Holding(Statistic[list[Batch]]):
    def compute(self, batch: Batch) -> list[Batch]:
        return [batch]

    def footprint(self, width: int) -> Footprint:
        return replace(ColumnScreen().footprint(width), keeps_rows=True)


class Multiplier:
    """Takes `Products` over all rows. A table no larger than one task's share is read once, and held."""

    def __init__(self, passes: Passes, entries: np.ndarray | None) -> None:
        """`entries` count a sparse table's."""
        row_bytes = sum(part.shape[1] * part.dtype.itemsize for part in passes.table.parts)
        size = passes.length * row_bytes if entries is None else 2 * FLOAT_BYTES * entries.sum()
        self.is_held, self._passes = bool(size <= LARGE_PIECE), passes
        self._held = passes.reduce("hold the rows", _Holding()) if self.is_held else []

    def __call__(self, products: Products) -> tuple[np.ndarray, FactorSums]:
        """The fields of `ProductSums`, with the rows' values in shape (q, n)."""
        if self.is_held:
            # Rows with a missing-value code may have been dropped since these were read.
            batches = (batch.where(np.isin(batch.position, products.position)) for batch in self._held)
            sums = reduce(add, (products.compute(batch) for batch in batches if len(batch)))
        elif self._passes.holds_whole_rows:
            sums = self._passes.reduce("many small effects", products)
        else:
            return self._by_panels(products)
        return _factors(sums.rows), sums.columns

    def _by_panels(self, products: Products) -> tuple[np.ndarray, FactorSums]:
        """The products in two passes, as C v must be summed over the panels before it is used."""
        n, forward, sweep = len(products.position), products.forward, self._passes.sweep
        rows, shared = Batch(np.empty((n, 0)), np.zeros(n), products.position), len(products.weights) + 1
        parts = list(map(_factors, sweep("many small effects", NO_FACTORS, forward, rows)))
        gathered = np.vstack([part[shared:] for part in parts])[np.argsort(np.argsort(forward.gathered))]
        values = np.vstack([reduce(add, (part[:shared] for part in parts)), gathered])
        rows = replace(rows, factors=products.row_factors(rows, values).T)
        panels = sweep("their gradient", Factors(_own_factors), forward.screen, rows)
        return values, FactorSums.side_by_side(panels)


def _factors(batches: list[Batch]) -> np.ndarray:
    """The batches' factors, shape (q, n)."""
    factors = Batch.concatenate(batches).factors
    assert factors is not None
    return factors.T


def _own_factors(batch: Batch) -> np.ndarray:
    assert batch.factors is not None
    return batch.factors
