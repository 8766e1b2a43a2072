"""What a model makes of a sample of rows: the numbers behind the plots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrik

from daskivm.engine.sample import draw_sample
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import INDEPENDENT, Sampling, systematic_resample
from daskivm.links.index_function import IndexFunction
from daskivm.model.distribution import Distribution
from daskivm.model.findings import Coverage, Findings, ReportedIndex
from daskivm.model.predictor import Model
from daskivm.stages.evaluation import Evaluation, Judged, inside

MOST_ROWS = 20_000  # ten groups then each show their coverage to about one point
_GROUPS, _ROWS_A_BIN = 10, 40
_TOLERANCES = {0.9: 0.03, 0.5: 0.05}  # for each coverage, an error too small to mislead
_BY_CHANCE = 0.00025  # for each side of twenty checks: a right model fails one page in a hundred
_WHEN_HARMLESS = 0.01  # few groups lie at the very edge of the tolerance


@dataclass(frozen=True, eq=False)
class Points:
    model: Model
    target: str
    x: np.ndarray
    y: np.ndarray
    position: np.ndarray  # in the table
    mean: np.ndarray
    std: np.ndarray
    are_new: bool  # the model was not fitted to these rows
    coverages: Sequence[Coverage]  # of these rows if so; else of the fit's held-out values, if it has any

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

    def scores(self, constant_std: float) -> dict[str, float]:
        evaluation = Evaluation(self.model, np.arange(self.x.shape[1]), constant_std)
        return evaluation.compute(Batch(self.x, self.y, np.arange(len(self.y)))).figures()

    @property
    def spread_varies(self) -> bool:
        return bool(np.ptp(self.std) > 0)


def coverages(
    y: np.ndarray, mean: np.ndarray, std: np.ndarray, distribution: Distribution, sampling: Sampling
) -> list[Coverage]:
    """The coverage of the 90% and the 50% intervals, in groups from the quietest rows to the loudest."""
    rows = np.arange(len(y))[sampling.resample]
    groups = [rows[some] for some in bins((std if np.ptp(std) else mean)[rows], _GROUPS)]
    chances, found = (distribution.cdf(y, strict=True), distribution.cdf(y)), []
    for nominal, tolerance in _TOLERANCES.items():
        covered, bands = inside(*chances, nominal), []
        effect = sampling.design_effect(sampling.weigh(covered - nominal))
        for count in (len(groups[-1]), len(rows)):
            bands.append(_band(nominal, tolerance, max(round(count / effect), 1)))
        shares = np.array([covered[group].mean() for group in groups])
        found.append(Coverage(nominal, float(covered[rows].mean()), shares, bands[0], bands[1]))
    return found


def _band(nominal: float, tolerance: float, rows: int) -> tuple[float, float]:
    """Binomial quantiles of the share covered, for a right model and for one with a harmless error."""
    lows = bdtrik([_BY_CHANCE, _WHEN_HARMLESS], rows, [nominal, nominal - tolerance])
    highs = bdtrik([1 - _BY_CHANCE, 1 - _WHEN_HARMLESS], rows, [nominal, nominal + tolerance])
    return float(np.ceil(lows.min()) / rows), min(float(np.ceil(highs.max()) / rows), 1.0)


def bins(values: np.ndarray, most: int) -> list[np.ndarray]:
    """Rows in groups of equal size, by rising value."""
    return np.array_split(
        np.argsort(values, kind="stable"), int(np.clip(len(values) // _ROWS_A_BIN, 1, most))
    )


def sample_points(judged: Judged, model: Model, findings: Findings) -> Points:
    """Draws the rows to plot, in one pass."""
    batch = draw_sample(judged.passes, 0, judged.passes.columns, MOST_ROWS).batch
    batch = batch.take(systematic_resample(batch))
    x, y, known = batch.x[:, judged.places], batch.y, findings.fingerprint
    are_new = not (known and known.recognises(known.matches_rows(x, model.columns, y)))
    mean, std, distribution = model.predict(x)
    found = coverages(y, mean, std, distribution, INDEPENDENT) if are_new else findings.coverages
    return Points(model, judged.passes.table.target, x, y, batch.position, mean, std, are_new, found)
