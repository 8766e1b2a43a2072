"""Dates and times as people write them, in seconds since 1970 by the clock shown, or by a given zone's."""

import re
from functools import cache
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from daskivm.sources.cells.numerals import MOSTLY

_MONTHS = "january february march april may june july august september october november december"
# A month's name counts as its number, negated.
_NAMES = {name[:end]: -number for number, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_PART = r"(?P<{}>\d{{1,4}}|[a-z]{{3,9}})(?:st|nd|rd|th)?"
_PATTERN = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    rf"(?:{_PART.format('a')}[-/., ]+{_PART.format('b')}(?:[-/., ]+(?P<c>\d{{1,4}}))?)?"
    r"(?:(?:^|t|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" *(?:(?P<half>[ap])\.?m\.?)? *(?P<zone>z|[a-z]{3,4})? *(?P<offset>[+-]\d\d(?::?\d\d)?)?)?$"
)
_YEARS = (1000, 2999)  # outside these, four digits are some other code
_LAST_YEAR = 9999  # its end stands for "no end yet"
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969
# Beyond these a zone keeps their offset, as converting the year 9999 would overflow.
_ZONED_SECONDS = np.array(["1700-01-01", "2200-01-01"], "M8[s]").astype(np.int64)
_UTC = ("z", "utc", "gmt")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


_known_zones = cache(available_timezones)


def typed_seconds(column: pd.Series, zone: str = "") -> np.ndarray:
    """A column of timestamps in seconds; NaN for a gap. Those without a zone are as written."""
    index = pd.DatetimeIndex(column)
    seconds = _seconds_of(index.tz_localize(None))
    if index.tz is None or zone in ("", zone_of(column)):
        return seconds
    return on_clock(seconds, seconds - _seconds_of(index.tz_convert(None)), zone)


def _seconds_of(index: pd.DatetimeIndex) -> np.ndarray:
    times = index.to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(times), np.nan, times.astype(np.int64))


def zone_of(column: pd.Series) -> str:
    """The name of a column of timestamps' zone, if it has one that can be found again."""
    zone = pd.DatetimeIndex(column[:0]).tz
    if zone is None:
        return ""
    if (offset := zone.utcoffset(None)) is not None:
        return spelled_offset(offset.total_seconds())
    # Each library keeps the name elsewhere, but all show it.
    names = re.findall(r"[A-Z][\w+-]*(?:/[A-Z][\w+-]*)*", repr(zone))
    return next((name for name in names if name in _known_zones()), "")


def spelled_offset(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"


def on_clock(seconds: np.ndarray, offsets: np.ndarray, zone: str) -> np.ndarray:
    """Times that lie these `offsets` from UTC, as the zone shows them. One with no offset stays.

    Two offsets are the winter and summer time of an unknown place, so a time at any other gives infinity.
    """
    known = ~np.isnan(seconds + offsets)
    if " " in zone:
        return np.where(known & ~np.isin(offsets, list(map(_offset, zone.split()))), np.inf, seconds)
    instants, moved = (seconds - offsets)[known], seconds.copy()
    near = np.clip(instants, *_ZONED_SECONDS).astype("M8[s]")
    shown = pd.DatetimeIndex(near, tz="UTC").tz_convert(zone).tz_localize(None)
    moved[known] = instants + _seconds_of(shown) - near.astype(np.int64)
    return moved


def spelled_offsets(text: pd.Series) -> np.ndarray:
    """Each text's offset from UTC, in seconds; NaN where none is written."""
    import pyarrow.compute as pc

    found = _fields(text)
    names, offsets = (pc.struct_field(found, name).fill_null("").to_pandas() for name in ("zone", "offset"))
    codes, distinct = pd.factorize(offsets.mask((offsets == "") & names.str.lower().isin(_UTC), "+00"))
    return np.array([_offset(text) if text else np.nan for text in distinct], dtype=float)[codes]


def _offset(text: str) -> int:
    seconds = int(text[1:3]) * _SECONDS["hour"] + int(text[3:].lstrip(":") or 0) * _SECONDS["minute"]
    return -seconds if text[0] == "-" else seconds


def _fields(text: pd.Series) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.extract_regex(pa.array(text.to_numpy(dtype=object), pa.string()), _PATTERN)


def may_start_with_year(text: pd.Series) -> bool:
    """Whether dates like 21-03-05 would span far fewer years with the year first, or are dates only so."""
    triples = text.str.extract(r"^(\d\d)[-/.](\d\d)[-/.](\d\d)\b").dropna().to_numpy(dtype=int)
    if len(triples) <= len(text) / 2 or np.isnan(_days(2000 + triples[:, 0], *triples.T[1:])).any():
        return False
    first, _, last = (np.ptp((years - _CENTURY_PIVOT) % 100) for years in triples.T)
    return bool(first < last / 2 or np.isnan(spelled_seconds(text)).all(axis=0).mean() > 1 - MOSTLY)


def spelled_seconds(text: pd.Series) -> np.ndarray:
    """The seconds with the day first in 01/02/2024, and with the month first: (2, n), NaN for no date."""
    import pyarrow.compute as pc

    found = _fields(text)
    parts = {
        f.name: _numbers(pc.struct_field(found, f.name).to_pandas())
        for f in found.type
        if f.name not in ("zone", "offset")
    }
    (a, a_digits), (b, b_digits), (c, c_digits) = (parts[name] for name in "abc")
    in_full = np.where(c_digits == 2, c + np.where(c < _CENTURY_PIVOT, 2000, 1900), c)
    cases: list[tuple[Any, ...]] = [  # when it applies, then the year, the month and the day
        ((a_digits == 0) & (parts["hour"][1] > 0), 1970, 1, 1),
        (a_digits == 4, a, np.abs(b), np.where(c_digits == 0, 1, c)),
        ((b_digits == 4) & (c_digits == 0), b, np.abs(a), 1),
        (a < 0, in_full, -a, b),
        (b < 0, in_full, -b, a),
    ]
    days = []
    for otherwise in ((in_full, b, a), (in_full, a, b)):
        conditions, *fields = zip(*cases, (True, *otherwise), strict=True)
        days.append(_days(*(np.select(conditions, options) for options in fields)))
    hour, minute, second = (parts[name][0] for name in _SECONDS)
    half = pc.utf8_lower(pc.struct_field(found, "half")).fill_null("").to_numpy(zero_copy_only=False)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    time = np.where(
        (hour <= 24) & (minute < 60) & (second <= 60),
        np.dot([*_SECONDS.values()], [hour, minute, second]),
        np.nan,
    )
    return np.array(days) * 24 * _SECONDS["hour"] + time


def _numbers(tokens: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each token's value, 0 if it has none, and its count of digits; -1 for a word."""
    codes, distinct = pd.factorize(tokens.fillna(""))
    table = [
        (int(token or 0), len(token)) if token.isdigit() or not token else (_NAMES.get(token.lower(), 0), -1)
        for token in distinct
    ]
    values, digits = np.array(table, dtype=int).reshape(-1, 2)[codes].T
    return values, digits


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    real = (
        ((year >= _YEARS[0]) & (year <= _YEARS[1]) | (year == _LAST_YEAR) & (month == 12))
        & (month >= 1)
        & (month <= 12)
        & (days.astype(months.dtype) == months)
    )
    return np.where(real, days.astype(np.int64), np.nan)
