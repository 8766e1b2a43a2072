"""A regression's design as a list of blocks, each with its own ridge: numbers, splines, or levels."""

from collections.abc import Iterator, Sequence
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
    """A design matrix. Its coefficients are of the columns, the small categories, and the large ones."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        numbers = {k: block for k, block in enumerate(blocks) if isinstance(block, Columns)}
        levels = {k: block for k, block in enumerate(blocks) if isinstance(block, Levels)}
        by_size = sorted(levels, key=lambda k: levels[k].size)
        reached = np.cumsum([0, *(levels[k].size for k in by_size)])
        room = min(_MOST_DENSE_LEVELS, _MOST_CROSS_ENTRIES / (reached[-1] + 1))
        count = np.count_nonzero(reached[1:] <= room)
        small, large = by_size[:count], by_size[count:][::-1]
        order = [*numbers, *small, *large]
        owners = np.repeat(order, [blocks[k].size for k in order])
        self.penalty = Penalty(owners, np.array([block.charge for block in blocks]))
        matrices = [block.values for block in numbers.values()]
        self._columns = matrices[0] if len(matrices) == 1 else np.vstack(matrices)  # a lone one may be vast
        self._indicators = _indicators([levels[k] for k in small + large]) if levels else None
        self._small, self._leading = reached[count], levels[large[0]].size if large else 0

    def value(self, coefficients: np.ndarray) -> np.ndarray:
        width = len(self._columns)
        values = coefficients[..., :width] @ self._columns
        return values if self._indicators is None else values + self._indicators @ coefficients[width:]

    def cross(self, values: np.ndarray | sparse.csr_array) -> np.ndarray:
        sums = self._columns @ values
        return sums if self._indicators is None else np.append(sums, self._indicators.T @ values)

    def gram(self, weights: np.ndarray) -> Gram:
        """D' diag(weights) D. Rows of no weight cost nothing."""
        used, levels, width = np.flatnonzero(weights), self._indicators, len(self._columns)
        dense, cross = np.zeros((width, width)), np.zeros((len(self.penalty.block) - width, width))
        for part in batches(len(used)):
            rows = part if len(used) == len(weights) else used[part]
            root = np.sqrt(weights[rows])
            scaled = self._columns[:, rows] * root
            dense += scaled @ scaled.T
            if levels is not None:
                cross += levels[rows].T @ (scaled * root).T
        if levels is None:
            return dense
        among, small = sparse.csr_array(levels[used].T * weights[used] @ levels[used]), self._small
        cross = np.hstack([cross, among[:, :small].toarray()])
        dense = np.vstack([np.hstack([dense, cross[:small, :width].T]), cross[:small]])
        if not self._leading:
            return dense
        return LevelGram(dense, cross[small:], among[small:, small:], self._leading)


def _indicators(blocks: list[Levels]) -> sparse.csr_array:
    """The blocks' columns side by side, shape (n, all their levels)."""
    n, firsts = len(blocks[0].code), np.cumsum([0, *(block.size for block in blocks)])
    places = np.column_stack([block.code for block in blocks]) + firsts[:-1]
    entries = np.column_stack([np.broadcast_to(block.times, n) for block in blocks])
    starts = np.arange(n + 1) * len(blocks)
    return sparse.csr_array((entries.ravel(), places.ravel(), starts), (n, firsts[-1]))


def plain_regression(
    loss: Objective,
    columns: np.ndarray,
    coefficients: np.ndarray,
    offset: np.ndarray | float = 0.0,
    ridge: np.ndarray | float = 0.0,
) -> Regression:
    """The regression on a few columns, shape (p, n), from these coefficients and under a given ridge."""
    design, start = Design([Columns(columns, FREE)]), offset + coefficients @ columns
    strengths = ridge + np.zeros(len(columns))
    return regress(loss, design, design.penalty, start, coefficients=coefficients, strengths=strengths)


def without_folds(
    design: Design, gram: Gram, weight: np.ndarray, response: np.ndarray, fold: np.ndarray
) -> Iterator[tuple[Gram, np.ndarray]]:
    """D' diag(weight) D and D' response, over the rows outside each fold. `gram` is that of all the rows."""
    for number in range(fold.max() + 1):
        own: Any = design.gram(weight * (fold == number))
        yield gram - own, design.cross(response * (fold != number))


def sandwich_variance(
    fit: Regression, columns: np.ndarray, sampling: Sampling, contrast: np.ndarray
) -> float:
    """The variance of contrast @ coefficients: by row (HC1), or by cluster if that is larger."""
    influence, score = (fit.solution.inverse @ contrast) @ columns, fit.derivatives.score
    variance, (p, n) = np.sum((score * influence) ** 2), columns.shape
    if clusters := sampling.sums(score, influence[:, None]):
        variance = max(variance, clusters.variances(z=Z_90)[0])
    return float(variance * n / max(n - p, 1))
