"""For every column, the z-values of its linear and quadratic link to some row factors: O(d) a row."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import sparse

from daskivm.kernels.batch import Batch, gaps_in
from daskivm.kernels.statistic import CACHED_ENTRIES, Footprint, Statistic, merge

_TILE_COLUMNS = 2**13  # leaves a tile enough rows to repay its sums
_CENTRE_ROWS = 8  # any point near the data will do as a centre
_BATCH_ENTRIES = 2**23  # only tiles of a batch are copied, so it can be large
_BATCH_ROWS = (64, 2**14)  # enough to repay a merge
_SPARSE_ROWS = 2**14  # a batch costs O(d) however empty it is
_BYTES_A_COLUMN = 256  # of the sums, with the most factors that a fit has
_TWO_POINT_SLACK = 1e-6  # the square of a +-1 column is constant, which would leave 0 / 0
_LUMP_SLACK = (1e-10, 0.02)  # above rounding; a normal column has 0.67, and a sparse one over 0.1
_ROUNDING = 1e-14  # a column that varies by less than this share of its level is constant


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """Power sums about `centre`. They merge exactly, so a column's offset costs no digits."""

    centre: np.ndarray  # (d,)
    powers: np.ndarray  # (5, d): the sums of (x - centre)^p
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

    @np.errstate(all="ignore")
    def z_values(self) -> np.ndarray:
        """sqrt(n) corr(w, x) and sqrt(n) corr(w, (x - mean x)^2), shape (2, q, d)."""
        n = self.powers[0]
        (_, _, second, _, fourth), weighted = self._about(self.centre + self.powers[1] / n)
        mean_factor = weighted[0] / n
        factor_variance = self.factor_squares[:, None] / self.rows - mean_factor**2
        square_variation = fourth - (1 - _TWO_POINT_SLACK) * second**2 / n
        linear = weighted[1] / np.sqrt(factor_variance * second)
        quadratic = (weighted[2] - mean_factor * second) / np.sqrt(factor_variance * square_variation)
        varies = second > n * (_ROUNDING * self.centre) ** 2
        return np.nan_to_num(np.stack([linear, quadratic]) * varies, posinf=0.0, neginf=0.0)

    @np.errstate(all="ignore")
    def far_lumps(self) -> np.ndarray:
        """Whether each column nearly takes two values, as one with a missing-value code does, but not quite.

        By Pearson's inequality, kurtosis >= skewness^2 + 1, with equality only for two values.
        """
        n = self.powers[0]
        _, _, second, third, fourth = self._about(self.centre + self.powers[1] / n)[0]
        slack = 1 - (third**2 / second + second**2 / n) / fourth
        return (slack > _LUMP_SLACK[0]) & (slack < _LUMP_SLACK[1])


class ColumnScreen(Statistic[ColumnSums]):
    """Marginal screening: each column against each of the batch's factors."""

    @np.errstate(over="ignore", invalid="ignore")
    def compute(self, batch: Batch) -> ColumnSums:
        assert batch.factors is not None
        n, d = batch.x.shape
        rows = np.vstack([np.ones(n), batch.factors.T])
        factor_squares = np.sum(batch.factors**2, axis=0)
        if not isinstance(batch.x, np.ndarray):
            return _sparse_sums(batch.x, rows, factor_squares)
        centre = np.nan_to_num(batch.x[:_CENTRE_ROWS].astype(float), posinf=0, neginf=0).mean(axis=0)
        strips = np.array_split(np.arange(d), -(-d // _TILE_COLUMNS))
        sums = np.hstack([_strip_sums(batch.x[:, j[0] : j[-1] + 1], centre[j], rows) for j in strips])
        low, high = sums[:-2].reshape(3, len(rows), d), sums[-2:]
        return ColumnSums(centre, np.vstack([low[:, 0], high]), low[:, 1:], factor_squares, n)

    def footprint(self, width: int) -> Footprint:
        rows = int(np.clip(_BATCH_ENTRIES // width, *_BATCH_ROWS))
        return Footprint(
            _BYTES_A_COLUMN * width, rows, keeps_rows=False, any_float=True, sparse_rows=_SPARSE_ROWS
        )


def _strip_sums(x: np.ndarray, centre: np.ndarray, rows: np.ndarray, has_gaps: bool = False) -> np.ndarray:
    """The sums of `rows` times the powers 0, 1 and 2 of x - centre, then those of its powers 3 and 4."""
    (n, d), height = x.shape, CACHED_ENTRIES // x.shape[1]
    low, high, tiles = np.zeros((3, len(rows), d)), np.zeros((2, d)), np.empty((2, height, d))
    low[0] = rows.sum(axis=1)[:, None]
    for start in range(0, n, height):
        (centred, squares), some = tiles[:, : n - start], rows[:, start : start + height]
        centred[:] = x[start : start + height]
        centred -= centre
        if has_gaps:
            gaps = gaps_in(centred)
            centred[gaps] = 0.0
            low[0] -= some @ gaps
        np.square(centred, out=squares)
        low[1:] += some @ tiles[:, : n - start]
        high += np.einsum("kij,ij->kj", tiles[:, : n - start], squares)
    if has_gaps or np.isfinite(low[1, 0]).all():
        return np.vstack([*low, high])
    return _strip_sums(x, centre, rows, has_gaps=True)


def _sparse_sums(x: sparse.csr_array, rows: np.ndarray, factor_squares: np.ndarray) -> ColumnSums:
    """About zero, so that only the entries count. `rows` is a row of ones above the factors."""
    gaps = ~np.isfinite(x.data)

    def summed(entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights @ sparse.csr_array((entries, x.indices, x.indptr), x.shape)

    values = np.where(gaps, 0.0, x.data)
    counts = rows.sum(axis=1)[:, None] - summed(gaps, rows)
    low = np.array([counts, summed(values, rows), summed(values**2, rows)])
    high = [summed(values * values**2, rows[0]), summed(np.square(values**2), rows[0])]
    return ColumnSums(
        np.zeros(x.shape[1]),
        np.vstack([low[:, 0], *high]),
        low[:, 1:],
        factor_squares,
        x.shape[0],
        np.bincount(x.indices, minlength=x.shape[1]),
    )
