"""A fitted index volatility model, as plain NumPy functions of rows."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.links.function import FittedFunction, Rows
from daskivm.links.index_function import IndexFunction
from daskivm.scaling import Scaling, standardise

PREDICTIONS = ("mean", "std", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Functions:
    """The mean and the log-variance of the standardised y. Methods take x with `scaling.columns`."""

    scaling: Scaling
    y_centre: float
    y_scale: float
    mean_index: IndexFunction
    spread_index: IndexFunction
    flexible_mean: FittedFunction | None = None  # predicts in place of the index, which then only describes

    @property
    def mean(self) -> FittedFunction:
        return self.flexible_mean or self.mean_index

    def rows(self, x: np.ndarray) -> Rows:
        return Rows(x, self.scaling(x))

    def standardised(self, batch: Batch) -> tuple[Rows, np.ndarray, np.ndarray]:
        """For training rows: their columns, the standardised y, and its held-out residual."""
        rows, y = self.rows(batch.x), standardise(batch.y, self.y_centre, self.y_scale)
        return rows, y, y - self.mean.held_out(rows, batch.position)

    @property
    def index_places(self) -> np.ndarray:
        """The places, among the model's columns, of those in an index."""
        return np.union1d(self.mean_index.columns, self.spread_index.columns)

    @property
    def places_read(self) -> np.ndarray:
        return np.union1d(self.index_places, self.mean.columns)

    def trimmed(self) -> "Functions":
        """The same functions over only the columns that they read."""
        places = self.places_read
        return replace(
            self,
            scaling=self.scaling.only(places),
            mean_index=self.mean_index.over(places),
            spread_index=self.spread_index.over(places),
            flexible_mean=self.flexible_mean and self.flexible_mean.over(places),
        )


@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns the fitted link into a standard deviation and intervals: two tables to interpolate."""

    index_bounds: np.ndarray  # (2, v): beyond these, the spread does not fall
    fitted: np.ndarray  # values of the link, over the range that it took on the training rows
    log_variance: np.ndarray  # at those values
    levels: np.ndarray
    quantiles: np.ndarray  # of the standardised residuals, at those levels

    def interval(self, coverage: float) -> np.ndarray:
        """The lower and upper ends for a standardised residual."""
        return np.interp([(1 - coverage) / 2, (1 + coverage) / 2], self.levels, self.quantiles)


@dataclass(frozen=True, eq=False)
class Model:
    """Predictions in the units of y. Methods take x with the table's `columns`."""

    functions: Functions
    calibration: Calibration

    @property
    def columns(self) -> np.ndarray:
        return self.functions.scaling.columns

    def predict_mean(self, x: np.ndarray) -> np.ndarray:
        return self._mean(self.functions.rows(x))

    def predict_std(self, x: np.ndarray) -> np.ndarray:
        return self._std(self.functions.rows(x))

    def predict_all(self, coverage: float, x: np.ndarray) -> np.ndarray:
        """A column for each of `PREDICTIONS`; the last two bound an interval of this `coverage`."""
        rows = self.functions.rows(x)
        mean, std = self._mean(rows), self._std(rows)
        return np.column_stack(
            [mean, std, mean[:, None] + std[:, None] * self.calibration.interval(coverage)]
        )

    def std_at(self, index: np.ndarray) -> np.ndarray:
        """The standard deviation of y at values of the variance indices, shape (n, v)."""
        table = self.calibration
        fitted = self.functions.spread_index.guarded_link(index, table.index_bounds)
        return self.functions.y_scale * np.exp(np.interp(fitted, table.fitted, table.log_variance) / 2)

    def _mean(self, rows: Rows) -> np.ndarray:
        return self.functions.y_centre + self.functions.y_scale * self.functions.mean.predict(rows)

    def _std(self, rows: Rows) -> np.ndarray:
        return self.std_at(self.functions.spread_index.index(rows.z))
