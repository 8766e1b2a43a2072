"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = (
    "",
    "NA",
    "N/A",
    "n/a",
    "NaN",
    "nan",
    "null",
    "NULL",
    "None",
    "<NA>",
    "#N/A",
    "#DIV/0!",
    "#NUM!",
    "?",
)
_WORDS = {word.lower(): math.nan for word in (*MISSING, ".", "-", "#VALUE!")}
_WORDS |= {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
_WORDS |= {"infinity": math.inf, "-infinity": -math.inf}
MOSTLY = 0.9  # of a column's cells
FEW_NUMERALS = 20  # distinct ones; so few may be the names of levels
_CURRENCIES = "$€£¥"
_SIGNS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"} | dict.fromkeys(_CURRENCIES + "\u200b\ufeff")
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    group = rf"[{grouping}'\N{{RIGHT SINGLE QUOTATION MARK}}\s]"
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    return re.compile(rf"([+-]?)\s*({whole})(?:[{decimal}]([0-9]*))?([eE][+-]?[0-9]+)?\s*(%?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_number(cell: str, decimal: str) -> float | None:
    """The cell's value under one decimal mark: NaN if it says that it is missing, None if it is text."""
    text = (
        (cell if cell.isascii() else unicodedata.normalize("NFKC", cell))
        .translate(_SIGNS)
        .strip()
        .removeprefix("'")
    )
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if text.lower() in _WORDS and (text or not set(cell) & set(_CURRENCIES)):
        return _WORDS[text.lower()]
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if text.endswith("-"):  # as accounting systems export
        text = "-" + text[:-1]
    match = _PATTERNS[decimal].fullmatch(text)
    if not match or not (match[2] or match[3]):
        return None
    sign, whole, fraction, exponent, percent = match.groups("")
    value = float(f"{sign}{''.join(filter(str.isdigit, whole))}.{fraction}{exponent}")
    return value / 100 if percent else value


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    return {mark: value for mark in _PATTERNS if (value := read_number(cell, mark)) is not None}


def is_ambiguous(values: dict[str, float]) -> bool:
    return len(values) == 2 and values["."] != values[","] and not math.isnan(values["."])


def is_mostly_numbers(numerals: int, cells: int, distinct: int) -> bool:
    """Whether a column's other cells are strays among numbers, and not levels beside numeric ones."""
    return numerals >= (1 / 2 if distinct > FEW_NUMERALS else MOSTLY) * cells


def shown_decimal(cells: Iterable[str]) -> str | None:
    """The mark that most cells can only be read with; None if none of them settles it."""
    votes = [next(iter(values)) for values in map(readings, cells) if len(values) == 1]
    return max(_PATTERNS, key=votes.count) if votes else None
