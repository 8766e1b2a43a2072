"""What all rows say of the tails: the loudest of them, and the sample's calm rows to stand for the rest."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.robust import TINY_DEVIATION, outlier_threshold
from daskivm.model.pockets import Pocket
from daskivm.model.predictor import Calibration, Model
from daskivm.stages.adaptive.corrections.calibration import inlier_rms
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import FitState
from daskivm.stages.adaptive.sample.rows import Sample


@dataclass(frozen=True, eq=False)
class Strata:
    """The sample's m rows, then the table's loudest. One that is among both weighs nothing in the sample."""

    sample: Sample
    loud: Batch  # of features
    u: np.ndarray  # the standardised residuals
    weight: np.ndarray  # sums to the table's rows

    @classmethod
    def of(cls, state: FitState, link: Calibration, log_variance: np.ndarray) -> "Strata":
        """`log_variance` is the fitted spread on the sample, and `link` gives that of the indices alone."""
        assert state.surprises is not None
        (loud, calm), snapshot, sample = state.surprises, Snapshot.of(state), state.sample
        functions = snapshot.functions
        rows = functions.rows(loud.x, loud.position)
        y, residual = snapshot.residuals(loud, rows)
        rows = functions.for_spread(rows, loud.position)
        h = link.at(functions.spread_index, functions.spread_index.index(rows.z))
        if correction := functions.spread_correction:
            h = correction.log_variance(rows, y - residual, h, snapshot.folding.fold_units(loud))
        u = np.append(state.residual * np.exp(-log_variance / 2), residual * np.exp(-h / 2))
        of_calm = sample.sampling.weigh(1.0 * calm)
        of_loud = np.ones(len(loud)) if loud.weight is None else loud.weight
        weight = np.append(of_calm * (sample.n_rows - of_loud.sum()) / of_calm.sum(), of_loud)
        return cls(sample, replace(loud, x=rows.x), u, weight)

    def quantiles(
        self, values: np.ndarray, levels: np.ndarray | float, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        values, weight = values[rows], self.weight[rows]
        order = np.argsort(values)
        order = order[weight[order] > 0]
        reached = np.cumsum(weight[order])
        return np.interp(levels, (reached - weight[order] / 2) / reached[-1], values[order])

    def within(self, pocket: Pocket) -> np.ndarray:
        return np.concatenate(
            [pocket.holds(x, self.sample.scaling.columns) for x in (self.sample.batch.x, self.loud.x)]
        )


def recalibrated(model: Model, state: FitState, strata: Strata, log_variance: np.ndarray) -> Model:
    """With the scale and quantiles of all rows' residuals, unless a lone forest has learnt from them."""
    functions, calibration = model.functions, model.calibration
    correction, mean = functions.spread_correction, state.corrected_mean
    if any(one and one.stack.trees and len(one.stack.trees.forests) == 1 for one in (mean, correction)):
        return model
    sizes = np.abs(strata.u)
    inliers = sizes <= outlier_threshold(state.sample.resampled(sizes[: len(state.sample)]))
    rms = max(np.sqrt(np.average(sizes**2, weights=strata.weight * inliers)), TINY_DEVIATION)
    shift = 2 * np.log(rms / inlier_rms(state, log_variance))
    if correction:
        functions = replace(functions, spread_correction=replace(correction, shift=correction.shift + shift))
    else:
        calibration = replace(calibration, log_variance=calibration.log_variance + shift)
    quantiles, shape = strata.quantiles(strata.u, calibration.levels) / rms, calibration.shape
    if shape:
        moved = shape.quantiles + quantiles - calibration.quantiles
        shape = replace(shape, quantiles=np.maximum.accumulate(moved, axis=1))
    return replace(
        model, functions=functions, calibration=replace(calibration, quantiles=quantiles, shape=shape)
    )
