"""Missing-value codes: a number such as -999 that stands for a gap, and that many rows repeat."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskivm.kernels.batch import Batch, dense

IN_Y = -1  # in place of a column
_FEWEST_ROWS = 3  # two equal extremes can be chance
# Entries and rows of a first look. It misses only a code so rare that the fences of the scaling hold it.
_LOOKED_AT, _FEWEST_LOOKED_AT = 2**18, 4096
_MOST_AN_END = 3  # surveys keep a few codes side by side, such as 997, 998 and 999
_NINES = re.compile(r"9+[6-9]0*")  # a code's digits
_FAR = 1.0  # a gap, over the range of the other values
_VERY_FAR = 10.0  # a heavy tail seldom leaves such a gap, and never repeats itself beyond it
_ROUNDING = 1e-9
_MANY_VALUES = 20  # with fewer, the column may be a dose or a price, whose top level is real
# The ends of time in spreadsheets, databases and libraries.
_FIRST_DATES = ("0001-01-01", "1753-01-01", "1899-12-30", "1900-01-01", "1970-01-01")
_STOCK_DATES = np.array([*_FIRST_DATES, "2099-12-31", "2262-04-11", "2999-12-31", "9999-12-31"], "M8[D]")
_YEAR_SECONDS = 366 * 86_400
_APART = 100  # times the usual step between dates; a series that starts on such a date runs on from it


class Code(NamedTuple):
    column: int
    value: float
    rows: int  # of the table; an estimate if only a sample was seen

    def marks(self, batch: Batch) -> np.ndarray:
        return (batch.y if self.column == IN_Y else dense(batch.x[:, [self.column]])[:, 0]) == self.value

    def among(self, columns: np.ndarray) -> "Code":
        """The same code, for batches that hold only the table's `columns`."""
        return self if self.column == IN_Y else self._replace(column=int(np.argmax(columns == self.column)))


def find_codes(values: np.ndarray, columns: np.ndarray, rows_each: float) -> list[Code]:
    """The codes in `values` (n, d) of the table's `columns`. A row stands for `rows_each` of the table's."""
    rows = np.random.default_rng(0).permutation(len(values))[
        : max(_LOOKED_AT // len(columns), _FEWEST_LOOKED_AT)
    ]
    some, suspect = values[np.sort(rows)], np.zeros(len(columns), dtype=bool)
    for end in (some.min(axis=0), some.max(axis=0)):
        suspect |= (np.count_nonzero(some == end, axis=0) > 1) & (end != 0) & (end != 1)
    return [
        Code(int(columns[j]), float(value), round(count * rows_each))
        for j in np.flatnonzero(suspect)
        for value, count in _codes_in(values[:, j])
    ]


def late_codes(values: np.ndarray, low: float, high: float) -> Iterator[tuple[float, int]]:
    """The codes in later rows of a column that ran from `low` to `high`, with their counts.

    Two of three signs must show: it is spelled in nines, it is very far, it repeats.
    """
    reach = high - low
    if reach <= _ROUNDING * abs(high):
        return
    far = values[(values < low - _FAR * reach) | (values > high + _FAR * reach)]
    distinct, counts = np.unique(far[np.isfinite(far) & (far != 0)], return_counts=True)
    if len(distinct) > 2 * _MOST_AN_END:  # the column itself has moved
        return
    for value, count in zip(distinct.tolist(), counts.tolist(), strict=True):
        very_far = max(low - value, value - high) > _VERY_FAR * reach
        if sum([_in_nines(value), very_far, _FEWEST_ROWS <= count < len(values) / 2]) >= 2:
            yield value, count


def date_codes(seconds: np.ndarray) -> list[float]:
    """Stock dates, in any zone, that lie apart from and beyond all the other dates."""
    distinct = np.unique(seconds)
    days = distinct.astype(np.int64).astype("M8[s]").astype("M8[D]")
    stock = np.any(np.abs(days[:, None] - _STOCK_DATES) <= np.timedelta64(1, "D"), axis=1)
    rest = distinct[~stock]
    if len(rest) < 2:
        return []
    gap = np.maximum(rest[0] - distinct, distinct - rest[-1])
    apart = gap > max(min(_APART * np.median(np.diff(rest)), rest[-1] - rest[0]), _YEAR_SECONDS)
    return distinct[stock & apart].tolist()


def _codes_in(column: np.ndarray) -> list[tuple[float, int]]:
    """The most values at the two ends that repeat, lie far from all the others, and are not zero."""
    distinct, counts = np.unique(column, return_counts=True)
    repeated = (counts >= _FEWEST_ROWS) & (distinct != 0)
    below, above = (int(np.cumprod(end[:_MOST_AN_END]).sum()) for end in (repeated, repeated[::-1]))
    for low, high in sorted(np.ndindex(below + 1, above + 1), key=sum, reverse=True):
        rest = distinct[low : len(distinct) - high]
        ends = [*range(low), *range(len(distinct) - high, len(distinct))]
        if len(rest) > 1 and all(_is_far(distinct[k], rest) for k in ends):
            return [(distinct[k], counts[k]) for k in ends]
    return []


def _is_far(value: float, rest: np.ndarray) -> bool:
    """Two of three signs must show: it is spelled in nines, it is very far, the others take many values."""
    gap = max(rest[0] - value, value - rest[-1]) / (rest[-1] - rest[0])
    return gap > _FAR and sum([_in_nines(value), gap > _VERY_FAR, len(rest) >= _MANY_VALUES]) >= 2


def _in_nines(value: float) -> bool:
    return abs(value) > 1 and bool(_NINES.fullmatch(f"{abs(value):.6e}".partition("e")[0].replace(".", "")))
