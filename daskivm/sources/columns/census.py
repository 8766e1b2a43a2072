"""Decides what each column of a frame holds, from counts over all its partitions."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from daskivm.errors import either, listed
from daskivm.kernels.batch import evenly
from daskivm.kernels.keyed import within_limit
from daskivm.kernels.row_hash import WORD_BITS
from daskivm.kernels.statistic import Sums
from daskivm.kinds import DATES, Kind
from daskivm.sources.cells.dates import (
    may_start_with_year,
    spelled_offset,
    spelled_offsets,
    spelled_seconds,
    typed_seconds,
    zone_of,
)
from daskivm.sources.cells.labels import distinct_text, label_keys
from daskivm.sources.cells.numerals import FEW_NUMERALS, MOSTLY, is_mostly_numbers, read_number, readings
from daskivm.sources.columns.blocks import list_lengths
from daskivm.sources.columns.frames import (
    CELLS_NAMED,
    ORDER_WAY_OUT,
    named_cells,
    says_gap,
    typed_kind,
    typed_numbers,
)

_MOST_NAMES = 2**15  # that a tally holds, the commonest; it must stay small even for free text
_SKETCH = 2**12  # hashes, which count the distinct cells to 2%
_TRIED_FIRST = 200  # distinct cells; if none is a number or a date, the rest are not read as one
_DISTINCT_IN_AN_ID = 0.75  # of the cells; levels of two rows each, as in pairs, still have effects to learn


class Column(NamedTuple):
    kind: Kind
    levels: dict[float, str] | None = None  # of a category: the name for each key
    why_unused: str = ""
    zone: str = ""  # of a date; see `Form`


@dataclass(frozen=True, eq=False)
class _Distinct:
    """The k least of the cells' hashes, scaled to [0, 1). The kth is about k over the distinct cells."""

    least: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, text: pd.Series) -> "_Distinct":
        return cls() + cls(pd.util.hash_array(text.to_numpy(dtype=object), categorize=False) / 2.0**WORD_BITS)

    def __add__(self, other: "_Distinct") -> "_Distinct":
        return _Distinct(np.union1d(self.least, other.least)[:_SKETCH].copy())

    @property
    def count(self) -> float:
        return len(self.least) if len(self.least) < _SKETCH else (_SKETCH - 1) / self.least[-1]


@dataclass(frozen=True, eq=False)
class _Reading(Sums):
    """How a column's cells fare under one way to read them."""

    read: int = 0
    failures: list[str] = field(default_factory=list)  # the first few, with their places

    def __add__(self, other: "_Reading") -> "_Reading":
        return _Reading(self.read + other.read, (self.failures + other.failures)[:CELLS_NAMED])


@dataclass(frozen=True, eq=False)
class Tally(Sums):
    """Counts of one column's cells. `cells` leaves out the gaps, and words for a gap count as read."""

    gaps: int = 0
    cells: int = 0
    gap_words: int = 0
    text: int = 0  # cells whose type does not say what they are
    typed_levels: int = 0
    numerals: int = 0  # under either decimal mark
    numbers: _Reading = _Reading()
    day_first: _Reading = _Reading()
    month_first: _Reading = _Reading()
    order_matters: int = 0
    zones: Counter[str] = field(default_factory=Counter)
    declared: int = 0  # cells that the user calls levels
    levels: Counter[str] = field(default_factory=Counter)
    unnamed: int = 0  # cells of levels too rare to hold
    distinct: _Distinct = _Distinct()
    lists: int = 0  # cells that are lists of numbers; had they one length, they would be a block

    @property
    def names(self) -> pd.Series:
        return pd.Series(list(self.levels), dtype=object)

    def __add__(self, other: "Tally") -> "Tally":
        total = super().__add__(other)
        if len(total.levels) <= _MOST_NAMES:
            return total
        held = Counter(dict(total.levels.most_common(_MOST_NAMES)))
        return replace(total, levels=held, unnamed=total.unnamed + total.levels.total() - held.total())


