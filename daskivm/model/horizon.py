"""How much less sure a prediction is for a date beyond all those of training."""

from typing import NamedTuple

import numpy as np


class Horizon(NamedTuple):
    """The `factors` on the deviation at some `years` of a date's trend. Within its range they are 1."""

    feature: int
    years: np.ndarray
    factors: np.ndarray

    def widening(self, x: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The factor on the deviation of rows x of the sorted `features`."""
        return np.interp(x[:, np.searchsorted(features, self.feature)], self.years, self.factors)

    def beyond(self, x: np.ndarray, features: np.ndarray) -> "Horizon":
        """The horizon once these rows too have been fitted."""
        years = x[:, np.searchsorted(features, self.feature)]
        before, after = np.split(self.years, 2)
        moved = before + min(years.min() - before[-1], 0), after + max(years.max() - after[0], 0)
        return self._replace(years=np.concatenate(moved))
