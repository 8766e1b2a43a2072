"""A uniform sample of rows, bounded in bytes, and the same however the rows are chunked."""

from dataclasses import dataclass

import numpy as np

from daskivm.engine.layout import MIB
from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch
from daskivm.kernels.row_hash import Purpose, uniform
from daskivm.kernels.statistic import FLOAT_BYTES, Statistic

_MOST_ROWS = 100_000  # enough for a link, and for a start that one step on all rows can finish
_MOST_BYTES = 96 * MIB  # the client holds a few copies, and should stay under 1 GB


@dataclass(frozen=True, eq=False)
class Sampler(Statistic[list[Batch]]):
    """Bernoulli sampling: keeps each row with probability `rate`."""

    rate: float
    seed: int

    @classmethod
    def bounded(cls, n_rows: float, width: int, seed: int) -> "Sampler":
        return cls(min(capacity(width) / max(n_rows, 1), 1.0), seed)

    def compute(self, batch: Batch) -> list[Batch]:
        if self.rate < 1:
            batch = batch.where(uniform(batch.position, self.seed, Purpose.SAMPLE) < self.rate)
        return [batch]


def capacity(width: int) -> int:
    """The rows in a sample of this many columns."""
    return min(_MOST_ROWS, _MOST_BYTES // (FLOAT_BYTES * max(width, 1)))


def draw_sample(
    passes: Passes, seed: int, columns: np.ndarray | None = None, most: int | None = None
) -> Batch:
    """One pass. If so many rows are dropped that the sample falls far short, a second one."""
    most = most or capacity(passes.n_columns if columns is None else len(columns))
    while True:
        sampler = Sampler(min(most / max(passes.n_rows, 1), 1.0), seed, columns=columns)
        batches = passes.reduce("sample rows", sampler)
        if sampler.rate == 1 or sampler.rate * passes.n_rows >= most / 2:
            return Batch.concatenate(batches)
