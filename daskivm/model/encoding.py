"""How one input column becomes features. Each takes the column's floats (see `kinds.py`), shape (n,).

A category is one feature. Results also list it by *term*, with an indicator for each common level.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskivm.kinds import MOST_LEVELS, Form, Kind

GAP_KEY = -(2.0**62)  # no label has it
DORMANT = ("constant", "empty")  # reasons to leave a column out
_COMPARED = 100  # levels at each end; each costs predictions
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
    """A number's features: its value, with `fill` in a gap; then, if `marked`, 1 for a gap."""

    fill: float
    marked: bool
    kind, form = Kind.NUMBER, Form(Kind.NUMBER)

    @property
    def factors(self) -> "list[Factor | None]":
        """For each feature, the levels that it numbers, if it does."""
        return [None] * (1 + self.marked)

    def features(self, values: np.ndarray) -> np.ndarray:
        """The column's k features at n values, shape (k, n)."""
        gap = ~np.isfinite(values)
        return np.array([np.where(gap, self.fill, values), gap][: 1 + self.marked])

    def names(self, column: str) -> list[str]:
        return [column, f"{column} is missing"][: 1 + self.marked]


@dataclass(frozen=True, eq=False)
class Levels(ABC):
    """A category's terms: an indicator for each of `labels` but the commonest.

    They are those of `keys`, then perhaps one that pools all other levels. Without it, any other level gets
    the average of these.
    """

    keys: np.ndarray  # of the common levels, sorted
    labels: Sequence[str]
    shares: np.ndarray  # of the rows, for each label
    seen: np.ndarray  # the keys of all L known levels; sorted, but for those that an update added
    kind = Kind.CATEGORY

    @property
    def form(self) -> Form:
        return Form(self.kind)

    @property
    @abstractmethod
    def factors(self) -> "list[Factor | None]": ...

    @abstractmethod
    def features(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def names(self, column: str) -> list[str]: ...

    @abstractmethod
    def compared(self, effects: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
        """The keys and names of the levels at which to compare the spread, given their `effects` on it."""

    @cached_property
    def shown(self) -> np.ndarray:
        """The places of the labels that have a term."""
        return np.delete(np.arange(len(self.labels)), self.shares.argmax())

    @property
    def reference(self) -> str:
        return self.labels[int(self.shares.argmax())]

    def indicators(self, values: np.ndarray) -> np.ndarray:
        place = _places(self.keys, values)
        terms, other = place == self.shown[:, None], place == len(self.labels)
        return np.where(other, self.shares[self.shown, None], terms) if other.any() else terms

    def term_names(self, column: str) -> list[str]:
        return [f"{column}={self.labels[k]}" for k in self.shown]

    def unseen(self, values: np.ndarray) -> np.ndarray:
        return _places(self.seen, values) == len(self.seen)


@dataclass(frozen=True, eq=False)
class Factor(Levels):
    """One feature, the level's *code*: its place among those seen, or L for any other."""

    spellings: Sequence[str]  # (L,)
    rows: np.ndarray  # (L,)

    @cached_property
    def form(self) -> Form:
        import pandas as pd

        values = pd.to_numeric(np.array(self.spellings, dtype=object), errors="coerce").astype(float)
        order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        return Form(self.kind, numerals=np.array([values[order], self.seen[order]]) if len(order) else None)

    @property
    def factors(self) -> "list[Factor | None]":
        return [self]

    def features(self, values: np.ndarray) -> np.ndarray:
        codes = self._codes(values)
        if (new := codes == len(self.seen)).any():
            codes[new] = self._codes(self.form.keys_of(values[new], values[new]))
        return codes[None]

    def _codes(self, values: np.ndarray) -> np.ndarray:
        keys, codes = self._in_order
        return codes[_places(keys, values)]

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.seen, kind="stable")
        return self.seen[order], np.append(order, len(order))

    def unseen(self, values: np.ndarray) -> np.ndarray:
        return self.features(values)[0] == len(self.seen)

    def with_rows(self, keys: np.ndarray, rows: np.ndarray, names: Mapping[float, str]) -> "Factor":
        """The factor with more rows counted. New levels come last, so that every old one keeps its code."""
        new = keys[self.unseen(keys)][: max(MOST_LEVELS - len(self.seen), 0)]
        spellings = [*self.spellings, *spellings_of(new, names)]
        grown = replace(self, seen=np.append(self.seen, new), spellings=spellings)
        more = np.bincount(grown.features(keys)[0], rows, len(grown.seen) + 1)[:-1].astype(int)
        return replace(grown, rows=np.pad(self.rows, (0, len(new))) + more)

    def names(self, column: str) -> list[str]:
        return [column]

    def compared(self, effects: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
        assert effects is not None
        codes = self.compared_codes(effects)
        return self.seen[codes], [self.spellings[code] for code in codes.tolist()]

    def compared_codes(self, effects: np.ndarray) -> np.ndarray:
        """The codes of the levels to compare: of many, only the quietest and the loudest."""
        codes = np.flatnonzero(self.rows)
        return np.delete(codes[np.argsort(effects[codes], kind="stable")], np.s_[_COMPARED:-_COMPARED])

    def indicators_at(self, codes: np.ndarray) -> np.ndarray:
        return self.indicators(np.append(self.seen, -GAP_KEY).take(codes.astype(int), mode="clip"))

    def by_label(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """The mean over each label's rows, of values by level. A `power` of 2 pools variances instead."""
        label, count = _places(self.keys, self.seen), len(self.keys) + 1
        shares = self.rows / np.maximum(np.bincount(label, self.rows, count), 1)[label]
        return np.bincount(label, shares**power * values[: len(label)], count)[: len(self.labels)]


@dataclass(frozen=True, eq=False)
class Calendar:
    """A trend in years, then the levels of some `parts` of the calendar."""

    reading: str  # a `Kind`
    trend: Number
    parts: dict[str, Levels]
    zone: str = ""
    codes: Sequence[float] = ()  # dates that stand for a gap

    @property
    def form(self) -> Form:
        return Form(self.kind, self.zone)

    @property
    def kind(self) -> Kind:
        return Kind(self.reading)

    @property
    def factors(self) -> list[Factor | None]:
        return self.trend.factors + [factor for part in self.parts.values() for factor in part.factors]

    def features(self, values: np.ndarray) -> np.ndarray:
        values = np.where(np.isin(values, self.codes), np.nan, values)
        parts = (levels.features(calendar_part(name, values)) for name, levels in self.parts.items())
        return np.vstack([self.trend.features(years(values)), *parts])

    def names(self, column: str) -> list[str]:
        parts = (levels.names(f"{column} {name}") for name, levels in self.parts.items())
        return [f"{column} trend", *self.trend.names(column)[1:], *(name for part in parts for name in part)]


@dataclass(frozen=True, eq=False)
class LeftOut:
    """No features; or, for numbers, one that is always zero, so that an index's rows stay the columns."""

    why: str
    keeps_row: bool
    kind, form = Kind.UNUSED, Form(Kind.UNUSED)

    @property
    def factors(self) -> list[Factor | None]:
        return [None] * self.keeps_row

    def features(self, values: np.ndarray) -> np.ndarray:
        return np.zeros((int(self.keeps_row), len(values)))

    def names(self, column: str) -> list[str]:
        return [column] * self.keeps_row


Encoding = Number | Levels | Calendar | LeftOut


def spellings_of(keys: np.ndarray, names: Mapping[float, str]) -> list[str]:
    return ["(missing)" if key == GAP_KEY else names.get(key, f"{key:.15g}") for key in keys.tolist()]


def keyed(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, GAP_KEY)


def _places(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's place among the sorted keys; one past the last for any other value."""
    values = keyed(values)
    place = np.searchsorted(keys, values)
    return np.where(keys.take(place, mode="clip") == values, place, len(keys))


def years(seconds: np.ndarray) -> np.ndarray:
    return seconds / _YEAR


def date_of(years: np.ndarray) -> np.ndarray:
    return np.round(years * _YEAR).astype("datetime64[s]")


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
