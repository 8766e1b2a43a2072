"""What levels add to the mean beyond their own effects: slopes by level, and products of two categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.row_hash import Purpose, folds
from daskivm.links.function import Rows


@dataclass(frozen=True, eq=False)
class Interaction:
    """A table by the codes of one or two `factors`, times z at any `numbers`.

    The last entry along each axis is zero, and serves for any level that the fit has not seen.
    """

    factors: Sequence[int]
    numbers: Sequence[int]
    tables: np.ndarray  # (folds, L + 1) or (folds, L + 1, M + 1), each fitted without one fold of the rows
    whole: np.ndarray | None = None  # fitted to all the rows; None stands for the mean of the `tables`

    def by_fold(self, rows: Rows) -> np.ndarray:
        """The values of the fit without each fold, shape (folds, n)."""
        return self._values(self.tables, rows)

    @property
    def _table(self) -> np.ndarray:
        return self.tables.mean(axis=0) if self.whole is None else self.whole

    def predict(self, rows: Rows) -> np.ndarray:
        return self._values(self._table[None], rows)[0]

    def by_level(self, factor: int, counts: Mapping[int, np.ndarray]) -> np.ndarray:
        """Its mean at each level of a `factor`, over all rows. The factors' levels have these `counts`.

        A slope has none, as z is centred.
        """
        if self.numbers or factor not in self.factors:
            return np.zeros(len(counts[factor]))
        table = self._table
        for axis, place in enumerate(self.factors):
            table = table.take(np.arange(len(counts[place])), axis, mode="clip")
            if place != factor:
                table = np.average(table, axis, counts[place], keepdims=True)
        return table.ravel()

    def _values(self, tables: np.ndarray, rows: Rows) -> np.ndarray:
        codes = rows.x[:, list(self.factors)].T.astype(int)
        cell = np.ravel_multi_index(tuple(codes), tables.shape[1:], mode="clip")
        return tables.reshape(len(tables), -1)[:, cell] * rows.z[:, list(self.numbers)].prod(axis=1)

    def over(self, places: np.ndarray) -> "Interaction":
        factors, numbers = (np.searchsorted(places, own).tolist() for own in (self.factors, self.numbers))
        return replace(self, factors=factors, numbers=numbers)


@dataclass(frozen=True, eq=False)
class Interactions:
    """Their sum, as a fitted function."""

    terms: Sequence[Interaction]
    seed: int
    by_row: bool = False  # their folds go by row, not by cluster, as those of the levels' effects do

    @property
    def columns(self) -> np.ndarray:
        return np.unique([place for term in self.terms for place in (*term.factors, *term.numbers)])

    def by_fold(self, rows: Rows) -> np.ndarray:
        return np.sum([term.by_fold(rows) for term in self.terms], axis=0)

    def predict(self, rows: Rows) -> np.ndarray:
        return np.sum([term.predict(rows) for term in self.terms], axis=0)

    def held_out(self, rows: Rows, unit: np.ndarray) -> np.ndarray:
        values = self.by_fold(rows)
        if self.by_row and rows.position is not None:
            unit = rows.position
        return values[folds(unit, len(values), self.seed, Purpose.CROSS_FIT), np.arange(len(unit))]

    def over(self, places: np.ndarray) -> "Interactions":
        return replace(self, terms=[term.over(places) for term in self.terms])
