"""The reported indices at new rows."""

from collections.abc import Sequence

import numpy as np

from daskivm.links.function import Rows
from daskivm.model.background import Background
from daskivm.model.findings import Projection
from daskivm.model.levels import LevelEffects, with_effects
from daskivm.model.schema import Encoder, Schema


class Projector:
    """The terms of rows with these `columns`, times the indices. A rare level counts by its own effect."""

    def __init__(
        self,
        schema: Schema,
        projection: Projection,
        levels: Sequence[LevelEffects],
        background: Background | None = None,
    ) -> None:
        self.background = background
        self._encoder = Encoder(schema, projection.features)
        self._projection, self._levels = projection, levels
        self.columns, self._origin = self._encoder.columns, np.zeros(len(projection.features))
        for category in levels:  # levels are measured from the one that has no term
            factor = schema.factors[category.feature]
            reference = factor.by_label(category.effects)[factor.shares.argmax()]
            self._origin[projection.features == category.feature] = (
                reference - category.centre
            ) / category.scale

    def __call__(self, x: np.ndarray) -> np.ndarray:
        features = self._encoder(x)
        values = with_effects(Rows(features, features), self._projection.features, self._levels).z
        return values @ self._projection.weights - self._origin @ self._projection.weights
