"""The columns that a user can ask a model for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskivm.errors import InputError, warn_user
from daskivm.model.explanation import Explanation
from daskivm.model.predictor import Model

COVERAGE = 0.9


def central_levels(coverage: float) -> list[float]:
    """The levels of the two quantiles that end an interval."""
    if not 0 < coverage < 1:
        raise InputError(f"coverage must lie strictly between 0 and 1; got {coverage!r}.")
    return [(1 - coverage) / 2, (1 + coverage) / 2]


def checked_levels(model: Model, levels: object) -> np.ndarray:
    """Warns of one that is rarer than any fitted row."""
    try:
        found = np.atleast_1d(np.asarray(levels, dtype=float))
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.ndim != 1 or not (len(found) and np.all((found > 0) & (found < 1))):
        raise InputError(
            f"levels must be numbers strictly between 0 and 1, such as [0.01, 0.99]; got {levels!r}."
        )
    rarest, rows = np.minimum(found, 1 - found).min(), model.noise.rows
    if rarest < 1 / (rows + 1):
        warn_user(
            f"The fit's {rows:,.0f} rows are too few to show a tail of {rarest:.2g}, so that quantile is "
            "extrapolated, and its coverage is a guess. Fit more rows, or ask for a tail of at least "
            f"{1 / (rows + 1):.2g}."
        )
    return found


@dataclass(frozen=True, eq=False)
class Predictions:
    """For rows x: the mean and the deviation, then the quantiles at `levels`; given y, also z and the CDF."""

    model: Model
    levels: Sequence[float] | np.ndarray = ()
    explanation: Explanation | None = None  # its factors come last

    def __call__(self, x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        mean, std, distribution = self.model.predict(x)
        columns = [mean, std]
        if len(self.levels):
            rising, place = np.unique(self.levels, return_inverse=True)
            columns.append(distribution.quantiles(rising)[:, place])
        if y is not None:
            columns += [(y - mean) / std, distribution.cdf(y)]
        if self.explanation:
            columns.append(self.explanation(x))
        return np.column_stack(columns)
