"""Many more rows than the sample's, in few columns and single precision, for trees to learn from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from daskivm.engine.executor import Executor, Graph, Plan
from daskivm.kernels.batch import Batch
from daskivm.kernels.row_hash import FOLDS, Purpose, uniform
from daskivm.model.scaling import Scaling, standardise

T = TypeVar("T")

MEMORY_SHARE = 0.5  # of a worker's; Dask starts to spill at 0.6, and pauses at 0.8
# A row's copies on the worker that trains, and then LightGBM's bins, scores and indices for each forest.
_BYTES_A_ROW, _BYTES_A_COLUMN = 50, 6
_FOREST_BYTES_A_ROW, _FOREST_BYTES_A_COLUMN = 50, 3
_GROWTH = 5  # from one size to the next; the smaller ones then add a quarter to the time of the last
# Samples' worth of rows that ride on a pass in case they pay. More must be worth a pass of their own.
_ON_TRUST = 30
_PIECE_ROWS = 2**17


@dataclass(frozen=True, eq=False)
class Packing:
    """Keeps a `rate` of the rows: y and the features at `places`, standardised, with a level as its code."""

    scaling: Scaling  # of those
    places: np.ndarray
    y_centre: float
    y_scale: float
    rate: float
    seed: int

    def keeps(self, batch: Batch) -> np.ndarray:
        """Whether each row is kept. A larger rate keeps the same rows, and more."""
        return uniform(batch.position, self.seed, Purpose.TREE_SAMPLE) < self.rate

    def __call__(self, batch: Batch, features: np.ndarray) -> list[Batch]:
        kept = np.flatnonzero(self.keeps(batch))
        x = features[np.ix_(kept, self.places)]
        coded = np.append(self.scaling.factor_places, self.scaling.widening_places)
        z = self.scaling(x).astype(np.float32)
        z[:, coded] = x[:, coded]
        some = batch.with_columns(slice(0)).take(kept)
        y = standardise(some.y, self.y_centre, self.y_scale)
        return [replace(some, x=z, y=y.astype(np.float32))]


def affordable_rows(executor: Executor, width: int, *, lone: bool) -> float:
    """How many rows fit in a worker's memory. Each of several forests holds a copy of the other folds."""
    a_forest = _FOREST_BYTES_A_ROW + _FOREST_BYTES_A_COLUMN * width
    a_row = _BYTES_A_ROW + _BYTES_A_COLUMN * width + a_forest * (1 if lone else FOLDS - 1)
    # A resumed fit must choose the same rows, on any cluster.
    memory = executor.remember("memory", lambda: min(worker.memory for worker in executor.capacities()))
    return MEMORY_SHARE * memory / a_row


def rates_to_try(sample_share: float, most: float) -> tuple[list[float], float]:
    """Rising shares of the table, from just under the sample's to the `most`; and the one to draw first."""
    rates = [first := min(most, _ON_TRUST * sample_share)]
    while rates[0] >= sample_share or len(rates) < 2:
        rates.insert(0, rates[0] / _GROWTH)
    while most >= 2 * rates[-1]:
        rates.append(min(most, _GROWTH * rates[-1]))
    return rates, first


class TreeSample:
    """The rows that a `packing` kept. `gather` makes another pass, if a larger one of `rates` is wanted.

    With rows to spare, a `lone` forest learns from all but the sample's, and the sample judges it.
    """

    def __init__(
        self,
        executor: Executor,
        packing: Packing,
        rates: list[float],
        gather: Callable[[Packing], list[Batch]],
        *,
        lone: bool,
    ) -> None:
        self.packing, self.rates, self.lone = packing, rates, lone
        self._executor, self._gather, self._pieces = executor, gather, list[Batch]()

    def fill(self, batches: list[Batch]) -> None:
        """Keeps the batches in pieces worth a task. The list is emptied, so that no row is held twice."""
        pieces = np.cumsum(list(map(len, batches))) // _PIECE_ROWS
        self._pieces = [Batch.concatenate([batches.pop(0) for _ in same]) for _, same in groupby(pieces)]

    def run(self, title: str, rate: float, prepare: Callable[[Batch], Any], train: Callable[..., T]) -> T:
        """train([prepare(rows), ...], threads=...) on one worker, for a `rate` of the table's rows."""
        packing, executor = replace(self.packing, rate=rate), self._executor
        if rate > self.packing.rate:
            self.fill(self._gather(packing))
            self.packing = packing
        label, threads = title.replace(" ", "-"), min(worker.threads for worker in executor.capacities())

        def plan() -> Plan:
            token = uuid4().hex
            graph: Graph = {f"kernel-{token}": executor.share(prepare)}
            for i, piece in enumerate(self._pieces):
                graph[f"tree-rows-{token}", i] = executor.share(piece.where(packing.keeps(piece)))
                graph[f"prepare-{token}", i] = (_call, f"kernel-{token}", (f"tree-rows-{token}", i))
            prepared = [(f"prepare-{token}", i) for i in range(len(self._pieces))]
            graph[f"trainer-{token}"] = executor.share(partial(train, threads=threads))
            graph[f"{label}-{token}"] = (_call, f"trainer-{token}", prepared)
            return Plan(graph, [f"{label}-{token}"], [])

        return executor.remember((title, packing, prepare, train), lambda: executor.run(title, plan)[0])


def _call(function: Callable[[Any], T], argument: Any) -> T:
    return function(argument)
