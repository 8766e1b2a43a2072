"""How well a model predicts some rows, beside the same mean with a constant, normal spread."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch, batches, weighted
from daskivm.kernels.statistic import Statistic, Sums
from daskivm.model.distribution import Distribution
from daskivm.model.predictions import COVERAGE, central_levels
from daskivm.model.predictor import Model

_ROUNDING = 1e-12  # a y that varies by less than this share of its squares is constant
# A quadrature over the levels, even in normal scores. It gives a normal law's CRPS to 0.1%.
_NODES = np.linspace(-3.6, 3.6, 49)
_LEVELS, _SHARES = ndtr(_NODES), np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Judged(NamedTuple):
    """Rows to judge a model on."""

    passes: Passes
    places: np.ndarray  # of the model's columns among those that the passes read


@dataclass(frozen=True, eq=False)
class ScoreSums(Sums):
    """By weight. A pair is of the model, then of the constant spread. Three need the distribution."""

    rows: int
    weight: float
    weight_squares: float
    y: np.ndarray  # of the standardised y, of its square, and of its squared residual
    log_likelihood: np.ndarray  # a pair
    intervals: np.ndarray | None = None  # (3, 2): pairs of the coverage, the interval score and the CRPS
    departures: np.ndarray | None = None  # (3,), see `_departures`
    departure_squares: np.ndarray | None = None

    @property
    def r_squared(self) -> float:
        total, squares, residual_squares = self.y
        variation = squares - total * (total / self.weight)
        return float(1 - residual_squares / variation) if variation > _ROUNDING * squares else 0.0

    def figures(self) -> dict[str, float]:
        """Means a row, by name. Log-likelihoods are Gaussian, and intervals are of 90%."""
        assert self.intervals is not None
        names = ("log_likelihood", "coverage", "interval_score", "crps")
        means = (np.vstack([self.log_likelihood, self.intervals]) / self.weight).T.tolist()
        return {"rows": self.rows, "r_squared": self.r_squared} | {
            prefix + name: value
            for prefix, values in zip(("", "constant_"), means, strict=True)
            for name, value in zip(names, values, strict=True)
        }


@dataclass(frozen=True, eq=False)
class Evaluation(Statistic[ScoreSums]):
    model: Model
    places: np.ndarray
    constant_std: float
    whole: bool = True  # False spares the distribution

    def compute(self, batch: Batch) -> ScoreSums:
        return reduce(add, (self._sums(batch.take(some)) for some in batches(len(batch))))

    def _sums(self, batch: Batch) -> ScoreSums:
        mean, std, distribution = self.model.predict(batch.x[:, self.places])
        centre, scale, y = self.model.functions.y_centre, self.model.functions.y_scale, batch.y
        weight, standardised = weighted(np.ones(len(y)), batch.weight), (y - centre) / scale
        squares = np.array([standardised, standardised**2, ((y - mean) / scale) ** 2]) @ weight
        densities = np.array([_log_density(y - mean, one) for one in (std, self.constant_std)]) @ weight
        plain = len(y), weight.sum(), weight @ weight, squares, densities
        if not self.whole:
            return ScoreSums(*plain)
        ends = np.array(central_levels(COVERAGE))
        own = distribution.quantiles(ends), distribution.quantiles(_LEVELS)
        constant = (mean[:, None] + self.constant_std * scores for scores in (ndtri(ends), _NODES))
        intervals = np.column_stack([_interval_scores(y, *one) @ weight for one in (own, constant)])
        departures = _departures(y, std, distribution, own[1])
        return ScoreSums(*plain, intervals, departures @ weight, departures**2 @ weight)


def evaluate(judged: Judged, model: Model, constant_std: float, *, whole: bool = True) -> ScoreSums:
    """One pass."""
    statistic = Evaluation(model, judged.places, constant_std, whole, columns=judged.passes.columns)
    return judged.passes.reduce("evaluate", statistic)


def inside(below: np.ndarray, reached: np.ndarray, coverage: float) -> np.ndarray:
    """Whether y is in a central interval, from the chances of a value `below` it and of one at most y.

    A y that has a chance of its own counts in part, so that a right model gives the `coverage` even so.
    """
    lower, upper = central_levels(coverage)
    overlap, mass = np.clip(reached, lower, upper) - np.clip(below, lower, upper), reached - below
    return np.where(
        mass > _ROUNDING, overlap / np.maximum(mass, _ROUNDING), (lower <= reached) & (reached <= upper)
    )


def _log_density(residual: np.ndarray, std: np.ndarray | float) -> np.ndarray:
    return -np.log(std) - ((residual / std) ** 2 + np.log(2 * np.pi)) / 2


def _interval_scores(y: np.ndarray, ends: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Shape (3, n): covered or not; the width plus 2 / alpha times any miss; twice the mean pinball loss."""
    (lower, upper), errors = ends.T, y[:, None] - quantiles
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    crps = 2 * (errors * (_LEVELS - (errors < 0))) @ _SHARES
    return np.array([miss == 0, upper - lower + 2 / (1 - COVERAGE) * miss, crps])


def _departures(
    y: np.ndarray, std: np.ndarray, distribution: Distribution, quantiles: np.ndarray
) -> np.ndarray:
    """Shape (3, n), each of mean zero under the model: in coverage, in place, and in size.

    The last is |y - median| over its expectation, less 1. y is held within the `quantiles`, so that no few
    rows decide, and a row that is all but certain counts for no more than its deviation allows.
    """
    held, median = np.clip(y, quantiles[:, 0], quantiles[:, -1]), quantiles[:, len(_NODES) // 2]
    expected = np.abs(quantiles - median[:, None]) @ _SHARES
    covered = inside(distribution.cdf(y, strict=True), distribution.cdf(y), COVERAGE)
    size = (np.abs(held - median) - expected) / np.maximum(expected, std / 2)
    return np.array([covered - COVERAGE, (held - quantiles @ _SHARES) / std, size])