def tallies(categorical: list[int], frame: pd.DataFrame | pd.Series) -> list[Tally]:
    columns = [frame] if frame.ndim == 1 else (column for _, column in frame.items())
    return [_tally(column, j in categorical) for j, column in enumerate(columns)]


def _tally(column: pd.Series, categorical: bool) -> Tally:
    kind = Kind.CATEGORY if categorical else typed_kind(column)
    if kind in (Kind.NUMBER, Kind.DATE):
        cells = int(
            np.isfinite(typed_numbers(column) if kind is Kind.NUMBER else typed_seconds(column)).sum()
        )
        whole, tally = _Reading(cells), Tally(len(column) - cells, cells)
        if kind is Kind.NUMBER:
            return replace(tally, numerals=cells, numbers=whole)
        return replace(tally, day_first=whole, month_first=whole, zones=Counter([zone_of(column)]))
    try:
        codes, text = distinct_text(column)
    except (TypeError, NotImplementedError):  # lists and the like, which are as good as free text
        cells = len(column)
        return Tally(cells=cells, text=cells, unnamed=cells, lists=cells if list_lengths(column) else 0)
    counts = np.bincount(codes, minlength=len(text)) * (text != "").to_numpy(dtype=bool)
    common = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_NAMES)]
    levels: Counter[str] = Counter()
    for name, count in zip(text.iloc[common].tolist(), counts[common].tolist(), strict=True):
        levels[name] += count  # trimming can make two alike
    cells = int(counts.sum())
    tally = Tally(
        len(column) - cells,
        cells,
        levels=levels,
        unnamed=cells - levels.total(),
        distinct=_Distinct.of(text[counts > 0]),
    )
    if categorical:
        return replace(tally, declared=cells)
    return replace(_with_readings(tally, column, codes, text, counts), typed_levels=cells if kind else 0)


def _with_readings(
    tally: Tally, column: pd.Series, codes: np.ndarray, text: pd.Series, counts: np.ndarray
) -> Tally:
    tried = text[evenly(len(text), _TRIED_FIRST)]
    gap = np.zeros(len(text), dtype=bool)
    gap[:_MOST_NAMES] = [len(cell) < len("#VALUE! ") and says_gap(cell) for cell in text[:_MOST_NAMES]]
    numeral, number, dates = gap, gap, np.full((2, len(text)), np.nan)
    if any(readings(cell) and not says_gap(cell) for cell in tried):
        number = np.array([read_number(cell, ".") is not None for cell in text])
        numeral = number | [
            not plain and bool(readings(cell)) for plain, cell in zip(number, text, strict=True)
        ]
    if any(map(str.isdigit, "".join(tried))) and not np.isnan(spelled_seconds(tried)).all():
        dates = np.where(numeral, np.nan, spelled_seconds(text))

    def reading(read: np.ndarray) -> _Reading:
        return _Reading(int(counts @ read), named_cells(column, (~read & (counts > 0))[codes]))

    return replace(
        tally,
        gap_words=int(counts @ gap),
        text=tally.cells,
        numerals=int(counts @ numeral),
        numbers=reading(number),
        day_first=reading(gap | ~np.isnan(dates[0])),
        month_first=reading(gap | ~np.isnan(dates[1])),
        zones=_zones(text[~np.isnan(dates).all(axis=0)]),
        order_matters=int(counts @ (np.abs(dates[0] - dates[1]) > 0)),
    )


def _zones(dates: pd.Series) -> Counter[str]:
    offsets = np.unique(spelled_offsets(dates)) if len(dates) else ()
    return Counter(spelled_offset(offset) for offset in offsets if not np.isnan(offset))


