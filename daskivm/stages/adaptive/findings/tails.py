"""What all rows say of the tails: the loudest of them, and the sample's calm rows to stand for the rest."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.robust import TINY_DEVIATION, outlier_threshold
from daskivm.model.distribution import Forecast, Noise
from daskivm.model.pockets import Pocket
from daskivm.model.predictor import Calibration, Model
from daskivm.stages.adaptive.findings.noise import tabled
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import FitState
from daskivm.stages.adaptive.sample.rows import Sample


@dataclass(frozen=True, eq=False)
class Strata:
    """The sample's m rows, then the table's loudest. One that is among both weighs nothing in the sample."""

    sample: Sample
    loud: Batch  # of features
    forecast: Forecast  # its z is of the loud rows alone
    u: np.ndarray  # the standardised residuals
    weight: np.ndarray  # sums to the table's rows

    @classmethod
    def of(cls, state: FitState, link: Calibration, log_variance: np.ndarray) -> "Strata":
        """The strata, under the sample's fitted `log_variance`. `link` gives that of the indices alone."""
        loud, snapshot, sample = state.loudest, Snapshot.of(state), state.sample
        assert loud is not None
        at = snapshot.at(loud)
        h = snapshot.log_variance(loud, rows := at.rows, at.mean_values, link)
        u = np.append(state.residual * np.exp(-log_variance / 2), at.residual * np.exp(-h / 2))
        of_calm = sample.sampling.weigh(1.0 * ~np.isin(sample.batch.position, loud.position))
        of_loud = np.ones(len(loud)) if loud.weight is None else loud.weight
        weight = np.append(of_calm * (sample.n_rows - of_loud.sum()) / of_calm.sum(), of_loud)
        widening = np.append(sample.widening, sample.scaling.widening_at(rows.x))
        mean, fitted = np.append(state.mean_values, at.mean_values), np.append(log_variance, h)
        forecast = Forecast.of(snapshot.functions, rows.z, mean, fitted + 2 * np.log(widening))
        return cls(sample, replace(loud, x=rows.x), forecast, u, weight)

    def quantile(self, values: np.ndarray, level: float, rows: np.ndarray | slice = slice(None)) -> float:
        return float(np.quantile(values[rows], level, weights=self.weight[rows], method="inverted_cdf"))

    def within(self, pocket: Pocket) -> np.ndarray:
        return np.concatenate(
            [pocket.holds(x, self.sample.scaling.columns) for x in (self.sample.batch.x, self.loud.x)]
        )


def recalibrated(model: Model, state: FitState, strata: Strata, scale: float) -> Model:
    """The model with all rows' scale and quantiles, unless a lone forest has learnt from those rows.

    `scale` is the root mean square of the sample's.
    """
    functions, calibration = model.functions, model.calibration
    correction, mean = functions.spread_correction, state.corrected_mean
    if any(
        function and function.stack.trees and len(function.stack.trees.forests) == 1
        for function in (mean, correction)
    ):
        return model
    sizes = np.abs(strata.u)
    inliers = sizes <= outlier_threshold(state.sample.resampled(sizes[: len(state.sample)]))
    rms = max(np.sqrt(np.average(sizes**2, weights=strata.weight * inliers)), TINY_DEVIATION)
    shift = 2 * np.log(rms / scale)
    if correction:
        functions = replace(functions, spread_correction=replace(correction, shift=correction.shift + shift))
    else:
        calibration = replace(calibration, log_variance=calibration.log_variance + shift)
    return replace(model, functions=functions, calibration=calibration, noise=_retabled(model, strata, rms))


def _retabled(model: Model, strata: Strata, rms: float) -> Noise:
    """The noise with all rows' quantiles. A discrete y keeps its own, as its far steps hold few rows."""
    noise, y = model.noise, np.append(strata.sample.batch.y, strata.loud.y)
    assert isinstance(noise, Noise)
    rows = (strata.weight > 0) & ~np.isin(y, noise.atoms)
    if len(noise.steps) or not rows.any():
        return noise
    places = np.searchsorted(strata.sample.scaling.columns, model.functions.scaling.columns)
    z = np.vstack([strata.sample.z[:, places], strata.forecast.z[:, places]])
    e = noise.at(strata.forecast._replace(z=z), model.support).unbent(strata.u / rms)
    rows_worth = noise.rows * strata.sample.n_rows / len(strata.sample)
    return replace(noise, residuals=tabled(e[rows], strata.weight[rows]), rows=rows_worth)
