"""What a model makes of a sample of rows: the numbers behind the plots."""

from dataclasses import dataclass

import numpy as np

from daskivm.engine.mapping import columns_to_read
from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.links.index_function import IndexFunction
from daskivm.model import Model
from daskivm.stages.adaptive.uncertainty import Index

_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Points:
    model: Model
    target: str
    z: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @property
    def standardised(self) -> np.ndarray:
        return (self.y - self.mean) / self.std

    def axes_of(self, function: IndexFunction, index: Index) -> tuple[np.ndarray, np.ndarray]:
        """The rows along the reported indices, in standard deviations, and the map to the link's own."""
        if not function.n_indices:
            return np.empty((len(self.y), 0)), np.empty((0, 0))
        directions = index.coefficients * self.model.scaling.scale[function.columns, None]
        deviations = (self.z[:, function.columns] @ directions).std(axis=0)
        directions /= np.where(deviations > 0, deviations, 1.0)
        return self.z[:, function.columns] @ directions, np.linalg.lstsq(directions, function.directions)[0]

    def covered(self, nominal: float) -> np.ndarray:
        """Whether each row lies inside its interval of this nominal coverage."""
        assert self.model.noise is not None
        lower, upper = self.model.noise.interval(nominal)
        return (self.standardised >= lower) & (self.standardised <= upper)


def sample_points(passes: Passes, model: Model, seed: int = 0) -> Points:
    """One pass."""
    used = model.scaling.columns
    read = columns_to_read(passes.n_columns, used)
    x, y, _ = draw_sample(passes, seed, read, _ROWS, settles=True)
    x = x[:, np.searchsorted(read, used)]
    return Points(
        model, passes.table.target, model.scaling(x), y, model.predict_mean(x), model.predict_std(x)
    )