def decide(tally: Tally, order: Kind) -> Column:
    """`order` is the user's reading of 01/02/2024, or DATE if there is none."""
    cells, words = tally.cells - tally.gap_words, tally.gap_words
    if tally.lists:
        return Column(Kind.UNUSED, why_unused="ragged lists; give them one length to use them")
    if not (tally.typed_levels or tally.declared):
        distinct = len(tally.levels) + tally.unnamed
        if not cells or (
            is_mostly_numbers(tally.numerals - words, cells, distinct) and not _are_codes(tally)
        ):
            return Column(Kind.NUMBER)
    if _are_dates(tally):
        day_first, month_first = tally.day_first.read, tally.month_first.read
        found = Kind.DAY_FIRST if day_first > month_first else Kind.MONTH_FIRST
        # With more than two offsets, the rows are on clocks of their own.
        zone = " ".join(sorted(tally.zones)) if len(tally.zones) <= 2 else ""
        return Column(order if order is not Kind.DATE or day_first == month_first else found, zone=zone)
    levels = tally.distinct.count if tally.unnamed else len(tally.levels)
    if levels > _DISTINCT_IN_AN_ID * tally.cells or (tally.cells and not tally.levels):
        return Column(Kind.UNUSED, why_unused="ids or free text")
    return Column(Kind.CATEGORY, Names.of(tally.names).by_key.to_dict())


@dataclass(frozen=True, eq=False)
class Names:
    """The names of as many levels as are `within_limit`. Of two spellings of a key, the least wins."""

    by_key: pd.Series

    @classmethod
    def of(cls, column: pd.Series) -> "Names":
        text = distinct_text(column)[1]
        return cls._least(text.set_axis(label_keys(text))[(text != "").to_numpy(dtype=bool)])

    def __add__(self, other: "Names") -> "Names":
        return self._least(pd.concat([self.by_key, other.by_key]))

    @classmethod
    def _least(cls, by_key: pd.Series) -> "Names":
        by_key = by_key.sort_values()
        by_key = by_key[~by_key.index.duplicated()]
        return cls(by_key.iloc[within_limit(by_key.index.to_numpy())])


def names_in(places: list[int], frame: pd.DataFrame) -> list[Names]:
    return [Names.of(frame.iloc[:, j]) for j in places]


def _are_dates(tally: Tally) -> bool:
    """Nearly all its cells are; or nearly all of many levels, so that a common word cannot hide them."""
    dates = max(tally.day_first.read, tally.month_first.read) - tally.gap_words
    if dates and not tally.typed_levels and dates >= MOSTLY * (tally.cells - tally.gap_words):
        return True
    if tally.declared or len(tally.levels) <= FEW_NUMERALS:
        return False
    read = np.isfinite(spelled_seconds(tally.names)).any(axis=0).mean() if dates else 0
    return bool(read >= MOSTLY or may_start_with_year(tally.names))


def _are_codes(tally: Tally) -> bool:
    """Text that is all digits names things if it is padded with zeros, or takes few values."""
    digits = tally.text == tally.cells and all(name.isdigit() or says_gap(name) for name in tally.levels)
    padded = any(len(name) > 1 and name[0] == "0" for name in tally.levels)
    return digits and (padded or len(tally.levels) <= FEW_NUMERALS)


def faults(name: str, tally: Tally, kind: Kind, order: Kind) -> Iterator[str]:
    """Why the column cannot be read as this kind."""
    as_levels = either(f"name it in categorical=[{name!r}]", f"pass --categorical {name}")
    example = listed(map(repr, [max(tally.levels)] if tally.levels else []))
    if kind in DATES and order is Kind.DATE and tally.levels and may_start_with_year(tally.names):
        way_out = either(
            "Convert it first, with to_datetime(..., format=...).",
            "Write the years in full, or if they come last, pass --day-first or --month-first.",
        )
        yield f"In column {name!r}, dates such as {example} are ambiguous: the year may come first. {way_out}"
    elif kind is Kind.DATE and tally.order_matters:
        yield f"In column {name!r}, day and month are ambiguous, as in {example}. {ORDER_WAY_OUT}"
    elif kind not in (Kind.CATEGORY, Kind.UNUSED):
        reading = {Kind.NUMBER: tally.numbers, Kind.DAY_FIRST: tally.day_first}.get(kind, tally.month_first)
        if failed := tally.cells - reading.read:
            yield (
                f"Column {name!r} holds {'numbers' if kind is Kind.NUMBER else 'dates'}, but {failed:,} of "
                f"its cells hold other text: {listed(reading.failures)}. Mend or empty them, or {as_levels} "
                "if it is a category."
            )
