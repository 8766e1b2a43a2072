"""A table's input columns, and the numeric terms that they become. It is saved with the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskivm.kinds import Kind
from daskivm.model.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Schema:
    """`encodings` are those of the sorted `encoded` columns. Any other column is its own one term.

    Terms are numbered in the order of their columns.
    """

    encoded: np.ndarray
    encodings: Sequence[Encoding]

    @cached_property
    def by_column(self) -> dict[int, Encoding]:
        return dict(zip(self.encoded.tolist(), self.encodings, strict=True))

    @property
    def kinds(self) -> dict[int, Kind]:
        """Of the columns that do not hold numbers."""
        return {j: one.kind for j, one in self.by_column.items() if one.kind is not Kind.NUMBER}

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.array([sum(one.blocks) for one in self.encodings], dtype=int)

    def first_term(self, columns: np.ndarray | int) -> np.ndarray:
        """For the number of columns, the number of terms."""
        return columns + np.cumsum([0, *(self._widths - 1)])[np.searchsorted(self.encoded, columns)]

    def terms_of(self, columns: np.ndarray) -> np.ndarray:
        first = self.first_term(columns)
        widths = self.first_term(columns + 1) - first
        return np.repeat(first - np.cumsum(widths) + widths, widths) + np.arange(widths.sum())

    def column_of(self, terms: np.ndarray) -> np.ndarray:
        columns = np.arange(terms.max(initial=0) + len(self.encoded) + 1)
        return np.searchsorted(self.first_term(columns + 1), terms, "right")

    def blocks_of(self, columns: np.ndarray) -> np.ndarray:
        """For each of their terms, a number that those share which enter or leave an index together."""
        sizes = [size for j in columns for size in (self.by_column[j].blocks if j in self.by_column else [1])]
        return np.repeat(np.arange(len(sizes)), sizes)

    def term_names(self, names: Sequence[str]) -> list[str]:
        of_column = (
            self.by_column[j].names(name) if j in self.by_column else [name] for j, name in enumerate(names)
        )
        return [name for some in of_column for name in some]


PLAIN = Schema(np.empty(0, dtype=int), ())


class Encoder:
    """Makes some sorted `terms` from rows of the table's `columns` that they need."""

    def __init__(self, schema: Schema, terms: np.ndarray) -> None:
        owners = schema.column_of(terms)
        self.columns, starts = np.unique(owners, return_index=True)
        self._count, offsets = len(terms), terms - schema.first_term(owners)
        plain = ~np.isin(self.columns, schema.encoded)
        self._plain = np.flatnonzero(plain), starts[plain]
        self._encoded = [
            (k, schema.by_column[j], owners == j, offsets[owners == j])
            for k, j in enumerate(self.columns)
            if not plain[k]
        ]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not self._encoded:
            return x
        terms = np.empty((self._count, len(x)))
        terms[self._plain[1]] = x.T[self._plain[0]]
        for k, encoding, places, offsets in self._encoded:
            terms[places] = encoding.terms(x[:, k])[offsets]
        return terms.T
