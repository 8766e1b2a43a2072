"""How well a model predicts some rows, beside the same mean with a constant variance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch
from daskivm.kernels.statistic import Statistic, Sums
from daskivm.model import Model

COVERAGE = 0.9
_ROUNDING = 1e-12  # a y that varies by less than this share of its squares is constant


@dataclass(frozen=True)
class Scores:
    """Log-likelihoods are Gaussian, a row. Coverages are of 90% intervals."""

    rows: int
    r_squared: float
    log_likelihood: float
    coverage: float
    constant_log_likelihood: float
    constant_coverage: float


@dataclass(frozen=True, eq=False)
class _ScoreSums(Sums):
    """The first three are of the standardised y."""

    y: float
    y_squares: float
    residual_squares: float
    log_likelihood: float
    covered: int
    constant_log_likelihood: float
    constant_covered: int


@dataclass(frozen=True, eq=False)
class _Evaluation(Statistic[_ScoreSums]):
    model: Model
    places: np.ndarray  # of the model's columns among those read
    constant_std: float

    def compute(self, batch: Batch) -> _ScoreSums:
        mean, std, lower, upper = self.model.predict_all(COVERAGE, batch.x[:, self.places]).T
        centre, scale = self.model.functions.y_centre, self.model.functions.y_scale
        residual, y = batch.y - mean, (batch.y - centre) / scale
        return _ScoreSums(
            y=y.sum(),
            y_squares=float(y @ y),
            residual_squares=np.sum((residual / scale) ** 2),
            log_likelihood=_log_density(residual, std).sum(),
            covered=np.sum((lower <= batch.y) & (batch.y <= upper)),
            constant_log_likelihood=_log_density(residual, self.constant_std).sum(),
            constant_covered=np.sum(np.abs(residual) <= ndtri((1 + COVERAGE) / 2) * self.constant_std),
        )


def evaluate(passes: Passes, model: Model, constant_std: float) -> Scores:
    """One pass."""
    places = np.searchsorted(passes.columns, model.columns)
    sums = passes.reduce("evaluate", _Evaluation(model, places, constant_std, columns=passes.columns))
    n = passes.n_rows
    variation = sums.y_squares - sums.y**2 / n
    r_squared = 1 - sums.residual_squares / variation if variation > _ROUNDING * sums.y_squares else 0.0
    totals = sums.log_likelihood, sums.covered, sums.constant_log_likelihood, sums.constant_covered
    return Scores(n, float(r_squared), *(float(total / n) for total in totals))


def _log_density(residual: np.ndarray, std: np.ndarray | float) -> np.ndarray:
    return -np.log(std) - ((residual / std) ** 2 + np.log(2 * np.pi)) / 2
