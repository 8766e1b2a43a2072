"""A regression's design as a list of blocks, each with its own ridge: numbers, splines, or levels."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskivm.kernels.batch import batches
from daskivm.kernels.clusters import Sampling
from daskivm.kernels.robust import Z_90
from daskivm.solvers.normal_equations import Gram, LevelGram
from daskivm.solvers.penalties import FREE, RANDOM, SPARSE, Penalty
from daskivm.solvers.regression import Objective, Regression, regress

# Small categories are solved with the numbers. That costs their levels' cube, and those times all levels.
_MOST_DENSE_LEVELS, _MOST_CROSS_ENTRIES = 400, 2**19


class Columns(NamedTuple):
    values: np.ndarray  # (k, n)
    charge: float = SPARSE

    @property
    def size(self) -> int:
        return len(self.values)


class Levels(NamedTuple):
    """A column for each of `size` levels, which holds `times` in that level's rows and zero in the others."""

    code: np.ndarray  # (n,)
    size: int
    times: np.ndarray | float = 1.0
    charge: float = RANDOM


Block = Columns | Levels


class Design:
    """Its coefficients are those of the columns, then of the small categories, then of the large ones."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        numbers = [k for k, block in enumerate(blocks) if isinstance(block, Columns)]
        levels = sorted(set(range(len(blocks))) - set(numbers), key=lambda k: blocks[k].size)
        reached = np.cumsum([0, *(blocks[k].size for k in levels)])
        small = np.count_nonzero(
            reached[1:] <= min(_MOST_DENSE_LEVELS, _MOST_CROSS_ENTRIES / (reached[-1] + 1))
        )
        order = [*numbers, *levels[:small], *levels[small:][::-1]]
        sizes = [blocks[k].size for k in order]
        self.penalty = Penalty(np.repeat(order, sizes), np.array([block.charge for block in blocks]))
        self._columns = [block.values for block in blocks if isinstance(block, Columns)]
        self._width, self._small = sum(sizes[: len(numbers)]), reached[small]
        self._leading = blocks[levels[-1]].size if small < len(levels) else 0
        self._indicators = _indicators([block for k in order if isinstance(block := blocks[k], Levels)])

    def value(self, coefficients: np.ndarray) -> np.ndarray:
        *thetas, of_levels = np.split(coefficients, np.cumsum(list(map(len, self._columns))), axis=-1)
        values = reduce(iadd, map(np.matmul, thetas, self._columns))
        return values if self._indicators is None else values + self._indicators @ of_levels

    def cross(self, values: np.ndarray | sparse.csr_array) -> np.ndarray:
        parts = [columns @ values for columns in self._columns]
        return np.concatenate(parts if self._indicators is None else [*parts, self._indicators.T @ values])

    def gram(self, weights: np.ndarray) -> Gram:
        """Rows of no weight cost nothing."""
        used, levels = np.flatnonzero(weights), self._indicators
        dense = np.zeros((self._width, self._width))
        cross = np.zeros((0 if levels is None else levels.shape[1], self._width))
        for part in batches(len(used)):
            rows = part if len(used) == len(weights) else used[part]
            scaled, root = np.vstack([columns[:, rows] for columns in self._columns]), np.sqrt(weights[rows])
            scaled *= root
            dense += scaled @ scaled.T
            if levels is not None:
                cross += levels[rows].T @ (scaled * root).T
        if levels is None:
            return dense
        among, small = sparse.csr_array(levels[used].T * weights[used] @ levels[used]), self._small
        cross = np.hstack([cross, among[:, :small].toarray()])
        dense = np.vstack([np.hstack([dense, cross[:small, : self._width].T]), cross[:small]])
        return (
            LevelGram(dense, cross[small:], among[small:, small:], self._leading) if self._leading else dense
        )


def _indicators(blocks: list[Levels]) -> sparse.csr_array | None:
    """Shape (n, all their levels)."""
    if not blocks:
        return None
    n, firsts = len(blocks[0].code), np.cumsum([0, *(block.size for block in blocks)])
    places = np.column_stack([block.code for block in blocks]) + firsts[:-1]
    entries = np.column_stack([np.broadcast_to(block.times, n) for block in blocks])
    return sparse.csr_array(
        (entries.ravel(), places.ravel(), np.arange(n + 1) * len(blocks)), (n, firsts[-1])
    )


def plain_regression(
    loss: Objective,
    columns: np.ndarray,
    coefficients: np.ndarray,
    offset: np.ndarray | float = 0.0,
    ridge: np.ndarray | float = 0.0,
) -> Regression:
    """On a few columns, shape (p, n), from these coefficients, and under a given ridge."""
    design, start = Design([Columns(columns, FREE)]), offset + coefficients @ columns
    strengths = ridge + np.zeros(len(columns))
    return regress(loss, design, design.penalty, start, coefficients=coefficients, strengths=strengths)


def without_folds(design: Design, fit: Regression, fold: np.ndarray) -> Iterator[tuple[Gram, np.ndarray]]:
    """The Gram matrix and the moment of one more step of the `fit`, from the rows outside each fold."""
    score, weight, _ = fit.derivatives
    response = weight * fit.values + score
    for number in range(fold.max() + 1):
        own: Any = design.gram(weight * (fold == number))
        yield fit.gram - own, design.cross(response * (fold != number))


def sandwich_variance(
    fit: Regression, columns: np.ndarray, sampling: Sampling, contrast: np.ndarray
) -> float:
    """Of contrast @ coefficients, for a plain regression: by row (HC1), or by cluster if that is larger."""
    influence, score = (fit.solution.inverse @ contrast) @ columns, fit.derivatives.score
    variance, (p, n) = np.sum((score * influence) ** 2), columns.shape
    if clusters := sampling.sums(score, influence[:, None]):
        variance = max(variance, clusters.variances(z=Z_90)[0])
    return float(variance * n / max(n - p, 1))
