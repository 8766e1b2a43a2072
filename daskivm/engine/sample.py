"""A uniform sample of rows, bounded in bytes, and the same however the rows are chunked."""

from dataclasses import dataclass

import numpy as np

from daskivm.engine.layout import MIB
from daskivm.engine.passes import Passes
from daskivm.engine.task import Job
from daskivm.errors import InputError
from daskivm.kernels.block import Block, stack
from daskivm.kernels.lottery import Purpose, uniform

_MOST_ROWS = 100_000
_MOST_BYTES = 96 * MIB


@dataclass(frozen=True)
class Sampler:
    """The kernel that keeps each row with probability `rate`. `stack` joins what it returns."""

    rate: float
    seed: int

    @classmethod
    def bounded(cls, n_rows: float, width: int, seed: int) -> "Sampler":
        return cls(min(capacity(width) / max(n_rows, 1), 1.0), seed)

    def __call__(self, block: Block) -> list[Block]:
        if self.rate < 1:
            block = block.where(uniform(block.rows, self.seed, Purpose.SAMPLE) < self.rate)
        return [block]


def capacity(width: int) -> int:
    """The rows in a sample of this many columns."""
    return min(_MOST_ROWS, _MOST_BYTES // (8 * max(width, 1)))


def draw_sample(
    passes: Passes,
    seed: int,
    columns: np.ndarray | None = None,
    most: int | None = None,
    *,
    settles: bool = False,
) -> Block:
    """One pass. If so many rows are dropped that the sample falls far short, a second one."""
    most = most or capacity(passes.n_columns if columns is None else len(columns))
    while True:
        sampler = Sampler(min(most / max(passes.n_rows, 1), 1.0), seed)
        blocks = passes.reduce("sample rows", Job(sampler, columns), settles=settles)
        if blocks is None:
            raise InputError(f"{passes.table.target} has no finite values (0 samples).")
        if sampler.rate == 1 or sampler.rate * passes.n_rows >= most / 2:
            return stack(blocks)
