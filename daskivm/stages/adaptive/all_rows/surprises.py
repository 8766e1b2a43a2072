"""Keeps the rows that surprise a fit most. With the sample's other rows, they stand for the whole table."""

from dataclasses import dataclass

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.stages.adaptive.indices.state import FitState

_MOST_ROWS = 4096  # a pocket needs some dozens of them to stand out
_MOST_SHARE = 0.02  # of the rows; the sample tells well enough of commoner sizes


@dataclass(frozen=True, eq=False)
class Loudest:
    """All the rows whose standardised residuals have `sizes` above the `bar`."""

    batch: Batch
    sizes: np.ndarray
    bar: float

    @classmethod
    def of(cls, batch: Batch, sizes: np.ndarray, bar: float) -> "Loudest":
        if len(sizes) > _MOST_ROWS:
            bar = max(bar, np.partition(sizes, -1 - _MOST_ROWS)[-1 - _MOST_ROWS])
        rows = np.flatnonzero(sizes > bar)
        return cls(batch.take(rows), sizes[rows], bar)

    def __add__(self, other: "Loudest") -> "Loudest":
        batch, sizes = Batch.concatenate([self.batch, other.batch]), np.append(self.sizes, other.sizes)
        return self.of(batch, sizes, max(self.bar, other.bar))


def first_bar(state: FitState) -> float:
    """The least size of a residual to keep, by the sample. A pass raises it if too many rows pass."""
    share = min(_MOST_ROWS / state.sample.n_rows, _MOST_SHARE)
    return float(np.quantile(np.abs(state.standardised_residual), 1 - share))
