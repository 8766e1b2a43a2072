"""What a column holds. Whatever that is, it travels as one float a row, with NaN for a gap."""

from enum import StrEnum


class Kind(StrEnum):
    NUMBER = "number"
    CATEGORY = "category"  # a level's key
    DATE = "date"  # seconds since 1970; for text, the next two say how to read 01/02/2024
    DAY_FIRST = "day first"
    MONTH_FIRST = "month first"
    UNUSED = "unused"  # zeros


DATES = (Kind.DATE, Kind.DAY_FIRST, Kind.MONTH_FIRST)
MOST_LEVELS = 2**20  # of a category; their sums then take 180 MB, and the rest are pooled
LEAST_SHARE = 0.001  # of the rows; a rarer level has no term, as a full sample would hold under 100 of it
