"""A user's own regressor as a fitted function."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from daskivm.links.function import Rows, by_own_fold
from daskivm.model.encoding import Factor


class Regressor(Protocol):
    def predict(self, X: ArrayLike, /) -> ArrayLike: ...


def as_terms(x: np.ndarray, factors: Sequence[Factor | None], names: Sequence[str] | None) -> ArrayLike:
    """The features x, with indicators for each factor's code.

    A DataFrame if the user gave one, since a pipeline may pick columns by name.
    """
    import pandas as pd

    if any(factors):
        pairs = zip(factors, x.T, strict=True)
        x = np.vstack([factor.indicators_at(values) if factor else values for factor, values in pairs]).T
    return x if names is None else pd.DataFrame(x, columns=list(names), dtype=float)


@dataclass(frozen=True, eq=False)
class CrossFittedRegressor:
    """Regressors of y in its own units, each trained without one fold of the rows."""

    regressors: list[Regressor]
    seed: int
    names: Sequence[str] | None
    columns: np.ndarray  # all of the model's
    y_centre: float
    y_scale: float
    factors: Sequence[Factor | None] = ()

    def predict(self, rows: Rows) -> np.ndarray:
        return np.mean([self._predict(regressor, rows.x) for regressor in self.regressors], axis=0)

    def held_out(self, rows: Rows, unit: np.ndarray) -> np.ndarray:
        return by_own_fold([partial(self._predict, one) for one in self.regressors], rows.x, unit, self.seed)

    def over(self, places: np.ndarray) -> "CrossFittedRegressor":
        return self

    def _predict(self, regressor: Regressor, x: np.ndarray) -> np.ndarray:
        y = np.asarray(regressor.predict(as_terms(x, self.factors, self.names)), dtype=float).ravel()
        return (y - self.y_centre) / self.y_scale
