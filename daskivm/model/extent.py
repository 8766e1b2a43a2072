"""The region that the training rows covered. Beyond it, a model's functions are only guesses."""

from dataclasses import dataclass

import numpy as np

from daskivm.links.bases import TREND_MARGIN
from daskivm.model.scaling import Scaling

_SPARE_ROWS = 3  # beyond the expected count, so that chance seldom raises the warning


@dataclass(frozen=True, eq=False)
class Extent:
    """Bounds on each of the model's k columns, then on its m indices x @ `directions`, shape (k, m)."""

    directions: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: int  # that they were measured on
    ends: np.ndarray | None = None  # (2, k), the columns' least and greatest values; None before format 4

    @classmethod
    def of(cls, x: np.ndarray, scaling: Scaling, directions: np.ndarray) -> "Extent":
        """The range of training rows x, and of their `directions` in the standardised columns."""
        x = scaling.without_codes(x)
        directions, coded = directions / scaling.scale[:, None], scaling.factor_places
        directions[coded] = 0.0
        values = np.vstack([x.T, directions.T @ x.T])
        low, high = values.min(axis=1), values.max(axis=1)
        low[coded], high[coded] = scaling.low[coded], scaling.high[coded]  # a new level has its own warning
        margin = TREND_MARGIN * (high - low)
        return cls(directions, low - margin, high + margin, len(x), np.array([low, high])[:, : x.shape[1]])

    def joined(self, x: np.ndarray, scaling: Scaling, known: np.ndarray) -> "Extent":
        """The range with more rows x. Columns that are not `known` go by their fences."""
        directions = np.zeros((len(known), self.directions.shape[1]))
        directions[known] = self.directions
        new = Extent.of(x, scaling, directions * scaling.scale[:, None])
        kept = np.pad(known, (0, directions.shape[1]), constant_values=True)
        low, high = (np.pad(fence, (0, directions.shape[1])) for fence in (scaling.low, scaling.high))
        low[kept], high[kept] = self.low, self.high
        # An update adds levels but no knots, so the fit is still flat past the first rows' ends.
        ends, coded = np.array([scaling.low, scaling.high]), scaling.factor_places
        if self.ends is not None:
            ends[:, known] = self.ends
            ends[1, coded] = scaling.high[coded]
        low, high = np.minimum(low, new.low), np.maximum(high, new.high)
        return Extent(directions, low, high, self.rows + new.rows, ends)

    def outside(self, x: np.ndarray) -> np.ndarray:
        values = np.vstack([x.T, self.directions.T @ x.T])
        return np.logical_or.reduce((values < self.low[:, None]) | (values > self.high[:, None]))

    def moves_into_range(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Each row's shortest move, in units of `scale`, to where the first index had training rows."""
        direction, first = self.directions[:, :1], slice(len(scale), len(scale) + 1)
        index, low, high = x @ direction, self.low[first], self.high[first]
        margin = (high - low) * TREND_MARGIN / (1 + 2 * TREND_MARGIN)
        for_a_unit = np.linalg.pinv(direction * scale[:, None]) * scale
        return (index.clip(low + margin, high - margin) - index) @ for_a_unit

    def warning(self, outside: int, rows: int) -> str | None:
        """The warning; None if chance explains the rows, as each end is passed by one in n + 1."""
        if outside <= rows * min((2 * len(self.low) + _SPARE_ROWS) / self.rows, 1 / 2):
            return None
        return (
            f"{outside:,} of {rows:,} rows lie well outside the range of the training data. The mean and the "
            "spread are only guesses there, so their intervals may miss. Fit again with such rows included."
        )
