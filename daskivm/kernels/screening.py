"""For every column, the z-values of its linear and quadratic link to some row factors: O(d) a row."""

from dataclasses import dataclass, replace
from itertools import accumulate, islice, repeat
from math import comb
from typing import Self

import numpy as np
from scipy import sparse

from daskivm.kernels.batch import Batch, gaps_in
from daskivm.kernels.centred import Centred, times_tile
from daskivm.kernels.statistic import Footprint, Statistic, Sums, merge

_CENTRE_ROWS = 8  # any point near the data will do as a centre
_BATCH_ENTRIES = 2**25  # only tiles of a batch are copied, so it can be large
_BATCH_ROWS = (64, 2**14)  # enough to repay a merge
_SPARSE_ROWS = 2**14  # a batch costs O(d) however empty it is
_BYTES_A_COLUMN = 256  # of the sums, with the most factors that a fit has
_TWO_POINT_SLACK = 1e-6  # the square of a +-1 column is constant, which would leave 0 / 0
_LUMP_SLACK = (1e-10, 0.02)  # above rounding; a normal column has 0.67, and a sparse one over 0.1
_SINGLE_RANGE = 1e20  # of a variance; within it, sums of squares keep to single precision
_ROUNDING = 1e-14  # a column that varies by less than this share of its level is constant


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """Power sums about `centre`. They merge exactly, so a column's offset costs no digits.

    What they say of the columns is read from their `centred` form.
    """

    centre: np.ndarray  # (d,)
    powers: np.ndarray  # the sums of (x - centre)^p, in shape (5, d) unless more powers are asked for
    weighted: np.ndarray  # (3, q, d): the sums of w (x - centre)^p, for each factor w
    factor_squares: np.ndarray  # (q,), over all `rows`; the other sums leave out a column's gaps
    rows: int
    entries: np.ndarray | None = None  # (d,), the counts of stored values, if x is sparse

    @np.errstate(over="ignore", invalid="ignore")
    def _about(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same sums about another centre, by the binomial theorem."""
        shift = np.cumprod([np.ones_like(centre), *[self.centre - centre] * (len(self.powers) - 1)], axis=0)
        powers, weighted = (
            np.array(
                [sum(comb(p, k) * shift[p - k] * sums[k] for k in range(p + 1)) for p in range(len(sums))]
            )
            for sums in (self.powers, self.weighted)
        )
        return powers, weighted

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        powers, weighted = other._about(self.centre)
        squares = self.factor_squares + other.factor_squares
        return ColumnSums(
            self.centre,
            self.powers + powers,
            self.weighted + weighted,
            squares,
            self.rows + other.rows,
            merge(self.entries, other.entries),
        )

    @classmethod
    def side_by_side(cls, panels: list["ColumnSums"]) -> "ColumnSums":
        """Joins the sums of the same rows over panels of columns, from left to right."""
        counts = [panel.entries for panel in panels if panel.entries is not None]
        return replace(
            panels[0],
            centre=np.concatenate([panel.centre for panel in panels]),
            powers=np.hstack([panel.powers for panel in panels]),
            weighted=np.dstack([panel.weighted for panel in panels]),
            entries=np.concatenate(counts) if len(counts) == len(panels) else None,
        )

    @np.errstate(all="ignore")
    def centred(self) -> "ColumnSums":
        """The same sums, about each column's mean."""
        centre = np.nan_to_num(self.centre + self.powers[1] / self.powers[0], posinf=0, neginf=0)
        powers, weighted = self._about(centre)
        return replace(self, centre=centre, powers=powers, weighted=weighted)

    def with_factors(self, sums: "FactorSums") -> "ColumnSums":
        """The same columns with other factors, whose sums were taken about the same centre."""
        weighted = np.zeros((3, *sums.linear.shape))
        weighted[0], weighted[1] = np.outer(sums.totals / self.rows, self.powers[0]), sums.linear
        weighted[2, : len(sums.quadratic)] = sums.quadratic
        return replace(self, weighted=weighted, factor_squares=sums.squares)

    @property
    @np.errstate(all="ignore")
    def varies(self) -> np.ndarray:
        return self.powers[2] > self.powers[0] * (_ROUNDING * self.centre) ** 2

    @np.errstate(all="ignore")
    def z_values(self) -> np.ndarray:
        """sqrt(n) corr(w, x) and sqrt(n) corr(w, (x - mean x)^2), shape (2, q, d)."""
        (n, _, second, _, fourth), weighted = self.powers, self.weighted
        mean_factor = weighted[0] / n
        factor_variance = self.factor_squares[:, None] / self.rows - mean_factor**2
        square_variation = fourth - (1 - _TWO_POINT_SLACK) * second**2 / n
        linear = weighted[1] / np.sqrt(factor_variance * second)
        quadratic = (weighted[2] - mean_factor * second) / np.sqrt(factor_variance * square_variation)
        return np.nan_to_num(np.stack([linear, quadratic]) * self.varies, posinf=0.0, neginf=0.0)

    @np.errstate(all="ignore")
    def far_lumps(self) -> np.ndarray:
        """Whether each column nearly takes two values, as one with a missing-value code does, but not quite.

        By Pearson's inequality, kurtosis >= skewness^2 + 1, with equality only for two values.
        """
        n, _, second, third, fourth = self.powers
        slack = 1 - (third**2 / second + second**2 / n) / fourth
        return (slack > _LUMP_SLACK[0]) & (slack < _LUMP_SLACK[1])


@dataclass(frozen=True, eq=False)
class ColumnScreen(Statistic[ColumnSums]):
    """Marginal screening: each column against each of the batch's factors."""

    linear_only: int = 0  # so many of the last factors are not summed with the columns' squares
    highest_power: int = 4  # up to 6

    @np.errstate(over="ignore", invalid="ignore")
    def compute(self, batch: Batch) -> ColumnSums:
        assert batch.factors is not None
        n, d = batch.x.shape
        rows = np.vstack([np.ones(n), batch.factors.T])
        factor_squares = np.sum(batch.factors**2, axis=0)
        if isinstance(batch.x, sparse.csr_array):
            return _sparse_sums(batch.x, rows, factor_squares, self.highest_power)
        centre = np.nan_to_num(batch.x[:_CENTRE_ROWS].astype(float), posinf=0, neginf=0).mean(axis=0)
        if batch.x.dtype.itemsize == 1:  # about a whole number, single precision loses nothing of its powers
            centre, rows = centre.round(), rows.astype(np.float32)
        centred, both = Centred(batch.x, centre, rows.dtype.type), len(rows) - self.linear_only
        low, high = np.zeros((3, len(rows), d)), np.zeros((self.highest_power - 2, d))
        low[0] = rows.sum(axis=1, dtype=float)[:, None]
        for some, columns, tile in centred.tiles():
            squares = tile**2
            if centred.has_gaps:
                low[0, :, columns] -= rows[:, some] @ gaps_in(batch.x[some, columns])
            low[1, :, columns] += times_tile(rows[:, some], tile)
            low[2, :both, columns] += times_tile(rows[:both, some], squares)
            powers = [tile, squares, tile * squares] if self.highest_power > 4 else [tile, squares]
            for p in range(3, self.highest_power + 1):
                high[p - 3, columns] += np.einsum("ij,ij->j", powers[p // 2 - 1], powers[p - p // 2 - 1])
        return ColumnSums(centre, np.vstack([low[:, 0], high]), low[:, 1:], factor_squares, n)

    def footprint(self, width: int) -> Footprint:
        rows = int(np.clip(_BATCH_ENTRIES // width, *_BATCH_ROWS))
        return Footprint(
            _BYTES_A_COLUMN * width, rows, keeps_rows=False, any_type=True, sparse_rows=_SPARSE_ROWS
        )


@dataclass(frozen=True, eq=False)
class FactorSums(Sums):
    """The sums of q factors w against the centred columns."""

    totals: np.ndarray  # (q,)
    squares: np.ndarray  # (q,)
    linear: np.ndarray  # (q, d)
    quadratic: np.ndarray  # (2, d): only the first two are summed with the columns' squares

    @classmethod
    def of(cls, centred: Centred, factors: np.ndarray) -> "FactorSums":
        return cls(factors.sum(axis=1), np.sum(factors**2, axis=1), *centred.against(factors, factors[:2]))

    @classmethod
    def side_by_side(cls, panels: list["FactorSums"]) -> "FactorSums":
        linear, quadratic = [panel.linear for panel in panels], [panel.quadratic for panel in panels]
        return replace(panels[0], linear=np.hstack(linear), quadratic=np.hstack(quadratic))


@dataclass(frozen=True, eq=False)
class FactorScreen(Statistic[FactorSums]):
    """The screen of a later sweep. The columns' own sums are known by then, which halves the work."""

    centre: np.ndarray  # of its columns
    fits_single: bool  # data of a narrow type is then multiplied in single precision

    @classmethod
    def after(cls, sums: ColumnSums) -> "FactorScreen":
        """The screen that follows the first sweep's `centred` sums."""
        variances = sums.powers[2, sums.varies] / sums.rows
        return cls(sums.centre, bool(np.all((variances > 1 / _SINGLE_RANGE) & (variances < _SINGLE_RANGE))))

    def compute(self, batch: Batch) -> FactorSums:
        assert batch.factors is not None
        return FactorSums.of(self.centred(batch), batch.factors.T)

    def on_panel(self, columns: np.ndarray) -> Self:
        return replace(self, centre=self.centre[columns], columns=columns)

    def centred(self, batch: Batch) -> Centred:
        is_single = self.fits_single and np.can_cast(batch.x.dtype, np.float32)
        return Centred(batch.x, self.centre, np.float32 if is_single else np.float64)

    def footprint(self, width: int) -> Footprint:
        return ColumnScreen().footprint(width)


def _sparse_sums(
    x: sparse.csr_array, rows: np.ndarray, factor_squares: np.ndarray, highest: int
) -> ColumnSums:
    """Sums about zero, so that only the entries count. `rows` is a row of ones above the factors."""
    gaps = ~np.isfinite(x.data)

    def summed(entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights @ sparse.csr_array((entries, x.indices, x.indptr), x.shape)

    values = np.where(gaps, 0.0, x.data)
    counts = rows.sum(axis=1)[:, None] - summed(gaps, rows)
    low = np.array([counts, summed(values, rows), summed(values**2, rows)])
    high = [summed(power, rows[0]) for power in islice(accumulate(repeat(values), np.multiply), 2, highest)]
    return ColumnSums(
        np.zeros(x.shape[1]),
        np.vstack([low[:, 0], *high]),
        low[:, 1:],
        factor_squares,
        x.shape[0],
        np.bincount(x.indices, minlength=x.shape[1]),
    )
