"""The rows held in memory, standardised, with what every later step needs to know of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskivm.designs import Design
from daskivm.engine.passes import Passes
from daskivm.kernels.block import Block
from daskivm.kernels.losses import tamed_rms
from daskivm.model import Scaling, standardise
from daskivm.solvers.scoring import entry_cost
from daskivm.stages.limits import require_enough


@dataclass(frozen=True)
class Settings:
    """The user's choices. `n_indices` is None for "auto"."""

    n_indices: int | None
    design: Design | None
    regressor: Any
    refine: bool
    seed: int


class Sample:
    """A uniform sample of rows over the working columns. If `complete`, it is every row in use."""

    def __init__(self, passes: Passes, block: Block, columns: np.ndarray) -> None:
        require_enough(passes, varies=np.ptp(block.y) > 0)
        self.n_rows, self.n_columns = passes.n_rows, passes.n_columns
        self.complete = len(block.y) == passes.n_rows
        self.positions = block.rows
        # Numbered afresh, a complete sample gives the fit that its rows would give without the dropped ones.
        self.block = block._replace(rows=np.arange(len(block.y))) if self.complete else block
        self.scaling = Scaling.of(block.x, columns)
        self.z = self.scaling(block.x, order="F")
        self.y_centre = float(np.median(block.y))
        self.y_scale = tamed_rms(block.y - self.y_centre)
        self.y = standardise(block.y, self.y_centre, self.y_scale)
        names = passes.table.names
        self.names = tuple(names[j] for j in columns) if names else None
        self.screened = len(columns) < self.n_columns

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def covariance(self) -> np.ndarray:
        mean = self.z.mean(axis=0)
        return self.z.T @ self.z / len(self) - np.outer(mean, mean)

    def cost(self, n_indices: int) -> float:
        return entry_cost(self.n_rows, self.n_columns, n_indices)
