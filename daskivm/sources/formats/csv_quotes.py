"""Where a CSV file is inside a quoted cell. A quote opens one only at the start of a cell, as in pandas."""

import numpy as np


def within_quotes(units: np.ndarray, places: np.ndarray, delimiter: str, quote: str) -> np.ndarray:
    """Whether each of the `places` is quoted, among the code `units` of text that starts a row.

    A run of an even number of quotes changes nothing. An odd one at the start of a cell opens or closes;
    anywhere else it closes, or is an inch mark, and either way leaves the text outside.
    """
    marks = np.flatnonzero(units == ord(quote))
    firsts = np.flatnonzero(np.diff(marks, prepend=-2) > 1)
    odd = marks[firsts[np.diff(firsts, append=len(marks)) % 2 == 1]]
    before = np.where(odd > 0, units[odd - 1], ord("\n"))
    before = np.where(
        (before == ord(" ")) & (odd > 1) & (units[odd - 2] == ord(delimiter)), ord(delimiter), before
    )
    toggles = np.isin(before, [ord(delimiter), ord("\n"), ord("\r")])
    count = np.arange(1, len(odd) + 1)
    since_outside = count - np.maximum.accumulate(np.where(toggles, 0, count))
    return np.append(False, since_outside % 2 == 1)[np.searchsorted(odd, places)]


def ends_within_quotes(content: bytes, delimiter: str, quote: str) -> bool:
    """Whether this text in UTF-8 leaves a quote open."""
    units = np.frombuffer(content, np.uint8)
    return quote.encode() in content and bool(
        within_quotes(units, np.array([len(units)]), delimiter, quote)[0]
    )
