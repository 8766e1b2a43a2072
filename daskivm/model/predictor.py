"""A fitted index volatility model, as plain NumPy functions of rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskivm.links.function import Rows
from daskivm.links.index_function import IndexFunction
from daskivm.model.extent import Extent
from daskivm.model.functions import Functions
from daskivm.model.horizon import Horizon
from daskivm.model.intervals import UNBOUNDED, Shape, Support
from daskivm.model.pockets import Pocket

PREDICTIONS = ("mean", "std", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns the fitted link into a standard deviation and intervals: two tables to interpolate."""

    index_bounds: np.ndarray  # (2, v): beyond these, the spread does not fall
    fitted: np.ndarray  # values of the link, over the range that it took on the training rows
    log_variance: np.ndarray  # at those values
    levels: np.ndarray
    quantiles: np.ndarray  # of the standardised residuals, at those levels
    shape: Shape | None = None  # if they change with x
    loudest: float | None = None  # the greatest log-variance in training; None never widens a far row

    def at(self, function: IndexFunction, index: np.ndarray) -> np.ndarray:
        """The log-variance by the variance indices alone, at their values of shape (n, v)."""
        return np.interp(function.guarded_link(index, self.index_bounds), self.fitted, self.log_variance)

    def interval(self, tail: float, z: np.ndarray, mean: np.ndarray, log_variance: np.ndarray) -> np.ndarray:
        """The ends that a standardised residual passes with chance `tail` each; shape (2,) or (n, 2)."""
        tails = np.array([tail, 1 - tail])
        if self.shape is None:
            return np.interp(tails, self.levels, self.quantiles)
        return self.shape.ends(tails, self.levels, z, mean, log_variance)


@dataclass(frozen=True, eq=False)
class Model:
    """Predictions in the units of y. Methods take x with the table's `columns`."""

    functions: Functions
    calibration: Calibration
    support: Support = UNBOUNDED
    extent: Extent | None = None
    pockets: Sequence[Pocket] = ()
    horizons: Sequence[Horizon] = ()

    @property
    def columns(self) -> np.ndarray:
        return self.functions.columns

    def predict_mean(self, x: np.ndarray) -> np.ndarray:
        return self._in_units(self.functions.mean.predict(self.functions.rows(x)))

    def predict_std(self, x: np.ndarray) -> np.ndarray:
        rows = self.functions.rows(x)
        return self._widened(rows, self._std_of(rows))

    def fitted_std(self, x: np.ndarray) -> np.ndarray:
        """The spread of y alone, without pockets or the doubt about far rows."""
        return self._std_of(self.functions.rows(x))

    def fitted(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The mean, before any bound, and that spread."""
        mean = self.functions.mean.predict(rows)
        return self.functions.y_centre + self.functions.y_scale * mean, self._std_of(rows, mean)

    def predict_all(self, coverage: float, x: np.ndarray) -> np.ndarray:
        """A column for each of `PREDICTIONS`; the last two bound an interval of this `coverage`."""
        rows = self.functions.rows(x)
        standardised = self.functions.mean.predict(rows)
        mean, std = self._in_units(standardised), self._widened(rows, self._std_of(rows, standardised))
        tail, log_variance = (1 - coverage) / 2, 2 * np.log(std / self.functions.y_scale)
        centre = self.functions.y_centre + self.functions.y_scale * standardised  # that of the residuals
        ends = centre[:, None] + std[:, None] * self.calibration.interval(
            tail, rows.z, standardised, log_variance
        )
        return np.column_stack([mean, std, self.support.interval(mean, ends, tail)])

    def std_at(self, index: np.ndarray) -> np.ndarray:
        """The standard deviation of y by the variance indices alone, at their values of shape (n, v)."""
        return self.functions.y_scale * np.exp(self.calibration.at(self.functions.spread_index, index) / 2)

    def _in_units(self, mean: np.ndarray) -> np.ndarray:
        return self.support.held(self.functions.y_centre + self.functions.y_scale * mean)

    def _widened(self, rows: Rows, std: np.ndarray) -> np.ndarray:
        widenings: list[Pocket | Horizon] = [*self.pockets, *self.horizons]
        for one in widenings:
            std = std * one.widening(rows.x, self.functions.scaling.columns)
        return std * self.doubt(rows)

    def doubt(self, rows: Rows) -> np.ndarray:
        """A factor on the deviation. A value beyond a fence is an error, or lies where all is held flat.

        Either way the prediction may be as far off as that for the reflected row x' is from it. So the
        variance is max(std(x), std(x'))^2 + (mean(x) - mean(x'))^2, up to the loudest in training.
        """
        functions, loudest, factors = self.functions, self.calibration.loudest, np.ones(len(rows.x))
        if loudest is None or not (far := functions.scaling.clips(rows.x)).any():
            return factors
        mean, std = self.fitted(Rows(rows.x[far], rows.z[far]))
        inside, its_std = self.fitted(functions.rows_of(functions.scaling.reflected(rows.x[far])))
        doubt = np.hypot(np.maximum(std, its_std), mean - inside)
        factors[far] = np.maximum(np.minimum(doubt, functions.y_scale * np.exp(loudest / 2)) / std, 1)
        return factors

    def _std_of(self, rows: Rows, mean: np.ndarray | None = None) -> np.ndarray:
        """The standardised `mean`, if it is in hand, saves predicting it for a correction."""
        functions = self.functions
        own = functions.for_spread(rows)
        h = self.calibration.at(functions.spread_index, functions.spread_index.index(own.z))
        if functions.spread_correction:
            mean = functions.mean.predict(rows) if mean is None else mean
            h = functions.spread_correction.log_variance(own, mean, h)
        return functions.y_scale * np.exp(h / 2)
