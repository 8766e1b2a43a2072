"""What a model makes of a sample of rows: the numbers behind the plots."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskivm.engine.sample import draw_sample
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import systematic_resample
from daskivm.links.index_function import IndexFunction
from daskivm.model.distribution import Distribution
from daskivm.model.findings import ReportedIndex
from daskivm.model.predictor import Model
from daskivm.stages.evaluation import Evaluation, Judged, inside

_ROWS = 20_000  # ten groups then each show their coverage to about one point
_GROUPS, _ROWS_A_BIN = 10, 40
_TOLERANCES = {0.9: 0.03, 0.5: 0.05}  # for each coverage, an error too small to mislead
_BY_CHANCE = 0.00025  # for each side of twenty checks: a right model fails one page in a hundred


@dataclass(frozen=True, eq=False)
class Points:
    model: Model
    target: str
    x: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    distribution: Distribution

    @property
    def standardised(self) -> np.ndarray:
        return (self.y - self.mean) / self.std

    def mean_axis(self, index: ReportedIndex) -> np.ndarray:
        functions = self.model.functions
        return self._axes(functions.mean_index, index, functions.rows(self.x).z)[0][:, 0]

    def spread_axes(self, index: ReportedIndex) -> tuple[np.ndarray, np.ndarray]:
        functions = self.model.functions
        return self._axes(functions.spread_index, index, functions.for_spread(functions.rows(self.x)).z)

    def _axes(
        self, function: IndexFunction, index: ReportedIndex, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows along the reported indices, in standard deviations, and the map to the link's own."""
        if not function.n_indices:
            return np.empty((len(self.y), 0)), np.empty((0, 0))
        scaling, (features, weights) = self.model.functions.scaling, index.by_feature
        used = np.isin(features, scaling.columns[function.columns])
        directions = weights[used, : function.n_indices] * scaling.scale[function.columns, None]
        deviations = (z[:, function.columns] @ directions).std(axis=0)
        directions /= np.where(deviations > 0, deviations, 1.0)
        return z[:, function.columns] @ directions, np.linalg.lstsq(directions, function.directions)[0]

    @cached_property
    def coverages(self) -> list["Coverage"]:
        """Of the 90% and the 50% intervals, in groups from the quietest rows to the loudest."""
        from scipy.stats import binom

        groups, found = bins(self.std if self.spread_varies else self.mean, _GROUPS), []
        chances = self.distribution.cdf(self.y, strict=True), self.distribution.cdf(self.y)
        for nominal, tolerance in _TOLERANCES.items():
            covered, bands = inside(*chances, nominal), []
            for rows in (len(groups[-1]), len(self.y)):
                low, high = binom.ppf([_BY_CHANCE, 1 - _BY_CHANCE], rows, nominal) / rows
                bands.append((min(low, nominal - tolerance), max(high, nominal + tolerance)))
            shares = np.array([covered[group].mean() for group in groups])
            found.append(Coverage(nominal, float(covered.mean()), shares, *bands))
        return found

    def scores(self, constant_std: float) -> dict[str, float]:
        evaluation = Evaluation(self.model, np.arange(self.x.shape[1]), constant_std)
        return evaluation.compute(Batch(self.x, self.y, np.arange(len(self.y)))).figures()

    @property
    def spread_varies(self) -> bool:
        return bool(np.ptp(self.std) > 0)


class Coverage(NamedTuple):
    nominal: float
    overall: float
    shares: np.ndarray  # by group
    band: tuple[float, float]  # what chance or a harmless error allows a group
    overall_band: tuple[float, float]

    @property
    def misses(self) -> np.ndarray:
        return self.shares[(self.shares < self.band[0]) | (self.shares > self.band[1])]


def bins(values: np.ndarray, most: int) -> list[np.ndarray]:
    """Rows in groups of equal size, by rising value."""
    return np.array_split(
        np.argsort(values, kind="stable"), int(np.clip(len(values) // _ROWS_A_BIN, 1, most))
    )


def sample_points(judged: Judged, model: Model, seed: int = 0) -> Points:
    """One pass."""
    batch = draw_sample(judged.passes, seed, judged.passes.columns, _ROWS).batch
    batch = batch.take(systematic_resample(batch))
    x = batch.x[:, judged.places]
    return Points(model, judged.passes.table.target, x, batch.y, *model.predict(x))
