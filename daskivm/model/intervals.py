"""What fits an interval to its row: the shape of the noise there, and the values that y can take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.codes import Code


@dataclass(frozen=True, eq=False)
class Shape:
    """Quantiles of the standardised residual that change along an index of z, the mean and log-variance."""

    columns: np.ndarray  # (k,)
    coefficients: np.ndarray  # (k + 2,)
    knots: np.ndarray  # (K,), values of the index
    quantiles: np.ndarray  # (K, L), there, at the calibration's levels

    def ends(
        self, tails: np.ndarray, levels: np.ndarray, z: np.ndarray, mean: np.ndarray, log_variance: np.ndarray
    ) -> np.ndarray:
        """Shape (n, 2): each row's quantiles at the two levels in `tails`."""
        index = np.column_stack([z[:, self.columns], mean, log_variance]) @ self.coefficients
        at_knots = np.array([np.interp(tails, levels, quantiles) for quantiles in self.quantiles])
        return np.column_stack([np.interp(index, self.knots, end) for end in at_knots.T])

    def over(self, places: np.ndarray) -> "Shape":
        return replace(self, columns=np.searchsorted(places, self.columns))


@dataclass(frozen=True, eq=False)
class Support:
    """The least and greatest possible y, or None; the share of rows on each; y's missing-value codes."""

    low: float | None
    high: float | None
    means: np.ndarray  # (K,), values of the predicted mean
    masses: np.ndarray  # (2, K), there
    codes: Sequence[Code]

    def held(self, values: np.ndarray) -> np.ndarray:
        return np.clip(
            values, -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        )

    def interval(self, mean: np.ndarray, ends: np.ndarray, tail: float) -> np.ndarray:
        """`ends`, shape (n, 2), within the bounds, and on one where it holds over `tail` of the rows."""
        ends = self.held(ends)
        for end, bound, mass in zip(ends.T, (self.low, self.high), self.masses, strict=True):
            if bound is not None and mass.any():
                end[np.interp(mean, self.means, mass) > tail] = bound
        return ends


UNBOUNDED = Support(None, None, np.zeros(1), np.zeros((2, 1)), ())
