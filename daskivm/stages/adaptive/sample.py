"""The rows held in memory, standardised, with what every later step needs to know of them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch
from daskivm.kernels.robust import winsorized_rms
from daskivm.links.function import Rows
from daskivm.scaling import Scaling, standardise
from daskivm.solvers.selection import selection_penalty
from daskivm.stages.limits import require_enough


class Sample:
    """A uniform sample of rows over the working columns. If `complete`, it is every row in use.

    `n_rows` and `n_columns` are the whole table's. Nothing changes a sample once it is made.
    """

    def __init__(self, passes: Passes, batch: Batch, columns: np.ndarray) -> None:
        require_enough(passes, varies=np.ptp(batch.y) > 0)
        self.n_rows, self.n_columns = passes.n_rows, passes.n_columns
        self.complete = len(batch) == passes.n_rows
        self.screened = len(columns) < self.n_columns
        self.as_drawn = batch
        # Numbered afresh, a complete sample gives the fit that its rows would give without the dropped ones.
        self.batch = replace(batch, position=np.arange(len(batch))) if self.complete else batch
        self.scaling = Scaling.of(batch.x, columns)
        self.z = self.scaling(batch.x, order="F")
        self.y_centre = float(np.median(batch.y))
        self.y_scale = winsorized_rms(batch.y - self.y_centre)
        self.y = standardise(batch.y, self.y_centre, self.y_scale)
        names = passes.table.names
        self.names = tuple(names[j] for j in columns) if names else None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def rows(self) -> Rows:
        return Rows(self.batch.x, self.z)

    @property
    def places(self) -> np.ndarray:
        """Those of all the working columns."""
        return np.arange(self.z.shape[1])

    @cached_property
    def products(self) -> np.ndarray:
        return self.z.T @ self.z

    @cached_property
    def covariance(self) -> np.ndarray:
        mean = self.z.mean(axis=0)
        return self.products / len(self) - np.outer(mean, mean)

    def selection_penalty(self, n_indices: int) -> float:
        return selection_penalty(self.n_rows, self.n_columns, n_indices)
