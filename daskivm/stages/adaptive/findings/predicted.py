"""What the finished model predicts for the sample, from held-out values. Every finding starts here."""

from dataclasses import dataclass

import numpy as np

from daskivm.kernels.batch import batches
from daskivm.kernels.losses import StudentLoss
from daskivm.kernels.robust import Z_90, winsorized
from daskivm.model.distribution import Forecast, Noise
from daskivm.model.findings import RANGE_LEVELS
from daskivm.model.predictor import Model
from daskivm.solvers.blocks import plain_regression, sandwich_variance
from daskivm.solvers.regression import Regression
from daskivm.stages.adaptive.indices.state import FitState
from daskivm.stages.adaptive.sample.rows import Sample

_RIDGE = 1e-6  # of each column's own information, so that the columns may be collinear


@dataclass(frozen=True, eq=False)
class Predicted:
    """Values for the standardised y. A background's error in the mean is left out, as it is no spread."""

    residual: np.ndarray
    log_variance: np.ndarray
    changes_shape: bool
    # The test and the indices follow the typical residual. If the noise keeps its shape, the variance does
    # too, and the log of the mean square has a slope of 1 in their link.
    slope: float = 1.0
    slope_error: float = np.inf

    @classmethod
    def of(cls, state: FitState, model: Model, fitted: np.ndarray) -> "Predicted":
        """The predictions, from the `fitted` log-variance of the indices and their correction."""
        sample, forecast = state.sample, _forecast(state, model, fitted)
        mean, std = np.hstack([model.moments(forecast.take(rows)) for rows in batches(len(sample))])
        residual = (sample.batch.y - mean) / sample.y_scale / sample.widening
        log_variance = 2 * np.log(std / sample.y_scale / sample.widening)
        changes_shape = isinstance(model.noise, Noise) and model.noise.changes_shape
        found = cls(residual, log_variance, changes_shape)
        if not np.ptp(link := state.spread.fit.values):
            return found
        design = np.vstack([link - link.mean(), np.ones(len(link))])
        fit = scale_regression(
            StudentLoss.normal(found.standardised**2, sample.sampling), design, log_variance
        )
        slope = fit.coefficients[0]
        error = np.sqrt(sandwich_variance(fit, design, sample.sampling, np.eye(2)[0]))
        return cls(residual, log_variance, changes_shape or abs(slope - 1) > Z_90 * error, slope, error)

    @property
    def standardised(self) -> np.ndarray:
        return winsorized(self.residual * np.exp(-self.log_variance / 2))

    def std(self, sample: Sample) -> np.ndarray:
        """The deviation in the units of y, with a background's error."""
        return sample.y_scale * np.exp(self.log_variance / 2) * sample.widening

    def std_range(self, sample: Sample) -> np.ndarray:
        return np.quantile(sample.resampled(self.std(sample)), RANGE_LEVELS)

    def loss(self, state: FitState) -> StudentLoss:
        """The loss for a change in the log-variance.

        If the noise has one shape, any measure of its size gives the ratio of deviations, and the robust one
        is the most exact. If not, only the squares do.
        """
        if self.changes_shape:
            return StudentLoss.normal(self.standardised**2, state.sample.sampling)
        return state.scale_loss(self.standardised, np.zeros(len(self.residual)))

    def deviance(self, sample: Sample) -> float:
        """The Gaussian deviance a row, but for its constant."""
        squares = self.residual**2 * np.exp(-self.log_variance)
        return float(sample.mean(self.log_variance + 2 * np.log(sample.widening) + squares))


def scale_regression(loss: StudentLoss, columns: np.ndarray, fitted: np.ndarray | None = None) -> Regression:
    """The log-variance regressed on columns (p, n). The loss's residuals are standardised by `fitted`."""
    ridge = _RIDGE * (columns**2 @ loss.information + 1)
    if fitted is None:
        return plain_regression(loss, columns, np.zeros(len(columns)), ridge=ridge)
    start = np.linalg.solve(columns @ columns.T + np.diag(ridge), columns @ fitted)
    return plain_regression(loss, columns, start, -fitted, ridge)


def _forecast(state: FitState, model: Model, fitted: np.ndarray) -> Forecast:
    sample = state.sample
    places = np.searchsorted(sample.scaling.columns, model.functions.scaling.columns)
    widened = fitted + 2 * np.log(sample.widening)
    return Forecast.of(model.functions, sample.z[:, places], state.mean_values, widened)
