"""The penalised second-order estimators, exact, for a moment that no worker can hold.

Workers compute the moment a tile at a time and return only what exceeds the penalty. That sparse matrix is
A - Z for a feasible Z, so it bounds the objective, and the problem splits along its connected components.
A further pass fetches the dense block of the components that can matter; the bound then certifies the whole.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from daskivm.engine.columns import spread_notes
from daskivm.engine.passes import Passes
from daskivm.engine.task import Job
from daskivm.errors import InputError
from daskivm.kernels.block import Block, stack
from daskivm.kernels.truncated import cross_sum
from daskivm.solvers import fantope
from daskivm.solvers.admm import relative_gap
from daskivm.solvers.spectrum import top_eigenpairs
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.limits import require_dense_fits, widest_dense
from daskivm.stages.moments import WeightedMoment, moment_job, scores
from daskivm.stages.published.mean_index import require_rows
from daskivm.stages.published.variance_index import VarianceMoment, noise_level

_WIDEST_TILE = 2560
_FIRST_BLOCK = 768
_MOST_ENTRIES = 20_000_000


class TiledMoment:
    """Building it takes one pass, for the rows' weights and the penalty."""

    def __init__(self, passes: Passes, kernel: VarianceMoment, memory: float) -> None:
        if not can_tile(kernel.design, passes.n_columns):  # a design may show this only once it is fitted
            require_dense_fits(passes.n_columns, memory, "Name a design of independent columns")
        self._passes, self._tau = passes, kernel.tau
        self._design: Any = kernel.design
        self._widest = max(widest_dense(memory) // 2, 2)  # leaves room for the rows behind a tile
        found = require_rows(
            passes.reduce("weigh rows", moment_job(partial(_weigh, kernel), 1, passes.n_columns))
        )
        self._weights = spread_notes(stack(found.pop("weights")), (0, passes.length))
        self.sums = found
        self.penalty = noise_level(found, 2)

    def variance_index(self, rank: int) -> np.ndarray:
        excess = self._excess()
        size = min(max(_FIRST_BLOCK, 4 * rank), self._widest)
        while True:
            columns = _leading_columns(excess, rank, max(size, 2 * rank))
            block = self._passes.run("dense block", [self._job(columns)], notes=self._weights)[0][0]
            self._passes.note_pass(columns)
            result, gap = _solve(block / self.sums["rows"], columns, excess, rank, self.penalty)
            if gap <= fantope.TOLERANCE or size >= min(self._widest, self._passes.n_columns):
                break
            size = min(2 * size, self._widest)
        fantope.warn_if_open(gap, fantope.TOLERANCE)
        index = np.zeros((self._passes.n_columns, rank))
        index[columns] = result.components
        return index

    def _job(self, left: np.ndarray, right: np.ndarray | None = None, finish: Any = None) -> Job:
        if right is None:
            kernel: Any = partial(_diagonal_tile, WeightedMoment(self._design.select(left), 2, self._tau))
        else:
            kernel = partial(
                _cross_tile, self._design.select(left), self._design.select(right), len(left), self._tau
            )
        columns = left if right is None else np.concatenate([left, right])
        return Job(kernel, columns, 8 * len(left) ** 2, max(len(left) // 2, 512), finish)

    def _excess(self) -> sparse.csr_array:
        """The moment's diagonal, and its soft threshold elsewhere."""
        d = self._passes.n_columns
        width = min(_WIDEST_TILE, self._widest)
        stripes = np.array_split(np.arange(d), -(-d // width))
        pairs = list(combinations_with_replacement(stripes, 2))
        # A few tiles at a time: one graph of them all would keep every chunk of a Dask array in memory.
        batch = 4 * self._passes.executor.threads()
        entries: list[np.ndarray] = []
        for start in range(0, len(pairs), batch):
            jobs = []
            for left, right in pairs[start : start + batch]:
                finish = partial(_entries, left[0], right[0], self.sums["rows"], self.penalty)
                jobs.append(self._job(left, None if right is left else right, finish))
            title = f"moment tiles {start // batch + 1} of {-(-len(pairs) // batch)}"
            entries += self._passes.run(title, jobs, notes=self._weights)[0]
            for job in jobs:
                self._passes.note_pass(job.columns)
            if sum(found.shape[1] for found in entries) > _MOST_ENTRIES:
                raise InputError(
                    f"Over {_MOST_ENTRIES:,} entries of the moment exceed its noise level. "
                    "The design is probably wrong for these columns; use IndexVolatilityRegressor."
                )
        i, j, values = np.hstack(entries)
        upper = sparse.csr_array((values, (i.astype(int), j.astype(int))), (d, d))
        return (upper + sparse.triu(upper, 1).T).tocsr()


def can_tile(design: Any, d: int) -> bool:
    return hasattr(design, "select") and np.ndim(design.score_derivative(np.ones((2, d)))) < 3


def _weigh(kernel: VarianceMoment, block: Block) -> dict[str, Any] | None:
    weighed = kernel.weigh(block)
    if weighed is None:
        return None
    (_, weights, rows), _, sums = weighed
    return sums | {"weights": [Block(np.empty((len(rows), 0)), weights[:, None], rows)]}


def _diagonal_tile(kernel: WeightedMoment, block: Block) -> np.ndarray:
    return kernel(block._replace(y=block.y[:, 0]))


def _cross_tile(left: Any, right: Any, width: int, tau: float, block: Block) -> np.ndarray:
    return cross_sum(scores(left, block.x[:, :width]), scores(right, block.x[:, width:]), block.y[:, 0], tau)


def _entries(top: int, left: int, n: int, penalty: float, total: np.ndarray) -> np.ndarray:
    """Rows, columns and values of a tile's part of the upper triangle of the excess."""
    kept = (total > penalty * n) | (total < -penalty * n)
    if top == left:
        kept = np.triu(kept) | np.eye(len(kept), dtype=bool)
    i, j = np.nonzero(kept)
    values = soft_threshold(total[i, j] / n, penalty * (top + i != left + j))
    return np.vstack([top + i, left + j, values])


def _leading_columns(excess: sparse.csr_array, rank: int, size: int) -> np.ndarray:
    """Whole components in order of their reach to either end of the spectrum, up to `size` columns."""
    _, component = connected_components(excess, directed=False)
    orders = []
    for sign in (1, -1):
        signed = sign * excess
        # Gershgorin's bound on each component's top eigenvalue.
        reach = signed.diagonal() + abs(signed).sum(axis=1) - np.abs(signed.diagonal())
        best = np.full(component.max() + 1, -np.inf)
        np.maximum.at(best, component, reach)
        loading = np.sum(top_eigenpairs(signed, rank)[1] ** 2, axis=1)
        orders.append(np.lexsort((-reach, -loading.round(12), component, -best[component])))
    interleaved = np.column_stack(orders).ravel()
    return np.sort(interleaved[np.sort(np.unique(interleaved, return_index=True)[1])[:size]])


def _solve(
    block: np.ndarray, columns: np.ndarray, excess: sparse.csr_array, rank: int, penalty: float
) -> tuple[fantope.FantopeResult, float]:
    """The better sign's solution on the block, and its gap against both signs of the whole moment."""
    d = excess.shape[0]
    spread = sparse.csr_array((np.ones(len(columns)), (columns, np.arange(len(columns)))), (d, len(columns)))
    results, bounds = [], []
    for sign, result, slack in fantope.solve_both_signs(block, rank, penalty):
        whole = sign * excess - penalty * sparse.eye_array(d, format="csr")
        whole += spread @ (sparse.csr_array(slack) - whole[np.ix_(columns, columns)]) @ spread.T
        results.append(result)
        bounds.append(top_eigenpairs(whole, rank)[0].sum())
    best = max(results, key=lambda result: result.objective)
    scale = np.abs(block).max() or 1.0
    return best, relative_gap(best.objective / scale, max(bounds) / scale)
