"""How well a model predicts some rows, beside the same mean with a constant variance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.statistic import Statistic, Sums
from daskivm.model.predictor import Model

COVERAGE = 0.9
_ROUNDING = 1e-12  # a y that varies by less than this share of its squares is constant


@dataclass(frozen=True)
class Scores:
    """Log-likelihoods are Gaussian, a row. Coverages are of 90% intervals."""

    rows: int
    dropped: int
    r_squared: float
    log_likelihood: float
    coverage: float
    constant_log_likelihood: float
    constant_coverage: float


@dataclass(frozen=True, eq=False)
class _ScoreSums(Sums):
    """By weight. The three after it are of the standardised y."""

    weight: float
    y: float
    y_squares: float
    residual_squares: float
    log_likelihood: float
    covered: float
    constant_log_likelihood: float
    constant_covered: float


@dataclass(frozen=True, eq=False)
class _Evaluation(Statistic[_ScoreSums]):
    model: Model
    places: np.ndarray  # of the model's columns among those read
    constant_std: float

    def compute(self, batch: Batch) -> _ScoreSums:
        mean, std, lower, upper = self.model.predict_all(COVERAGE, batch.x[:, self.places]).T
        centre, scale = self.model.functions.y_centre, self.model.functions.y_scale
        residual, y = batch.y - mean, (batch.y - centre) / scale
        weight = weighted(np.ones(len(batch)), batch.weight)
        return _ScoreSums(
            weight=weight.sum(),
            y=float(weight @ y),
            y_squares=float(weight @ y**2),
            residual_squares=weight @ (residual / scale) ** 2,
            log_likelihood=weight @ _log_density(residual, std),
            covered=weight @ ((lower <= batch.y) & (batch.y <= upper)),
            constant_log_likelihood=weight @ _log_density(residual, self.constant_std),
            constant_covered=weight @ (np.abs(residual) <= ndtri((1 + COVERAGE) / 2) * self.constant_std),
        )


def evaluate(passes: Passes, model: Model, constant_std: float) -> Scores:
    """One pass."""
    places = np.searchsorted(passes.columns, model.columns)
    sums = passes.reduce("evaluate", _Evaluation(model, places, constant_std, columns=passes.columns))
    variation = sums.y_squares - sums.y * (sums.y / sums.weight)
    r_squared = 1 - sums.residual_squares / variation if variation > _ROUNDING * sums.y_squares else 0.0
    totals = sums.log_likelihood, sums.covered, sums.constant_log_likelihood, sums.constant_covered
    return Scores(
        passes.n_rows, passes.n_dropped, float(r_squared), *(float(total / sums.weight) for total in totals)
    )


def _log_density(residual: np.ndarray, std: np.ndarray | float) -> np.ndarray:
    return -np.log(std) - ((residual / std) ** 2 + np.log(2 * np.pi)) / 2
