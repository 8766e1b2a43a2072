"""A sample of rows, bounded in bytes, and the same however the rows are chunked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskivm.engine.layout import MIB
from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch
from daskivm.kernels.keyed import LevelCounts
from daskivm.kernels.row_hash import Purpose, uniform
from daskivm.kernels.statistic import FLOAT_BYTES, Statistic
from daskivm.model.encoding import keyed

_MOST_ROWS = 100_000  # enough for a link, and for a start that one step on all rows can finish
_MOST_BYTES = 96 * MIB  # the client holds a few copies, and should stay under 1 GB


@dataclass(frozen=True, eq=False)
class Sampler(Statistic[list[Batch]]):
    """Poisson sampling: keeps a row with probability p = min(1, rate * weight), and divides its weight by p.

    Each `run_rows` neighbours share one draw. Without weights, a row that is not zero in a column has at
    least that column's chance in `rates`.
    """

    rate: float
    seed: int
    run_rows: int = 1
    rates: np.ndarray | None = None

    @classmethod
    def bounded(cls, n_rows: float, width: int, seed: int) -> "Sampler":
        return cls(min(capacity(width) / max(n_rows, 1), 1.0), seed)

    def compute(self, batch: Batch) -> list[Batch]:
        if self.rate == 1:
            return [batch]
        draw = uniform(batch.position // self.run_rows, self.seed, Purpose.SAMPLE)
        if batch.weight is None:
            rate = (
                self.rate
                if self.rates is None
                else np.max((batch.x != 0) * self.rates, axis=1, initial=self.rate)
            )
            return [batch.where(draw < rate)]
        kept = replace(batch, weight=np.maximum(batch.weight, 1 / self.rate))
        return [kept.where(draw < self.rate * batch.weight)]


@dataclass(frozen=True, eq=False)
class Drawn:
    """The sampled rows, and the counts of all rows by level, for some of their columns."""

    batches: list[Batch]
    counts: dict[int, LevelCounts]  # by place

    def __add__(self, other: "Drawn") -> "Drawn":
        return Drawn(
            self.batches + other.batches, {k: counts + other.counts[k] for k, counts in self.counts.items()}
        )

    @property
    def batch(self) -> Batch:
        return Batch.concatenate(self.batches)


@dataclass(frozen=True, eq=False)
class _Drawing(Statistic[Drawn]):
    sampler: Sampler
    categories: Sequence[int]

    def compute(self, batch: Batch) -> Drawn:
        return Drawn(
            self.sampler.compute(batch), {k: LevelCounts.of(keyed(batch.x[:, k])) for k in self.categories}
        )


class _Count(Statistic[int]):
    def compute(self, batch: Batch) -> int:
        return len(batch)


def capacity(width: int) -> int:
    """The rows in a sample of this many columns."""
    return min(_MOST_ROWS, _MOST_BYTES // (FLOAT_BYTES * max(width, 1)))


def draw_sample(
    passes: Passes,
    seed: int,
    columns: np.ndarray | None = None,
    most: int | None = None,
    run_rows: int = 1,
    rates: np.ndarray | None = None,
    categories: Sequence[int] = (),
) -> Drawn:
    """Draws rows in one pass; or in two, if so many are dropped that the sample falls far short.

    `categories` are the places, among the `columns`, of those to count by level.
    """
    most = most or capacity(passes.n_columns if columns is None else len(columns))
    n_rows = passes.n_rows
    if passes.table.weight is not None and n_rows > most:  # the draw needs their mean; X is not read for it
        n_rows = min(passes.reduce("total weights", _Count(columns=np.empty(0, dtype=int))), passes.n_rows)
    while True:
        sampler = Sampler(min(most / max(n_rows, 1), 1.0), seed, run_rows, rates)
        drawn = passes.reduce("sample rows", _Drawing(sampler, categories, columns=columns))
        if sampler.rate == 1 or sampler.rate * passes.n_rows >= most / 2:
            return drawn
        n_rows = passes.n_rows
