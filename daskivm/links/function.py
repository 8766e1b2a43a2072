"""The one interface of a fitted function of x, be it an index or a user's regressor."""

from typing import NamedTuple, Protocol, Self

import numpy as np


class Rows(NamedTuple):
    """The model's d columns, shape (n, d), in both of their forms."""

    x: np.ndarray  # as the user gave them
    z: np.ndarray  # clipped and standardised


class FittedFunction(Protocol):
    """Its values, shape (n,), are for the standardised y. Its saved form is in `estimators/records.py`."""

    @property
    def columns(self) -> np.ndarray:
        """The sorted places, among the model's columns, of those that it reads."""

    def predict(self, rows: Rows) -> np.ndarray:
        """The values at new rows."""

    def held_out(self, rows: Rows, position: np.ndarray) -> np.ndarray:
        """The values at training rows, each by a fit that did not learn that row's noise."""

    def over(self, places: np.ndarray) -> Self:
        """The same function of rows that hold only `places`, a sorted superset of its columns."""
