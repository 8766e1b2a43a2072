"""What a model keeps of how it did on its own held-out rows, and of which rows those were."""

from dataclasses import dataclass

import numpy as np

from daskivm.kernels.batch import evenly
from daskivm.model.baseline import Baseline, CellSums, Split
from daskivm.model.distribution import Forecast, Noise
from daskivm.model.findings import Coverage
from daskivm.model.fingerprint import Fingerprint, hashes_of
from daskivm.model.support import Support
from daskivm.stages.adaptive.findings.predicted import Predicted
from daskivm.stages.adaptive.indices.state import FitState
from daskivm.stages.adaptive.sample.rows import Sample
from daskivm.stages.diagnostics import coverages
from daskivm.stages.evaluation import departures

_ROWS = (5000, 20_000)  # of a baseline; a level of 2% then has a hundred or more
_ENTRIES = 500_000  # between those, so that it costs a fit little


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The residuals as the noise was fitted to them, which are like those of new rows."""

    y: np.ndarray
    std: np.ndarray
    forecast: Forecast
    noise: Noise
    support: Support

    @classmethod
    def of(
        cls,
        state: FitState,
        noise: Noise,
        forecast: Forecast,
        predicted: Predicted,
        support: Support,
        scale: float,
    ) -> "HeldOut":
        y = state.sample.batch.y
        if not len(noise.steps):
            y = np.where(
                np.isin(y, noise.atoms), y, support.held(forecast.mean + (y - forecast.mean) / scale)
            )
        std = state.sample.y_scale * np.exp(predicted.log_variance / 2) * state.sample.widening
        return cls(y, std, forecast, noise, support)

    def coverages(self, sample: Sample) -> list[Coverage]:
        distribution = self.noise.at(self.forecast, self.support)
        return coverages(self.y, self.forecast.mean, self.std, distribution, sample.sampling)

    def baseline(self, sample: Sample) -> Baseline:
        draw, schema = sample.draw, sample.draw.schema
        some = evenly(len(sample), int(np.clip(_ENTRIES // len(draw.columns), *_ROWS)))
        x, values = np.asfortranarray(sample.inputs[some]), {}
        for place, column in enumerate(draw.columns.tolist()):
            if column < draw.table.n_columns and schema.can_watch(column):
                values[column] = x[:, place]
        splits = [Split.of(column, own, schema) for column, own in values.items()]
        distribution = self.noise.at(self.forecast.take(some), self.support)
        found = departures(self.y[some], self.std[some], distribution, sample.y_scale)
        sums = CellSums.of(splits, schema, values, found, sample.clustering.sampling(sample.batch.take(some)))
        return Baseline(splits, sums.means(), (float(sample.batch.y.min()), float(sample.batch.y.max())))


def fingerprint(sample: Sample, columns: np.ndarray) -> Fingerprint:
    """The sample's fingerprint, over those of the `columns` that are the table's own."""
    draw, columns = sample.draw, columns[columns < sample.draw.table.n_columns]
    hashes = hashes_of(draw.batch.x[:, np.searchsorted(draw.columns, columns)], draw.batch.y)
    return Fingerprint.of(columns, hashes, len(hashes) / draw.n_rows)
