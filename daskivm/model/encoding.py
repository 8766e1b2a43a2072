"""How one input column becomes numeric terms. Each takes the column's floats (see `kinds.py`), shape (n,)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskivm.kinds import Kind

GAP_KEY = -(2.0**62)  # no label has it
_DAY, _HOUR = 86_400, 3600
_YEAR = 365.2425 * _DAY
_FIRST_WEEKDAY = 3  # 1970 began on a Thursday
CALENDAR = {
    "month": ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"],
    "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    "hour": [f"{hour:02}" for hour in range(24)],
}


@dataclass(frozen=True, eq=False)
class Number:
    """Its value, with `fill` in a gap; then, if `marked`, 1 for a gap."""

    fill: float
    marked: bool
    kind = Kind.NUMBER

    @property
    def blocks(self) -> list[int]:
        """The sizes of the runs of terms that enter or leave an index together."""
        return [1] * (1 + self.marked)

    def terms(self, values: np.ndarray) -> np.ndarray:
        """Shape (k, n)."""
        gap = ~np.isfinite(values)
        return np.array([np.where(gap, self.fill, values), gap][: 1 + self.marked])

    def names(self, column: str) -> list[str]:
        return [column, f"{column} is missing"][: 1 + self.marked]


@dataclass(frozen=True, eq=False)
class Levels:
    """An indicator for each of `labels` but the commonest.

    They are those of `keys`, then perhaps one that pools all other levels. Without it, any other level gets
    the average of these.
    """

    keys: np.ndarray  # sorted
    labels: Sequence[str]
    shares: np.ndarray  # of the rows, for each label
    seen: np.ndarray  # the keys of all known levels, pooled ones too
    kind = Kind.CATEGORY

    @cached_property
    def _shown(self) -> np.ndarray:
        return np.delete(np.arange(len(self.labels)), self.shares.argmax())

    @property
    def blocks(self) -> list[int]:
        return [len(self._shown)]

    @property
    def reference(self) -> str:
        return self.labels[int(self.shares.argmax())]

    def terms(self, values: np.ndarray) -> np.ndarray:
        keys = keyed(values)
        place = np.searchsorted(self.keys, keys)
        place[self.keys.take(place, mode="clip") != keys] = len(self.keys)
        terms, other = place == self._shown[:, None], place == len(self.labels)
        return np.where(other, self.shares[self._shown, None], terms) if other.any() else terms

    def names(self, column: str) -> list[str]:
        return [f"{column}={self.labels[k]}" for k in self._shown]

    def unseen(self, values: np.ndarray) -> np.ndarray:
        keys = keyed(values)
        return self.seen.take(np.searchsorted(self.seen, keys), mode="clip") != keys


@dataclass(frozen=True, eq=False)
class Calendar:
    """A trend in years, then the levels of some `parts` of the calendar."""

    reading: str  # a `Kind`
    trend: Number
    parts: dict[str, Levels]

    @property
    def kind(self) -> Kind:
        return Kind(self.reading)

    @property
    def blocks(self) -> list[int]:
        return self.trend.blocks + [size for part in self.parts.values() for size in part.blocks]

    def terms(self, values: np.ndarray) -> np.ndarray:
        parts = (levels.terms(calendar_part(name, values)) for name, levels in self.parts.items())
        return np.vstack([self.trend.terms(years(values)), *parts])

    def names(self, column: str) -> list[str]:
        parts = (levels.names(f"{column} {name}") for name, levels in self.parts.items())
        return [f"{column} trend", *self.trend.names(column)[1:], *(name for part in parts for name in part)]


@dataclass(frozen=True, eq=False)
class LeftOut:
    """No terms; or, for a column of numbers, one that is always zero, so that the rows stay the columns."""

    why: str
    keeps_row: bool
    kind = Kind.UNUSED

    @property
    def blocks(self) -> list[int]:
        return [1] * self.keeps_row

    def terms(self, values: np.ndarray) -> np.ndarray:
        return np.zeros((int(self.keeps_row), len(values)))

    def names(self, column: str) -> list[str]:
        return [column] * self.keeps_row


Encoding = Number | Levels | Calendar | LeftOut


def keyed(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, GAP_KEY)


def years(seconds: np.ndarray) -> np.ndarray:
    return seconds / _YEAR


def days(seconds: np.ndarray) -> np.ndarray:
    return np.floor(seconds / _DAY)


def calendar_part(name: str, seconds: np.ndarray) -> np.ndarray:
    """Each row's place in `CALENDAR[name]`, or NaN."""
    whole = np.nan_to_num(seconds).astype(np.int64)
    if name == "month":
        count = whole.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    else:
        count = whole // _HOUR if name == "hour" else whole // _DAY + _FIRST_WEEKDAY
    return np.where(np.isnan(seconds), np.nan, count % len(CALENDAR[name]))
