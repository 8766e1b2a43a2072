"""A user's own regressor as a fitted function."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from daskivm.engine.turns import lightgbm_turn
from daskivm.links.function import Rows, by_own_fold
from daskivm.model.encoding import Calendar, Encoding, Factor, Number, date_of


class Regressor(Protocol):
    def predict(self, X: ArrayLike, /) -> ArrayLike: ...


# What a regressor is given: indicators for the levels; the table's columns; or those, with dates in parts.
TERMS, COLUMNS, FEATURES = "terms", "columns", "features"


@dataclass(frozen=True, eq=False)
class CrossFittedRegressor:
    """Regressors of y in its own units, each trained without one fold of the rows."""

    regressors: list[Regressor]
    seed: int
    names: Sequence[str] | None
    columns: np.ndarray  # all of the model's
    y_centre: float
    y_scale: float
    factors: Sequence[Factor | None] = ()  # by feature
    given: str = TERMS
    encodings: Sequence[Encoding | None] = ()  # by column, if it is given those

    def predict(self, rows: Rows) -> np.ndarray:
        return np.mean([self._predict(regressor, rows.x) for regressor in self.regressors], axis=0)

    def held_out(self, rows: Rows, unit: np.ndarray) -> np.ndarray:
        return by_own_fold(
            [partial(self._predict, regressor) for regressor in self.regressors], rows.x, unit, self.seed
        )

    def over(self, places: np.ndarray) -> "CrossFittedRegressor":
        return self

    def inputs(self, x: np.ndarray) -> ArrayLike:
        """The regressor's input for features x: a frame if the user gave one, as a pipeline needs names."""
        import pandas as pd

        if self.given == TERMS:
            if any(self.factors):
                pairs = zip(self.factors, x.T, strict=True)
                x = np.vstack(
                    [factor.indicators_at(values) if factor else values for factor, values in pairs]
                ).T
            return x if self.names is None else pd.DataFrame(x, columns=list(self.names), dtype=float)
        encodings = self.encodings if self.given == COLUMNS else self.factors
        ends = np.cumsum([len(encoding.factors) if encoding else 1 for encoding in encodings])
        columns = zip(self.names or range(len(ends)), encodings, np.split(x.T, ends[:-1]), strict=True)
        return pd.DataFrame(
            {name: _column(encoding, features) for name, encoding, features in columns if len(features)}
        )

    def _predict(self, regressor: Regressor, x: np.ndarray) -> np.ndarray:
        with turn_of(regressor):
            y = np.asarray(regressor.predict(self.inputs(x)), dtype=float).ravel()
        return (y - self.y_centre) / self.y_scale


def turn_of(regressor: Any) -> AbstractContextManager[None]:
    """A user's regressor that is or holds LightGBM's must not run beside trees with other threads."""
    parts = [regressor, *regressor.get_params().values()]
    own = [
        part for part in parts if any(kind.__module__.startswith("lightgbm") for kind in type(part).__mro__)
    ]
    return lightgbm_turn(tuple(getattr(part, "n_jobs", None) for part in own)) if own else nullcontext()


def _column(encoding: Encoding | None, features: np.ndarray) -> ArrayLike:
    """The values that gave these features, shape (k, n). A new level becomes the commonest."""
    import pandas as pd

    if isinstance(encoding, Factor):
        codes = np.where(features[0] < len(encoding.seen), features[0], encoding.rows.argmax()).astype(int)
        return pd.Categorical.from_codes(codes, list(encoding.spellings))
    if isinstance(encoding, Calendar):
        return date_of(np.asarray(_column(encoding.trend, features)))
    return (
        np.where(features[1], np.nan, features[0])
        if isinstance(encoding, Number) and encoding.marked
        else features[0]
    )
