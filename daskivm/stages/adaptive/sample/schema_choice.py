"""Chooses each column's features from the sample, so that they do not depend on the chunks."""

import re
from collections.abc import Mapping

import numpy as np

from daskivm.errors import InputError, listed
from daskivm.kernels.batch import surely_finite
from daskivm.kernels.codes import date_codes
from daskivm.kernels.keyed import LevelCounts, union
from daskivm.kinds import DATES, LEAST_SHARE, MOST_LEVELS, Kind
from daskivm.model.encoding import (
    CALENDAR,
    Calendar,
    Encoding,
    Factor,
    LeftOut,
    Levels,
    Number,
    calendar_part,
    days,
    keyed,
    spellings_of,
    years,
)
from daskivm.model.schema import Schema
from daskivm.sources.columns.census import Column
from daskivm.sources.table import Table

_FEWEST_ROWS = 8  # for a term of their own; a deviation from fewer is uncertain by over a quarter
_SHORTEST_MONTH = 28  # days; in monthly data, the weekday of the 1st means nothing
_ID = re.compile(
    r"(?i:(.*[\W_])?(id|uid|uuid)|id[\W_].*|index|row_?(name|number)s?|unnamed: \d+)|.*[a-z]I[dD]"
)


def fit_schema(table: Table, x: np.ndarray, columns: np.ndarray, counts: Mapping[int, LevelCounts]) -> Schema:
    """The schema for rows x of the sorted `columns`, and the `counts` of all rows by level at some places."""
    gappy = np.zeros(len(columns), dtype=bool) if surely_finite(x) else ~np.isfinite(x).all(axis=0)
    special = [
        k
        for k, j in enumerate(columns)
        if gappy[k] or j in table.columns or _is_id(table.column_name(j), x[:, k])
    ]
    schema = Schema(columns[special], [_encoding(table, columns[k], x[:, k], counts.get(k)) for k in special])
    if len(special) == len(columns) and all(isinstance(encoding, LeftOut) for encoding in schema.encodings):
        reasons = (
            f"{table.column_name(j)!r} ({encoding.why})"
            for j, encoding in schema.by_column.items()
            if isinstance(encoding, LeftOut)
        )
        raise InputError(
            f"No column of X can be used: {listed(reasons)}. Add columns that describe the rows."
        )
    return schema


def _is_id(name: str, values: np.ndarray) -> bool:
    """Whether these are whole numbers that never repeat, under an id's name: else they may be amounts."""
    return bool(_ID.fullmatch(name) and np.all(values == values.round()) and np.diff(np.sort(values)).all())


def _encoding(table: Table, column: int, values: np.ndarray, counts: LevelCounts | None) -> Encoding:
    kind, names, why_unused, zone = table.columns.get(column, Column(Kind.NUMBER))
    if kind is Kind.UNUSED or not np.isfinite(values).any():
        return LeftOut(why_unused or "empty", kind is Kind.NUMBER)
    if kind is Kind.CATEGORY:
        return _factor(values, names or {}, counts) or LeftOut("constant", False)
    if kind in DATES:
        return _calendar(values, kind, zone)
    return _number(values) if not np.isfinite(values).all() else LeftOut("ids", True)


def _number(values: np.ndarray) -> Number:
    real = values[np.isfinite(values)]
    return Number(float(np.median(real)), len(values) - len(real) >= _FEWEST_ROWS)


def _factor(
    values: np.ndarray, names: Mapping[float, str], in_table: LevelCounts | None = None
) -> Factor | None:
    """A category's encoding; None for one level. Every level gets an effect, and a common one a term."""
    sampled = LevelCounts.of(keyed(values))
    seen = union(sampled.keys, (in_table or sampled).keys)
    if len(seen) < 2:
        return None
    seen = union(seen, np.sort(np.fromiter(names, float))) if len(seen) < MOST_LEVELS else seen
    rows = np.maximum(sampled.at(seen), (in_table or sampled).at(seen))[:, 0]
    spellings = spellings_of(seen, names)
    common = np.union1d(np.flatnonzero(rows >= max(LEAST_SHARE * rows.sum(), _FEWEST_ROWS)), rows.argmax())
    labels, by_label = [spellings[k] for k in common], rows[common]
    if (rest := rows.sum() - by_label.sum()) >= _FEWEST_ROWS or len(common) == 1:
        labels, by_label = [*labels, "(other)"], np.append(by_label, rest)
    return Factor(seen[common], labels, by_label / by_label.sum(), seen, spellings, rows)


def _calendar(seconds: np.ndarray, kind: Kind, zone: str) -> Calendar:
    codes = date_codes(seconds[np.isfinite(seconds)])
    seconds = np.where(np.isin(seconds, codes), np.nan, seconds)
    real, parts = seconds[np.isfinite(seconds)], dict[str, Levels]()
    steps = np.diff(np.unique(days(real)))
    for name, labels in CALENDAR.items():
        if name == "weekday" and len(steps) and np.median(steps) >= _SHORTEST_MONTH:
            continue
        if levels := _factor(calendar_part(name, real), dict(enumerate(labels))):
            parts[name] = levels
    return Calendar(str(kind), _number(years(seconds)), parts, zone, codes)
