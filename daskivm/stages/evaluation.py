"""How well a model predicts some rows, beside the same mean with a constant, normal spread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch, batches, weighted
from daskivm.kernels.clusters import Clustering
from daskivm.kernels.statistic import Statistic, Sums
from daskivm.model.baseline import CellSums, Split
from daskivm.model.distribution import Distribution, Mixture
from daskivm.model.fingerprint import Fingerprint, Matches
from daskivm.model.predictions import COVERAGE, central_levels
from daskivm.model.predictor import Model

_ROUNDING = 1e-12  # a y that varies by less than this share of its squares is constant
_ALL_BUT_EXACT = 0.005  # of y's scale; a row that is predicted so well departs in nothing that matters
# A quadrature over the levels, even in normal scores. It gives a normal law's CRPS to 0.1%.
_NODES = np.linspace(-3.6, 3.6, 49)
_LEVELS, _SHARES = ndtr(_NODES), np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Judged(NamedTuple):
    """Rows to judge a model on."""

    passes: Passes
    places: np.ndarray  # of the model's columns among those that the passes read


@dataclass(frozen=True, eq=False)
class ScoreSums(Sums):
    rows: int
    totals: np.ndarray  # by weight, of the `row_scores`
    cells: CellSums | None = None  # of the `departures`
    matches: Matches | None = None  # with the fitted rows

    @property
    def weight(self) -> float:
        return float(self.totals[0])

    @property
    def log_likelihood(self) -> float:
        return float(self.totals[4] / self.weight)

    @property
    def r_squared(self) -> float:
        total, squares, residual_squares = self.totals[1:4]
        variation = squares - total * (total / self.weight)
        return float(1 - residual_squares / variation) if variation > _ROUNDING * squares else 0.0

    def figures(self) -> dict[str, float]:
        """Means a row, by name. Log-likelihoods are Gaussian, and intervals are of 90%."""
        names = ("log_likelihood", "coverage", "interval_score", "crps")
        means = (self.totals[4:].reshape(len(names), 2) / self.weight).T.tolist()
        return {"rows": self.rows, "r_squared": self.r_squared} | {
            prefix + name: value
            for prefix, values in zip(("", "constant_"), means, strict=True)
            for name, value in zip(names, values, strict=True)
        }


class Watch(NamedTuple):
    """Asks for the departures in each cell of a baseline."""

    splits: Sequence[Split]
    places: Mapping[int, int]  # in a batch, of those of the table's columns that it holds
    clustering: Clustering
    fitted: Fingerprint | None = None


@dataclass(frozen=True, eq=False)
class Evaluation(Statistic[ScoreSums]):
    model: Model
    places: np.ndarray
    constant_std: float
    whole: bool = True  # False spares the distribution
    watch: Watch | None = None
    SCORES: ClassVar[int] = 12

    def compute(self, batch: Batch) -> ScoreSums:
        return reduce(add, (self._sums(batch.take(some)) for some in batches(len(batch))))

    def _sums(self, batch: Batch) -> ScoreSums:
        x = batch.x[:, self.places]
        prediction = self.model.predict(x)
        quantiles = prediction[2].quantiles(_LEVELS) if self.whole else None
        totals = self._scores(batch.y, *prediction, quantiles) @ weighted(np.ones(len(batch)), batch.weight)
        if self.watch is None:
            return ScoreSums(len(batch), totals)
        splits, places, clustering, fitted = self.watch
        found = departures(batch.y, *prediction[1:], self.model.functions.y_scale, quantiles)
        values = {column: batch.x[:, place] for column, place in places.items()}
        cells = CellSums.of(splits, self.model.functions.schema, values, found, clustering.sampling(batch))
        matches = fitted.matches_rows(x, self.model.columns, batch.y) if fitted else None
        return ScoreSums(len(batch), totals, cells, matches)

    def row_scores(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's scores, shape (n, SCORES), for x of the model's columns. NaN where y is unknown."""
        prediction = self.model.predict(x)
        y = np.where(np.isin(y, [code.value for code in self.model.support.codes]), np.nan, y)
        return self._scores(y, *prediction, prediction[2].quantiles(_LEVELS)).T

    def _scores(
        self,
        y: np.ndarray,
        mean: np.ndarray,
        std: np.ndarray,
        law: Distribution,
        quantiles: np.ndarray | None,
    ) -> np.ndarray:
        """1, the standardised y, its square, and its squared residual; then pairs, of the model and of the
        constant spread: the log-likelihood and, given `quantiles`, the `_interval_scores`.
        """
        centre, scale = self.model.functions.y_centre, self.model.functions.y_scale
        standardised = (y - centre) / scale
        scores = [np.ones(len(y)), standardised, standardised**2, ((y - mean) / scale) ** 2]
        scores += [_log_density(y - mean, std), _log_density(y - mean, self.constant_std)]
        if quantiles is not None:
            ends = np.array(central_levels(COVERAGE))
            own = _interval_scores(y, law.quantiles(ends), quantiles)
            normal = (mean[:, None] + self.constant_std * nodes for nodes in (ndtri(ends), _NODES))
            scores += [
                score for pair in zip(own, _interval_scores(y, *normal), strict=True) for score in pair
            ]
        return np.array(scores)


def evaluate(
    judged: Judged, model: Model, constant_std: float, *, whole: bool = True, watch: Watch | None = None
) -> ScoreSums:
    """Sums the scores in one pass."""
    statistic = Evaluation(model, judged.places, constant_std, whole, watch, columns=judged.passes.columns)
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
    """The scores (3, n): covered or not; the width plus 2 / alpha times any miss; twice the pinball loss."""
    (lower, upper), errors = ends.T, y[:, None] - quantiles
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    crps = 2 * (errors * (_LEVELS - (errors < 0))) @ _SHARES
    return np.array([miss == 0, upper - lower + 2 / (1 - COVERAGE) * miss, crps])


def departures(
    y: np.ndarray,
    std: np.ndarray,
    distribution: Distribution,
    y_scale: float,
    quantiles: np.ndarray | None = None,
) -> np.ndarray:
    """Departures in coverage, place, size and atoms, shape (4, n). Each has mean zero under the model.

    The size is |y - median| over its expectation, less 1. y is held within the `quantiles`, so that no few
    rows decide, and a row that is all but certain counts for no more than its deviation allows.
    """
    quantiles = distribution.quantiles(_LEVELS) if quantiles is None else quantiles
    held, median = np.clip(y, quantiles[:, 0], quantiles[:, -1]), quantiles[:, len(_NODES) // 2]
    expected = np.abs(quantiles - median[:, None]) @ _SHARES
    covered = inside(distribution.cdf(y, strict=True), distribution.cdf(y), COVERAGE)
    size = (np.abs(held - median) - expected) / np.maximum(expected, std / 2)
    on_atoms = distribution.atom_residuals(y) if isinstance(distribution, Mixture) else np.zeros(len(y))
    found = np.array([covered - COVERAGE, (held - quantiles @ _SHARES) / std, size, on_atoms])
    return np.where(np.maximum(std, np.abs(y - median)) < _ALL_BUT_EXACT * y_scale, 0, found)
