"""What a worker needs of a state: its functions and the tuning of its losses, without the sample."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Clustering, Sampling
from daskivm.kernels.losses import HuberLoss, HuberTuning, StudentLoss, StudentTuning
from daskivm.links.function import Rows
from daskivm.model.functions import Functions
from daskivm.model.predictor import Calibration
from daskivm.model.scaling import standardise
from daskivm.solvers.fisher import Linearisation
from daskivm.stages.adaptive.indices.state import FitState


class Linearised(NamedTuple):
    """Both index functions at a batch, with its residuals."""

    mean: Linearisation
    spread: Linearisation
    rows: Rows
    mean_values: np.ndarray  # held out
    residual: np.ndarray  # studentised
    sampling: Sampling
    units: np.ndarray  # that the folds keep together

    @property
    def standardised_residual(self) -> np.ndarray:
        return self.residual * np.exp(-self.spread.values / 2)


@dataclass(frozen=True, eq=False)
class Snapshot:
    functions: Functions
    mean_tuning: HuberTuning
    spread_tuning: StudentTuning
    index_is_mean: bool
    clustering: Clustering
    folding: Clustering

    @classmethod
    def of(cls, state: FitState) -> "Snapshot":
        tunings = state.mean_loss.tuning, state.spread_loss.tuning
        return cls(state.functions(), *tunings, state.index_is_mean, state.sample.clustering, state.folding)

    def over(self, places: np.ndarray) -> "Snapshot":
        return replace(self, functions=self.functions.over(places))

    def log_variance(self, batch: Batch, rows: Rows, mean: np.ndarray, link: Calibration) -> np.ndarray:
        """The held-out log-variance, with all its layers. `link` gives that of the indices alone."""
        functions, rows = self.functions, self.functions.for_spread(rows)
        h = link.at(functions.spread_index, functions.spread_index.index(rows.z))
        correction = functions.spread_correction
        return correction.log_variance(rows, mean, h, self.folding.fold_units(batch)) if correction else h

    def at(self, batch: Batch, features: np.ndarray | None = None) -> Linearised:
        """Both functions at the batch, whose `features` may be made already."""
        functions, sampling = self.functions, self.clustering.sampling(batch)
        features = functions.features(batch.x) if features is None else features
        rows = functions.rows_of(features, batch.position)
        y, units = standardise(batch.y, functions.y_centre, functions.y_scale), self.folding.fold_units(batch)
        fitted = functions.mean.held_out(rows, units)
        residual = (y - fitted) / functions.scaling.widening_at(rows.x)
        spread = Linearisation(
            functions.spread_index,
            functions.for_spread(rows).z,
            StudentLoss(residual**2, self.spread_tuning, sampling),
        )
        variance = np.exp(spread.values) if self.index_is_mean else np.ones(len(y))
        mean = Linearisation(functions.mean_index, rows.z, HuberLoss(y, variance, self.mean_tuning, sampling))
        return Linearised(mean, spread, rows, fitted, residual, sampling, units)
