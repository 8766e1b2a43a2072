"""Which columns of wide data a fit works on, and which rows it needs for them."""

from typing import NamedTuple

import numpy as np

from daskivm.engine.sample import capacity
from daskivm.solvers.selection import first_seen, ranked

WORKING_COLUMNS = 512  # no more are screened: their sample still has 24,000 rows, and d x d work is quick
_ENTRIES_DRAWN = 400  # of a rare column of sparse X; a uniform sample might hold a dozen
_SHARE_FOR_RARE = 0.5  # of the sample's size


class WorkingSet(NamedTuple):
    """The columns, and how to draw their rows. The model is of y given x, so a draw by x is no bias."""

    columns: np.ndarray
    most_rows: int | None = None
    rates: np.ndarray | None = None  # at which to draw the rows where each column is not zero
    screened: bool = False  # the columns were chosen by what these rows show

    @classmethod
    def of(cls, wanted: np.ndarray, entries: np.ndarray | None, n_rows: int) -> "WorkingSet":
        """The set for columns in order of merit, given each column's `entries` if the table is sparse."""
        wanted, most = first_seen(wanted), capacity(WORKING_COLUMNS)
        if entries is None or n_rows <= most:
            return cls(np.sort(wanted), most, screened=True)
        rates = np.minimum(_ENTRIES_DRAWN / np.maximum(entries, 1), 1)
        rates[rates < most / n_rows] = 0
        columns = np.sort(
            wanted[(np.cumsum((rates * entries)[wanted]) <= _SHARE_FOR_RARE * most) | (rates[wanted] == 0)]
        )
        return cls(columns, most, rates[columns] if rates[columns].any() else None, screened=True)

    def beside(self, added: np.ndarray) -> "WorkingSet":
        """The set with some more columns, which follow all of the table's."""
        rates = None if self.rates is None else np.pad(self.rates, (0, len(added)))
        return self._replace(columns=np.append(self.columns, added), rates=rates)


def leading(statistics: np.ndarray, count: int) -> np.ndarray:
    """The best columns by each row of `statistics` in turn, so that no strong effect crowds out another."""
    return first_seen(ranked(statistics)[:, :count].T.ravel())[:count]
