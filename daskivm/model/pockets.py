"""Rare sets of rows that are far louder than the rest of a model says."""

from typing import NamedTuple

import numpy as np

RARE = 0.01  # of the rows; a fit to the sample can follow a larger set


class Pocket(NamedTuple):
    """The deviation is `factor` times as large where a feature lies from `low` to `high`, if given."""

    feature: int
    low: float | None
    high: float | None
    factor: float

    def holds(self, x: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Whether each of the rows x, of the sorted `features`, lies in the pocket."""
        values = x[:, np.searchsorted(features, self.feature)]
        low, high = -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        return (low <= values) & (values <= high)

    def widening(self, x: np.ndarray, features: np.ndarray) -> np.ndarray:
        return np.where(self.holds(x, features), self.factor, 1.0)
