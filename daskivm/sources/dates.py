"""Dates and times as people write them, in seconds since 1970 by the clock shown. Zones are ignored."""

from typing import Any

import numpy as np
import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
# A month's name counts as its number, negated.
_NAMES = {name[:end]: -number for number, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_PART = r"(?P<{}>\d{{1,4}}|[a-z]{{3,9}})(?:st|nd|rd|th)?"
_PATTERN = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    rf"(?:{_PART.format('a')}[-/., ]+{_PART.format('b')}(?:[-/., ]+(?P<c>\d{{1,4}}))?)?"
    r"(?:(?:^|t|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" *(?:(?P<half>[ap])\.?m\.?)? *(?:z|[a-z]{3,4})? *(?:[+-]\d\d(?::?\d\d)?)?)?$"
)
_YEARS = (1000, 2999)  # outside these, four digits are some other code
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def typed_seconds(column: pd.Series) -> np.ndarray:
    """Of a column of timestamps; NaN for a gap."""
    times = pd.DatetimeIndex(column).tz_localize(None).to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(times), np.nan, times.astype(np.int64))


def spelled_seconds(text: pd.Series) -> np.ndarray:
    """Shape (2, n): with the day first in 01/02/2024, and with the month first. NaN where that is no date."""
    import pyarrow as pa
    import pyarrow.compute as pc

    found = pc.extract_regex(pa.array(text.to_numpy(dtype=object), pa.string()), _PATTERN)
    parts = {f.name: _numbers(pc.struct_field(found, f.name).to_pandas()) for f in found.type}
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
        (year >= _YEARS[0])
        & (year <= _YEARS[1])
        & (month >= 1)
        & (month <= 12)
        & (days.astype(months.dtype) == months)
    )
    return np.where(real, days.astype(np.int64), np.nan)
