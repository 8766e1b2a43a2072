"""The fitted mean and log-variance, as functions of a table's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskivm.kernels.batch import surely_finite
from daskivm.links.function import FittedFunction, Rows
from daskivm.links.index_function import IndexFunction
from daskivm.links.stack import SpreadCorrection
from daskivm.model.levels import LevelEffects, with_effects
from daskivm.model.scaling import Scaling
from daskivm.model.schema import PLAIN, Encoder, Schema


@dataclass(frozen=True, eq=False)
class Functions:
    """The mean and the log-variance of the standardised y, as functions of the features `scaling.columns`.

    Methods take x with the table's `columns`, from which the `schema` makes those features.
    """

    scaling: Scaling
    y_centre: float
    y_scale: float
    mean_index: IndexFunction
    spread_index: IndexFunction
    flexible_mean: FittedFunction | None = None  # predicts in place of the index, which then only describes
    spread_correction: SpreadCorrection | None = None
    schema: Schema = PLAIN
    mean_levels: Sequence[LevelEffects] = ()  # of every factor, even one that no function reads
    spread_levels: Sequence[LevelEffects] = ()

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder(self.schema, self.scaling.columns)

    @property
    def columns(self) -> np.ndarray:
        return self._encoder.columns

    def columns_at(self, places: np.ndarray) -> np.ndarray:
        """The table's columns behind the features at these places."""
        return np.unique(self.schema.column_of(self.scaling.columns[places]))

    def features(self, x: np.ndarray) -> np.ndarray:
        """The features of rows x. A gap in a column that had none in the sample gets the column's mean."""
        features = self._encoder(x)
        return (
            features
            if surely_finite(features)
            else np.where(np.isfinite(features), features, self.scaling.centre)
        )

    def unknowns(
        self, x: np.ndarray, features: np.ndarray, *, empty_levels: bool
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The place of each feature that holds only a typical value or level in some rows, and those rows.

        `empty_levels` have a name but had no rows, such as a month that the table never reached.
        """
        own, marks = self.scaling.columns, {}
        for k, j in enumerate(() if surely_finite(x) else self.columns.tolist()):
            if self.schema.fills_gaps(j):
                marks[int(self.schema.first_feature(j))] = ~np.isfinite(x[:, k])
        for place, feature in zip(self.scaling.factor_places, self.scaling.factors, strict=True):
            is_unknown = np.append(empty_levels & (self.schema.factors[feature].rows == 0), True)
            marks[feature] = is_unknown[features[:, place].astype(int)]
        for code in self.scaling.codes:
            marks[code.column] = marks.get(code.column, False) | (
                features[:, np.searchsorted(own, code.column)] == code.value
            )
        return ((int(np.searchsorted(own, k)), rows) for k, rows in marks.items() if k in own and rows.any())

    @property
    def mean(self) -> FittedFunction:
        return self.flexible_mean or self.mean_index

    def rows(self, x: np.ndarray, position: np.ndarray | None = None) -> Rows:
        """The rows as the mean takes them. Training rows give their `position`, for held-out effects."""
        return self.rows_of(self.features(x), position)

    def rows_of(self, features: np.ndarray, position: np.ndarray | None = None) -> Rows:
        return self.for_mean(Rows(features, self.scaling(features, order="F"), position))

    def for_mean(self, rows: Rows) -> Rows:
        return with_effects(rows, self.scaling.columns, self.mean_levels)

    def for_spread(self, rows: Rows) -> Rows:
        """The same rows, with the levels' effects on the log-variance."""
        return with_effects(rows, self.scaling.columns, self.spread_levels)

    @property
    def index_places(self) -> np.ndarray:
        """The places, among the model's columns, of those in an index."""
        return np.union1d(self.mean_index.columns, self.spread_index.columns)

    @property
    def spread_places(self) -> np.ndarray:
        """The places of the features that can move the spread. A correction also sees the mean."""
        if self.spread_correction is None:
            return self.spread_index.columns
        return np.unique(
            np.concatenate(
                [self.spread_index.columns, self.spread_correction.stack.columns, self.mean.columns]
            )
        )

    @property
    def places_read(self) -> np.ndarray:
        return np.unique(
            np.concatenate(
                [self.index_places, self.spread_places, self.mean.columns, self.scaling.widening_places]
            )
        )

    def over(self, places: np.ndarray) -> "Functions":
        """The same functions of only `places`, a sorted superset of the columns that they read."""
        return self._renumbered(places, self.scaling.only(places))

    def over_wider(self, scaling: Scaling) -> "Functions":
        """The same functions of more features."""
        return self._renumbered(widening(np.isin(scaling.columns, self.scaling.columns)), scaling)

    def _renumbered(self, places: np.ndarray, scaling: Scaling) -> "Functions":
        return replace(
            self,
            scaling=scaling,
            mean_index=self.mean_index.over(places),
            spread_index=self.spread_index.over(places),
            flexible_mean=self.flexible_mean and self.flexible_mean.over(places),
            spread_correction=self.spread_correction and self.spread_correction.over(places),
        )

    def for_new_rows(self) -> "Functions":
        """The functions without the effects by fold, which are most of a large category's size."""
        mean, spread = (
            [replace(effects, by_fold=None) for effects in role]
            for role in (self.mean_levels, self.spread_levels)
        )
        return replace(self, mean_levels=mean, spread_levels=spread)


def widening(kept: np.ndarray) -> np.ndarray:
    """The `places` with which `over` undoes a narrowing: a search for k finds the k-th `kept` column."""
    return np.cumsum(kept) - 1
