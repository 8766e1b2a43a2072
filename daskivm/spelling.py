"""Numbers and names as people read them."""

import math
import unicodedata

import numpy as np

MISSING = "missing"
_PLAIN = (1e-4, 1e12)  # outside this range, an exponent is easier to read
_GROUPED_FROM = 10_000  # so a year has no comma


def spelled(value: float, span: float | None = None) -> str:
    """The value to three digits; or to as many as tell it from values within `span` of it."""
    size = span or abs(value)
    if not (value and _PLAIN[0] <= size < _PLAIN[1]):
        extra = max(round(math.log10(abs(value) / size)), 0) if value and math.isfinite(value) else 0
        return f"{value + 0.0:.{3 + extra}g}"
    decimals = max(2 - math.floor(math.log10(size)), 0)
    grouping = "," if abs(value) >= _GROUPED_FROM else ""
    text = f"{round(value, decimals) + 0.0:{grouping}.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def spoken(level: str, part: str) -> str:
    """A level as a sentence has it. If the `part` of a date is its hour, that is by the clock."""
    return f"{level}:00" if part == "hour" and level.isdigit() else level


def printable(text: str) -> str:
    """A name from a file may hold control characters, which a terminal would obey."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" or _reorders(c) else c for c in text)


def _reorders(character: str) -> bool:
    return unicodedata.bidirectional(character) in ("LRO", "RLO", "LRE", "RLE", "LRI", "RLI", "FSI")


def cells(text: str) -> int:
    """The text's width in a terminal."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def spoken_rank(share: float) -> str:
    """Words for a value that means nothing by itself, with this share of the rows at or below it."""
    return f"at its {share:.0%} point"


def spelled_date(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s").astype("M8[D]"))
