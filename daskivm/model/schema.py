"""A table's input columns, and the numeric features that they become. It is saved with the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskivm.kinds import DATES, Form, Kind
from daskivm.model.encoding import DORMANT, Calendar, Encoding, Factor, LeftOut, Number


@dataclass(frozen=True, eq=False)
class Schema:
    """`encodings` are those of the sorted `encoded` columns. Any other column is its own one feature.

    Features are numbered in the order of their columns.
    """

    encoded: np.ndarray
    encodings: Sequence[Encoding]

    @cached_property
    def by_column(self) -> dict[int, Encoding]:
        return dict(zip(self.encoded.tolist(), self.encodings, strict=True))

    @property
    def kinds(self) -> dict[int, Kind]:
        """The kind of each column that does not hold numbers."""
        return {
            j: encoding.kind for j, encoding in self.by_column.items() if encoding.kind is not Kind.NUMBER
        }

    @cached_property
    def forms(self) -> dict[int, Form]:
        """How to read those columns from any frame or file, so that a value means what it did in the fit."""
        return {j: self.by_column[j].form for j in self.kinds}

    @cached_property
    def dormant(self) -> list[int]:
        """The columns that were left out for holding one value or none. Later rows may hold more."""
        return [
            j
            for j, encoding in self.by_column.items()
            if isinstance(encoding, LeftOut) and encoding.why in DORMANT
        ]

    @property
    def watched_forms(self) -> dict[int, Form]:
        """The `forms`, with the `dormant` columns read too."""
        return self.forms | dict.fromkeys(self.dormant, Form(Kind.CATEGORY))

    def can_watch(self, column: int) -> bool:
        return column in self.dormant or not isinstance(self.by_column.get(column), LeftOut)

    @property
    def left_out(self) -> list[int]:
        return [j for j, encoding in self.by_column.items() if isinstance(encoding, LeftOut)]

    def fills_gaps(self, column: int) -> bool:
        """Whether a typical value stands in for a gap, with no term to mark it."""
        encoding = self.by_column.get(column)
        encoding = encoding.trend if isinstance(encoding, Calendar) else encoding
        return encoding is None or (isinstance(encoding, Number) and not encoding.marked)

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.array([len(encoding.factors) for encoding in self.encodings], dtype=int)

    def first_feature(self, columns: np.ndarray | int) -> np.ndarray:
        """Each column's first feature. One past the last column gives the number of features."""
        return columns + np.cumsum([0, *(self._widths - 1)])[np.searchsorted(self.encoded, columns)]

    def features_of(self, columns: np.ndarray) -> np.ndarray:
        first = self.first_feature(columns)
        widths = self.first_feature(columns + 1) - first
        return np.repeat(first - np.cumsum(widths) + widths, widths) + np.arange(widths.sum())

    def column_of(self, features: np.ndarray) -> np.ndarray:
        columns = np.arange(features.max(initial=0) + len(self.encoded) + 1)
        return np.searchsorted(self.first_feature(columns + 1), features, "right")

    @cached_property
    def factors(self) -> dict[int, Factor]:
        """The categories and the parts of dates, by feature, in order."""
        firsts = self.first_feature(self.encoded).tolist()
        return {
            first + k: factor
            for first, encoding in zip(firsts, self.encodings, strict=True)
            for k, factor in enumerate(encoding.factors)
            if factor
        }

    @property
    def trends(self) -> np.ndarray:
        """The feature that is each date's trend."""
        return self.first_feature(np.array([j for j, kind in self.kinds.items() if kind in DATES], dtype=int))

    @property
    def months(self) -> dict[int, int]:
        """The feature that is a date's month, by that of its trend."""
        return {
            trend: trend + len(encoding.trend.factors)
            for trend, encoding in zip(self.first_feature(self.encoded).tolist(), self.encodings, strict=True)
            if isinstance(encoding, Calendar) and "month" in encoding.parts
        }

    def first_term(self, features: np.ndarray) -> np.ndarray:
        """A factor has a term for each label that it shows, and any other feature is one term."""
        more = np.cumsum([0, *(len(factor.shown) - 1 for factor in self.factors.values())])
        return features + more[np.searchsorted(list(self.factors), features)]

    def feature_names(self, names: Sequence[str]) -> list[str]:
        of_column = (
            self.by_column[j].names(name) if j in self.by_column else [name] for j, name in enumerate(names)
        )
        return [name for some in of_column for name in some]

    def term_names(self, names: Sequence[str]) -> list[str]:
        of_feature = (
            self.factors[k].term_names(name) if k in self.factors else [name]
            for k, name in enumerate(self.feature_names(names))
        )
        return [name for some in of_feature for name in some]


PLAIN = Schema(np.empty(0, dtype=int), ())


class Encoder:
    """Makes some sorted `features` from rows of the table's `columns` that they need."""

    def __init__(self, schema: Schema, features: np.ndarray) -> None:
        owners = schema.column_of(features)
        self.columns, starts = np.unique(owners, return_index=True)
        self._count, offsets = len(features), features - schema.first_feature(owners)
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
        features = np.empty((self._count, len(x)))
        features[self._plain[1]] = x.T[self._plain[0]]
        for k, encoding, places, offsets in self._encoded:
            features[places] = encoding.features(x[:, k])[offsets]
        return features.T
