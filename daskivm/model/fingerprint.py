"""Tells a fit's own rows from new ones, by the smallest hashes of those rows: a bottom-k sketch."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import pdtrc

from daskivm.kernels.repeats import row_hashes
from daskivm.kernels.statistic import Sums

_KEPT = 512  # one row in a hundred that comes again then shows five times
_MOST_BATCHES = 1000  # the latest are known whole
_ROUNDING = 1e-12
_COARSE = 0.8  # of the rows repeat; chance could then make all new ones look fitted
_BY_CHANCE = 1e-6
_HARMLESS = 0.002  # a share of the rows so far that may come again
_ALL_KNOWN = 100  # hashes; under 5% of the rows can then be new


@dataclass(frozen=True)
class Matches(Sums):
    """Some rows, set against a fingerprint."""

    known: int  # their hashes that are in the sketch
    tried: int  # those that are small enough for it
    total: float  # the sum of all


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Methods take the `hashes_of` some rows, over the table's `columns`."""

    columns: np.ndarray
    hashes: np.ndarray  # sorted, in [0, 1)
    sampled: float  # the share of the fitted rows that were hashed
    repeated: float  # the chance that a new row equals a hashed one
    totals: np.ndarray  # of all the hashes of the fit, and of each later batch
    rows: int  # hashed so far

    @classmethod
    def of(cls, columns: np.ndarray, hashes: np.ndarray, sampled: float) -> "Fingerprint":
        distinct, counts = np.unique(hashes, return_counts=True)
        repeated = max(float(1 - np.sum(counts == 1) / len(hashes)), len(hashes) ** -2.0)
        return cls(columns, distinct[:_KEPT], sampled, repeated, np.array([hashes.sum()]), len(hashes))

    def joined(self, hashes: np.ndarray) -> "Fingerprint":
        rows = self.rows + len(hashes)
        return replace(
            self,
            hashes=np.union1d(self.hashes, hashes)[:_KEPT],
            repeated=1 - (1 - self.repeated) ** (rows / self.rows),
            totals=np.append(self.totals, hashes.sum())[-_MOST_BATCHES:],
            rows=rows,
        )

    def matches(self, hashes: np.ndarray) -> Matches:
        tried = hashes[hashes <= self.hashes[-1]]
        return Matches(int(np.isin(tried, self.hashes).sum()), len(tried), float(hashes.sum()))

    def matches_rows(self, x: np.ndarray, columns: np.ndarray, y: np.ndarray) -> Matches:
        """The same for rows x of the table's sorted `columns`, which include its own."""
        return self.matches(hashes_of(x[:, np.searchsorted(columns, self.columns)], y))

    def recognises(self, matches: Matches) -> bool:
        """Whether most of those rows were fitted. If nearly all rows repeat, only a whole table is known."""
        if self.repeated >= _COARSE:
            return self._knows_total(matches)
        return matches.known > matches.tried * (self.repeated + (1 - self.repeated) * self.sampled / 2)

    def repeats(self, hashes: np.ndarray) -> bool:
        """Whether these rows were plainly all seen before."""
        matches = self.matches(hashes)
        if matches.known == matches.tried >= _ALL_KNOWN and self.repeated < 1 / 2:
            return True
        return self._knows_total(matches) and self.repeated ** len(np.unique(hashes)) < _BY_CHANCE

    def overlaps(self, hashes: np.ndarray) -> bool:
        """Whether more of them were seen before, or come twice, than chance allows."""
        tried, counts = np.unique(hashes[hashes <= self.hashes[-1]], return_counts=True)
        again = np.count_nonzero(np.isin(tried, self.hashes) | (counts > 1))
        # The chance of a repeat is rough, so it counts twice; and rows with none may have just missed one.
        chance = replace(self, repeated=max(self.repeated, 1 / self.rows)).joined(hashes).repeated
        expected = 2 * len(tried) * chance
        return bool(again > _HARMLESS * len(self.hashes) and pdtrc(again - 1, expected) < _BY_CHANCE)

    def _knows_total(self, matches: Matches) -> bool:
        return bool(np.isclose(self.totals, matches.total, rtol=_ROUNDING, atol=0).any())


@np.errstate(over="ignore")
def hashes_of(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rows' hashes, in single precision so that their stored type does not matter."""
    columns = (column.astype(np.float32).astype(float) for column in (y, *x.T))
    return row_hashes(columns, len(y)) / 2.0**64
