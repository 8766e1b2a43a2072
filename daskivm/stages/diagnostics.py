"""What a model makes of a sample of rows: the numbers behind the plots."""

from dataclasses import dataclass

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.findings import ReportedIndex
from daskivm.kernels.clusters import systematic_resample
from daskivm.links.index_function import IndexFunction
from daskivm.model import Model

_ROWS = 20_000  # ten groups then each show their coverage to about one point


@dataclass(frozen=True, eq=False)
class Points:
    model: Model
    target: str
    x: np.ndarray
    z: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @property
    def standardised(self) -> np.ndarray:
        return (self.y - self.mean) / self.std

    def axes_of(self, function: IndexFunction, index: ReportedIndex) -> tuple[np.ndarray, np.ndarray]:
        """The rows along the reported indices, in standard deviations, and the map to the link's own."""
        if not function.n_indices:
            return np.empty((len(self.y), 0)), np.empty((0, 0))
        scaling = self.model.functions.scaling
        used = np.isin(index.columns, scaling.columns[function.columns])
        directions = index.coefficients[used, : function.n_indices] * scaling.scale[function.columns, None]
        deviations = (self.z[:, function.columns] @ directions).std(axis=0)
        directions /= np.where(deviations > 0, deviations, 1.0)
        return self.z[:, function.columns] @ directions, np.linalg.lstsq(directions, function.directions)[0]

    def covered(self, nominal: float) -> np.ndarray:
        """Whether each row lies inside its interval of this nominal coverage."""
        *_, lower, upper = self.model.predict_all(nominal, self.x).T
        return (self.y >= lower) & (self.y <= upper)


def sample_points(passes: Passes, model: Model, seed: int = 0) -> Points:
    """One pass."""
    batch = draw_sample(passes, seed, passes.columns, _ROWS)
    batch = batch.take(systematic_resample(batch))
    x = batch.x[:, np.searchsorted(passes.columns, model.columns)]
    z = model.functions.rows(x).z
    return Points(model, passes.table.target, x, z, batch.y, model.predict_mean(x), model.predict_std(x))
