"""How the fit's own held-out rows departed from their predictions, in each range or level of each column.

Later rows are summed over the same cells, and set beside it. Cell 0 holds all the rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr, stdtrit

from daskivm.kernels.clusters import Sampling
from daskivm.kernels.codes import IN_Y
from daskivm.kernels.statistic import Sums
from daskivm.kinds import DATES
from daskivm.model.encoding import Factor, LeftOut, keyed
from daskivm.model.schema import Schema
from daskivm.spelling import MISSING, spelled, spelled_date

# The least deviation a row of each departure, as under normal noise; rows that all err alike would show none.
DEVIATIONS = np.array([0.3, 1.0, 0.75, 0.1])
FEWEST_ROWS = 20  # in a cell; their mean is then roughly normal
_MOST_VALUES = 64  # a number with so few has a cell for each, as it may be a code for sites
_MOST_LEVELS = 200  # the rest share a cell
_POOLS = 32  # of clusters; they give a variance to a quarter of itself
_FEWEST_POOLS = 4  # a cell within fewer cannot show its own dependence
_READ_AT = 4.5  # about the z-value at which a cell is judged


@dataclass(frozen=True, eq=False)
class Split:
    """One column's cells: one for each of the `ends`, one for any other value, and one for a gap."""

    column: int
    ends: np.ndarray  # sorted: the codes of a category's levels, or the upper ends of a number's ranges
    in_tenths: bool = False  # else each of a number's cells holds one value

    @classmethod
    def of(cls, column: int, values: np.ndarray, schema: Schema) -> "Split":
        values, is_level = _comparable(column, values, schema)
        ordered = np.sort(values[np.isfinite(values)])
        if is_level:
            distinct, counts = np.unique(ordered, return_counts=True)
            common = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
            return cls(column, np.sort(distinct[common[counts[common] >= FEWEST_ROWS]]))
        distinct = ordered[np.diff(ordered, prepend=-np.inf) > 0]
        if len(distinct) > min(_MOST_VALUES, len(values) / FEWEST_ROWS):
            tenths = ordered[np.arange(11) * (len(ordered) - 1) // 10]
            if not np.diff(tenths).all():  # a common value would leave all the others only a cell or two
                tenths = np.append(tenths, distinct[np.arange(6) * (len(distinct) - 1) // 5])
            return cls(column, np.unique([np.nextafter(tenths[0], -np.inf), *tenths]), in_tenths=True)
        return cls(column, np.append(np.nextafter(distinct[:1], -np.inf), distinct))

    @property
    def size(self) -> int:
        return len(self.ends) + 2

    def cells(self, values: np.ndarray, schema: Schema) -> np.ndarray:
        values, is_level = _comparable(self.column, values, schema)
        cells = np.searchsorted(self.ends, values)
        if is_level:
            return np.where(np.isin(values, self.ends), cells, len(self.ends))
        return np.where(np.isfinite(values), cells, len(self.ends) + 1)

    def label(self, cell: int, schema: Schema) -> str:
        """What follows "where the column is"."""
        encoding, last = schema.by_column.get(self.column), len(self.ends)
        if isinstance(encoding, LeftOut):
            return "as in the fit" if cell < last else f"no longer {encoding.why}"
        if isinstance(encoding, Factor):
            return encoding.spellings[int(self.ends[cell])] if cell < last else "a new or rare level"
        if cell > last or not last:
            return MISSING if cell > last else "given"
        is_date = schema.kinds.get(self.column) in DATES
        ends = [
            spelled_date(end) if is_date else spelled(end, np.ptp(self.ends[1:]))
            for end in self.ends[[max(cell - 1, 1), min(cell, last - 1)]].tolist()
        ]
        if cell in (0, last):
            return f"{'below' if cell == 0 else 'above'} {ends[0]}, beyond the fitted rows"
        return f"between {ends[0]} and {ends[1]}" if self.in_tenths and ends[0] != ends[1] else ends[1]


@np.errstate(over="ignore")
def _comparable(column: int, values: np.ndarray, schema: Schema) -> tuple[np.ndarray, bool]:
    """The values to compare, whatever their stored precision, and whether they stand for levels."""
    encoding = schema.by_column.get(column)
    if isinstance(encoding, Factor):
        return encoding.features(values)[0].astype(float), True
    if isinstance(encoding, LeftOut):
        return keyed(values), True
    return values.astype(np.float32).astype(float), False


@dataclass(frozen=True, eq=False)
class CellSums(Sums):
    """Sums for each of C cells, over its rows of weight w, with m departures d."""

    plain: np.ndarray  # (C, 1 + m): of w, and of w d
    squares: np.ndarray  # (C, 1 + m): of the squares of those
    by_pool: np.ndarray | None  # (C, ways, pools, 1 + m): as `plain`, if the rows are dependent

    @classmethod
    def of(
        cls,
        splits: Sequence[Split],
        schema: Schema,
        values: Mapping[int, np.ndarray],
        departures: np.ndarray,
        sampling: Sampling,
    ) -> "CellSums":
        """The sums of `departures` of shape (m, n). A column that has no `values` gets no rows."""
        n, size = departures.shape[1], 1 + sum(split.size for split in splits)
        by_split = [
            cells.start + split.cells(values[split.column], schema)
            for split, cells in cells_of(splits)
            if split.column in values
        ]
        cells = np.column_stack([np.zeros(n, dtype=int), *by_split])
        terms = np.vstack([np.ones(n), departures]).T * sampling.weigh(np.ones(n))[:, None]
        plain, squares = np.hsplit(_summed(cells, np.hstack([terms, terms**2]), size), 2)
        if not sampling.dependent or sampling.cluster is None:
            return cls(plain, squares, None)
        by_way = [
            _summed(cells * _POOLS + way[:, None] % _POOLS, terms, size * _POOLS) for way in sampling.cluster
        ]
        return cls(plain, squares, np.stack([sums.reshape(size, _POOLS, -1) for sums in by_way], axis=1))

    def scaled(self, factor: float) -> "CellSums":
        """The sums for weights so many times as large."""
        by_pool = None if self.by_pool is None else factor * self.by_pool
        return CellSums(factor * self.plain, factor**2 * self.squares, by_pool)

    def means(self, design_effects: np.ndarray | None = None) -> "CellMeans":
        """The cells' means. One within a few clusters takes the `design_effects`, by default all rows'."""
        weight = np.where(self.plain[:, :1] > 0, self.plain[:, :1], np.inf)
        rows = self.plain[:, 0] ** 2 / np.maximum(self.squares[:, 0], np.finfo(float).tiny)
        means = self.plain[:, 1:] / weight
        second = self.squares[:, 1:] / np.maximum(self.squares[:, :1], np.finfo(float).tiny)
        variances = np.maximum(second - means**2, DEVIATIONS**2) / np.maximum(rows, 1)[:, None]
        own = np.ones(len(DEVIATIONS))
        if self.by_pool is not None:
            between, pools = self._between_pools(means, weight)
            own = np.maximum(between[0] / variances[0], 1)
            assumed = variances * (own if design_effects is None else design_effects)
            variances = np.maximum(between, np.where(pools[:, None] < _FEWEST_POOLS, assumed, variances))
        return CellMeans(self.plain[:, 0] / self.plain[0, 0], rows, means, variances, own)

    def _between_pools(self, means: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cluster-robust variances, widened by Student's t; and each cell's effective number of pools."""
        assert self.by_pool is not None
        sizes, totals = self.by_pool[..., :1], self.by_pool[..., 1:]
        variances = np.sum((totals - sizes * means[:, None, None]) ** 2, axis=(1, 2)) / weight**2
        largest = np.sum((sizes[..., 0] / weight[:, None]) ** 2, axis=2).max(axis=1)
        pools = 1 / np.maximum(largest, 1 / _POOLS)
        degrees = np.maximum(pools, _FEWEST_POOLS) - 1
        widening = (1 + 1 / degrees) * (stdtrit(degrees, ndtr(_READ_AT)) / _READ_AT) ** 2
        return variances * np.where(pools < _FEWEST_POOLS, 1, widening)[:, None], pools


def _summed(cells: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
    """Each row of the `terms`, added to each of that row's `cells`."""
    n, k = cells.shape
    member = sparse.csr_array((np.ones(n * k), cells.ravel(), np.arange(0, n * k + 1, k)), (n, size))
    return np.asarray(member.T @ terms)


def cells_of(splits: Sequence[Split]) -> Iterator[tuple[Split, slice]]:
    start = 1
    for split in splits:
        yield split, slice(start, start + split.size)
        start += split.size


@dataclass(frozen=True, eq=False)
class CellMeans:
    shares: np.ndarray  # (C,), of the weight
    rows: np.ndarray  # (C,), Kish's effective number
    means: np.ndarray  # (C, m)
    variances: np.ndarray  # (C, m), of those means
    design_effects: np.ndarray  # (m,), of all the rows


@dataclass(frozen=True, eq=False)
class Baseline:
    splits: Sequence[Split]
    fitted: CellMeans
    y_range: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def flawless(cls, rows: float) -> "Baseline":
        """A baseline with no departures, for a model that was saved without one."""
        zeros, ones = np.zeros((1, len(DEVIATIONS))), np.ones(len(DEVIATIONS))
        return cls((), CellMeans(np.ones(1), np.array([rows]), zeros, zeros + DEVIATIONS**2 / rows, ones))

    @property
    def columns(self) -> np.ndarray:
        return np.array([split.column for split in self.splits], dtype=int)

    def ranges(self, schema: Schema) -> Iterator[tuple[int, float, float]]:
        """The target and each plain number, with its least and greatest fitted value."""
        yield IN_Y, *self.y_range
        for split in self.splits:
            if split.column not in schema.kinds and len(split.ends):
                yield split.column, split.ends[1], split.ends[-1]
