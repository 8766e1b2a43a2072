"""The one interface of a fitted function of x, be it an index or a user's regressor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from daskivm.kernels.row_hash import Purpose, folds


class Rows(NamedTuple):
    """The model's d features, shape (n, d), in both of their forms."""

    x: np.ndarray  # in the user's units, with a level as its code
    z: np.ndarray  # clipped and standardised, with a level as its effect
    position: np.ndarray | None = None  # of training rows, by which what their levels add is held out


class FittedFunction(Protocol):
    """A function with n values, for the standardised y. Its saved form is in `model/records.py`."""

    @property
    def columns(self) -> np.ndarray:
        """The sorted places, among the model's columns, of those that it reads."""

    def predict(self, rows: Rows) -> np.ndarray:
        """The values at new rows."""

    def held_out(self, rows: Rows, unit: np.ndarray) -> np.ndarray:
        """The values at training rows, each by a fit that did not learn the noise of that row's `unit`."""

    def over(self, places: np.ndarray) -> Self:
        """The same function of rows that hold only `places`, a sorted superset of its columns."""


def by_own_fold(
    fits: Sequence[Callable[[np.ndarray], np.ndarray]], features: np.ndarray, unit: np.ndarray, seed: int
) -> np.ndarray:
    """Each row's value by the one of `fits` that was made without its fold."""
    fold, values = folds(unit, len(fits), seed, Purpose.CROSS_FIT), np.empty(len(unit))
    for number in np.unique(fold):
        values[fold == number] = fits[number](features[fold == number])
    return values
