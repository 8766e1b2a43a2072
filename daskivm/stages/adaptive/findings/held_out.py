"""What a model keeps of how it did on its own held-out rows, and of which rows those were."""

import numpy as np

from daskivm.kernels.batch import evenly
from daskivm.model.baseline import Baseline, CellSums, Split
from daskivm.model.distribution import Forecast, Noise
from daskivm.model.findings import Coverage
from daskivm.model.fingerprint import Fingerprint, hashes_of
from daskivm.model.support import Support
from daskivm.stages.adaptive.sample.rows import Sample
from daskivm.stages.diagnostics import coverages
from daskivm.stages.evaluation import departures

_ROWS = (5000, 20_000)  # of a baseline; a level of 2% then has a hundred or more
_ENTRIES = 500_000  # between those, so that it costs a fit little


def on_held_out_rows(
    sample: Sample, noise: Noise, forecast: Forecast, support: Support, std: np.ndarray, scale: float
) -> tuple[list[Coverage], Baseline]:
    """The coverages and the baseline, of the residuals over `scale`, which are like those of new rows."""
    draw, schema, y = sample.draw, sample.draw.schema, sample.batch.y
    y_range = float(y.min()), float(y.max())
    if not len(noise.steps):
        y = np.where(np.isin(y, noise.atoms), y, support.held(forecast.mean + (y - forecast.mean) / scale))
    covered = coverages(y, forecast.mean, std, noise.at(forecast, support), sample.sampling)

    some = evenly(len(sample), int(np.clip(_ENTRIES // len(draw.columns), *_ROWS)))
    columns = zip(draw.columns.tolist(), np.asfortranarray(sample.inputs[some]).T, strict=True)
    values = {j: own for j, own in columns if j < draw.table.n_columns and schema.can_watch(j)}
    splits = [Split.of(column, own, schema) for column, own in values.items()]
    found = departures(y[some], std[some], noise.at(forecast.take(some), support), sample.y_scale)
    sums = CellSums.of(splits, schema, values, found, sample.clustering.sampling(sample.batch.take(some)))
    return covered, Baseline(splits, sums.means(), y_range)


def fingerprint(sample: Sample, columns: np.ndarray) -> Fingerprint:
    """The sample's fingerprint, over those of the `columns` that are the table's own."""
    draw, columns = sample.draw, columns[columns < sample.draw.table.n_columns]
    hashes = hashes_of(draw.batch.x[:, np.searchsorted(draw.columns, columns)], draw.batch.y)
    return Fingerprint.of(columns, hashes, len(hashes) / draw.n_rows)
