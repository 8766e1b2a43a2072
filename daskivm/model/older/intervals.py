"""The intervals of formats 1 and 2, as a distribution: tables of quantiles, and masses on the bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskivm.model.distribution import Forecast
from daskivm.model.support import Support


@dataclass(frozen=True, eq=False)
class Shape:
    """Quantiles of the standardised residual that change along an index of z, the mean and log-variance."""

    columns: np.ndarray  # (k,)
    coefficients: np.ndarray  # (k + 2,)
    knots: np.ndarray  # (K,), values of the index
    quantiles: np.ndarray  # (K, L)


@dataclass(frozen=True, eq=False)
class Tables:
    levels: np.ndarray  # (L,)
    quantiles: np.ndarray  # of the standardised residuals, at those
    shape: Shape | None
    means: np.ndarray  # (M,), values of the predicted mean
    masses: np.ndarray  # (2, M): the share of the rows there on each bound
    rows: float  # that the quantiles rest on
    gives_mean = gives_std = False

    def at(self, forecast: Forecast, support: Support) -> "_Tabled":
        return _Tabled(self, forecast, support)


@dataclass(frozen=True, eq=False)
class _Tabled:
    tables: Tables
    forecast: Forecast
    support: Support

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        tables, shape, (mean, std, z, fitted, _) = self.tables, self.tables.shape, self.forecast
        u = np.interp(levels, tables.levels, tables.quantiles)
        if shape:
            index = np.hstack([z[:, shape.columns], fitted]) @ shape.coefficients
            at_knots = np.array(
                [np.interp(levels, tables.levels, quantiles) for quantiles in shape.quantiles]
            )
            u = np.column_stack([np.interp(index, shape.knots, heights) for heights in at_knots.T])
        values = self.support.held(mean[:, None] + std[:, None] * u)
        for bound, mass, tails in zip(self.support.bounds, tables.masses, (levels, 1 - levels), strict=True):
            there = np.interp(self.support.held(mean), tables.means, mass)
            values[(there[:, None] > tails) & (tails <= 1 / 2)] = bound
        return values

    def cdf(self, y: np.ndarray, *, strict: bool = False) -> np.ndarray:
        """Linear between the tabled quantiles."""
        grid, levels, rows = self._grid, self.tables.levels, np.arange(len(y))
        count = np.sum((np.less if strict else np.less_equal)(grid, y[:, None]), axis=1)
        k = np.clip(count, 1, len(levels) - 1)
        below, gap = grid[rows, k - 1], grid[rows, k] - grid[rows, k - 1]
        within = levels[k - 1] + (levels[k] - levels[k - 1]) * (y - below) / np.where(gap > 0, gap, np.inf)
        return np.where(np.isnan(y), np.nan, np.where(count == k, within, count > k))

    @cached_property
    def _grid(self) -> np.ndarray:
        return self.quantiles(self.tables.levels)
