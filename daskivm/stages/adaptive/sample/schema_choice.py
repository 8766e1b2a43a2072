"""Chooses each column's terms from the sample, so that they do not depend on the chunks."""

import re
from collections.abc import Mapping

import numpy as np

from daskivm.errors import InputError, listed
from daskivm.kernels.batch import surely_finite
from daskivm.kinds import DATES, LEAST_SHARE, Kind
from daskivm.model.encoding import (
    CALENDAR,
    GAP_KEY,
    Calendar,
    Encoding,
    LeftOut,
    Levels,
    Number,
    calendar_part,
    days,
    keyed,
    years,
)
from daskivm.model.schema import Schema
from daskivm.sources.table import Table

_FEWEST_ROWS = 8  # for a term of their own; a deviation from fewer is uncertain by over a quarter
_MOST_LEVELS = (256, 128, 64, 32, 16, 8, 4)  # a column: the first with which all terms fit the budget
_TERM_BUDGET = 400  # a step costs their square a row
_SHORTEST_MONTH = 28  # days; in monthly data, the weekday of the 1st means nothing
_ID = re.compile(
    r"(?i:(.*[\W_])?(id|uid|uuid)|id[\W_].*|index|row_?(name|number)s?|unnamed: \d+)|.*[a-z]I[dD]"
)


def fit_schema(table: Table, x: np.ndarray, columns: np.ndarray) -> Schema:
    """From rows x of the table's sorted `columns`."""
    gappy = np.zeros(len(columns), dtype=bool) if surely_finite(x) else ~np.isfinite(x).all(axis=0)
    special = [
        k
        for k, j in enumerate(columns)
        if gappy[k] or j in table.columns or _is_id(table.column_name(j), x[:, k])
    ]
    for most in _MOST_LEVELS:
        schema = Schema(columns[special], [_encoding(table, columns[k], x[:, k], most) for k in special])
        if len(schema.terms_of(columns)) <= _TERM_BUDGET:
            break
    if len(special) == len(columns) and all(isinstance(one, LeftOut) for one in schema.encodings):
        reasons = (
            f"{table.column_name(j)!r} ({one.why})"
            for j, one in schema.by_column.items()
            if isinstance(one, LeftOut)
        )
        raise InputError(
            f"No column of X can be used: {listed(reasons)}. Add columns that describe the rows."
        )
    return schema


def _is_id(name: str, values: np.ndarray) -> bool:
    """Whole numbers that never repeat could also be a time or an amount, so the name must say so too."""
    return bool(_ID.fullmatch(name) and np.all(values == values.round()) and np.diff(np.sort(values)).all())


def _encoding(table: Table, column: int, values: np.ndarray, most: int) -> Encoding:
    kind, names, why_unused = table.columns.get(column, (Kind.NUMBER, None, ""))
    if kind is Kind.UNUSED or not np.isfinite(values).any():
        return LeftOut(why_unused or "empty", kind is Kind.NUMBER)
    if kind is Kind.CATEGORY:
        one = np.ptp(keyed(values)) == 0
        return _levels(values, names or {}, most) or LeftOut("constant" if one else "no common levels", False)
    if kind in DATES:
        return _calendar(values, kind)
    return _number(values) if not np.isfinite(values).all() else LeftOut("ids", True)


def _number(values: np.ndarray) -> Number:
    real = values[np.isfinite(values)]
    return Number(float(np.median(real)), len(values) - len(real) >= _FEWEST_ROWS)


def _levels(values: np.ndarray, names: Mapping[float, str], most: int) -> Levels | None:
    """None unless that leaves two labels."""
    keys, counts = np.unique(keyed(values), return_counts=True)
    common = np.argsort(-counts, kind="stable")[:most]
    common = np.sort(common[counts[common] >= max(LEAST_SHARE * len(values), _FEWEST_ROWS)])
    labels = ["(missing)" if key == GAP_KEY else names.get(key, f"{key:.15g}") for key in keys[common]]
    rest = len(values) - counts[common].sum()
    rows = np.append(counts[common], [rest] * int(rest >= _FEWEST_ROWS))
    if len(rows) < 2:
        return None
    return Levels(
        keys[common], [*labels, "(other)"][: len(rows)], rows / rows.sum(), np.union1d(keys, list(names))
    )


def _calendar(seconds: np.ndarray, kind: Kind) -> Calendar:
    real, parts = seconds[np.isfinite(seconds)], {}
    steps = np.diff(np.unique(days(real)))
    for name, labels in CALENDAR.items():
        if name == "weekday" and len(steps) and np.median(steps) >= _SHORTEST_MONTH:
            continue
        if levels := _levels(calendar_part(name, real), dict(enumerate(labels)), len(labels)):
            parts[name] = levels
    return Calendar(str(kind), _number(years(seconds)), parts)
