"""What a column holds. Whatever that is, it travels as one float a row, with NaN for a gap."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np


class Kind(StrEnum):
    NUMBER = "number"
    CATEGORY = "category"  # a level's key
    DATE = "date"  # seconds since 1970; for text, the next two say how to read 01/02/2024
    DAY_FIRST = "day first"
    MONTH_FIRST = "month first"
    UNUSED = "unused"  # zeros


class Form(NamedTuple):
    """How a column's cells become floats. A fit settles it, and its model keeps it."""

    kind: Kind
    zone: str = ""  # whose clock a date is read by: a name, or one or two offsets; else it is as written
    # Shape (2, k): the sorted values of the levels that are numbers, and their keys.
    numerals: np.ndarray | None = None

    def keys_of(self, values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The keys of the levels with these values. A fraction need only agree in single precision."""
        if self.numerals is None:
            return otherwise
        with np.errstate(all="ignore"):
            known, values = (
                np.where(side % 1 > 0, side.astype(np.float32), side) for side in (self.numerals[0], values)
            )
        place = np.minimum(np.searchsorted(known, values), len(known) - 1)
        exact = np.abs(values) + 1 > np.abs(values)  # longer numbers cannot be told apart as floats
        return np.where((known[place] == values) & exact, self.numerals[1, place], otherwise)


DATES = (Kind.DATE, Kind.DAY_FIRST, Kind.MONTH_FIRST)
MOST_LEVELS = 2**20  # of a category; their sums then take 180 MB, and the rest are pooled
LEAST_SHARE = 0.001  # of the rows; a rarer level has no term, as a full sample would hold under 100 of it
# The columns that a wide table's `Background` adds after its own.
ADDED_COLUMNS = ("(many small effects on the mean)", "(many small effects)", "(the mean's own error)")
