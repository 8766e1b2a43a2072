"""The change to standard units, so that nothing depends on the user's, and an outlier has bounded pull."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from daskivm.kernels.codes import Code

_SCALING_ROWS = 4096  # a scale need only be roughly right, and sorting is dear
_ROWS_A_TAIL_ROW = 1000  # the tails are measured at the 0.1% quantiles
_ROWS_A_RARE_VALUE = 100  # if fewer than one in so many leave the median either way, they are all tail
_FENCE = 2.0  # times a tail's length: 6.2 deviations for a normal column, where only outliers go
_MOST_TAIL_RATIO = 10  # a column with one short tail, such as a count, still gets some room on that side
_CACHED_ENTRIES = 2**16
_LARGEST_Y = 1e6  # scales; keeps sums of losses from losing their digits to one absurd value


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = (clip(x, low, high) - centre) / scale, for the features in `columns`. Each has shape (d,).

    z is 0 wherever x holds a missing-value code, and for `factors`, whose codes are no measure. So it is for
    the feature that holds each row's `widening` by the mean's own error, which no function may use.
    """

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    codes: Sequence[Code] = ()
    factors: Sequence[int] = ()
    widening: int | None = None

    @classmethod
    def of(
        cls, x: np.ndarray, columns: np.ndarray, codes: Sequence[Code], levels: dict[int, int]
    ) -> "Scaling":
        """The winsorized mean and deviation of each column of x, shape (n, d). `levels` counts a factor's."""
        rows = np.random.default_rng(0).permutation(len(x))[:_SCALING_ROWS]
        *measures, fenced = _measure(x[np.sort(rows)])
        rare = np.flatnonzero(~fenced)  # mostly one value, as in an indicator: a few rows say too little
        if len(rare) and len(x) > _SCALING_ROWS:
            for measure, better in zip(measures, _measure(x[:, rare]), strict=False):
                measure[rare] = better
        for column in {code.column for code in codes}:
            j = np.searchsorted(columns, column)
            real = x[~np.isin(x[:, j], [code.value for code in codes if code.column == column]), j]
            for measure, better in zip(measures, _measure(real[:, None]), strict=False):
                measure[j] = better[0]
        centre, scale, low, high = measures
        coded = np.searchsorted(columns, list(levels))
        scale[coded], low[coded], high[coded] = 1, 0, list(levels.values())
        return cls(columns, centre, scale, low, high, codes, list(levels))

    @property
    def factor_places(self) -> np.ndarray:
        return np.searchsorted(self.columns, self.factors)

    @property
    def widening_places(self) -> np.ndarray:
        """The place of the widening feature, if there is one."""
        return np.flatnonzero(self.columns == self.widening)

    def widening_at(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.widening_places].prod(axis=1)

    def __call__(self, x: np.ndarray, order: Literal["K", "F"] = "K") -> np.ndarray:
        z, step = np.empty_like(x, float, order), max(_CACHED_ENTRIES // max(x.shape[1], 1), 1)
        for start in range(0, len(x), step):  # a tile stays in the cache, above all while it is transposed
            tile = np.minimum(x[start : start + step], self.high)
            np.maximum(tile, self.low, out=tile)
            tile -= self.centre
            tile /= self.scale
            z[start : start + step] = tile
        z[:, self.factor_places] = z[:, self.widening_places] = 0.0
        for code in self.codes:
            j = np.searchsorted(self.columns, code.column)
            z[x[:, j] == code.value, j] = 0.0
        return z

    def products(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """z' values, shape (d, q), by tiles of z that never leave the cache."""
        if x.strides[0] < x.strides[1]:
            width = max(_CACHED_ENTRIES // len(x), 1)
            bands = np.array_split(np.arange(x.shape[1]), -(-x.shape[1] // width))
            return np.vstack([self.only(j)(x[:, j[0] : j[-1] + 1]).T @ values for j in bands])
        step = max(_CACHED_ENTRIES // x.shape[1], 1)
        return np.sum(
            [self(x[i : i + step]).T @ values[i : i + step] for i in range(0, len(x), step)], axis=0
        )

    def clips(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Whether each row lies beyond a fence in one of the columns at `places`."""
        some = x[:, places]
        return np.logical_or.reduce((some < self.low[places]) | (some > self.high[places]), axis=1)

    def without_codes(self, x: np.ndarray) -> np.ndarray:
        """x with the centre in place of each missing-value code."""
        for code in self.codes:
            x = np.where((x == code.value) & (self.columns == code.column), self.centre, x)
        return x

    def reflected(self, x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Each value beyond the `bounds`, shape (2, d), is moved as far inside, but not past the centre."""
        held = np.clip(x, *bounds)
        return np.clip(held - (x - held), np.minimum(held, self.centre), np.maximum(held, self.centre))

    def only(self, places: np.ndarray) -> "Scaling":
        columns = self.columns[places]
        codes = [code for code in self.codes if code.column in columns]
        centre, scale, low, high = (field[places] for field in (self.centre, self.scale, self.low, self.high))
        factors = [k for k in self.factors if k in columns]
        return Scaling(columns, centre, scale, low, high, codes, factors, self.widening)


def _measure(x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centre, scale, fences, and whether the column varies enough to place them."""
    n = len(x)
    ordered = np.array(x.T, order="C")
    ordered.sort(axis=1)
    rank = min(max(n // _ROWS_A_TAIL_ROW, 1), (n - 1) // 2)
    median = (ordered[:, n // 2] + ordered[:, (n - 1) // 2]) / 2
    below, above = ordered[:, rank] - median, ordered[:, -1 - rank] - median
    rare = max(n // _ROWS_A_RARE_VALUE, rank)
    fenced = ordered[:, -1 - rare] > ordered[:, rare]
    low = np.where(fenced, median + _FENCE * np.minimum(below, -above / _MOST_TAIL_RATIO), ordered[:, 0])
    high = np.where(fenced, median + _FENCE * np.maximum(above, -below / _MOST_TAIL_RATIO), ordered[:, -1])
    width = np.where(high > low, high - low, 1.0)
    unit = np.clip(ordered, low[:, None], high[:, None], out=ordered)
    unit -= median[:, None]
    unit /= width[:, None]
    mean = unit.mean(axis=1)
    deviation = np.sqrt(np.maximum(np.einsum("ji,ji->j", unit, unit) / n - mean**2, 0))
    scale = np.where(deviation > 0, deviation * width, 1.0)
    return median + mean * width, scale, low, high, fenced


def standardise(y: np.ndarray, centre: float, scale: float) -> np.ndarray:
    return np.clip((y - centre) / scale, -_LARGEST_Y, _LARGEST_Y)
