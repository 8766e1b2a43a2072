"""The penalised second-order estimators, exact, for a moment that no worker can hold.

Workers compute the moment a tile at a time and return only what exceeds the penalty. That sparse matrix is
A - Z for a feasible Z, so it bounds the objective, and the problem splits along its connected components.
A further pass fetches the dense block of the components that can matter; the bound then certifies the whole.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from daskivm.designs import Design
from daskivm.engine.columns import RowFactors
from daskivm.engine.passes import Passes
from daskivm.errors import InputError
from daskivm.kernels.batch import Batch
from daskivm.kernels.robust import TIE_DECIMALS
from daskivm.kernels.statistic import FLOAT_BYTES, Footprint, Statistic
from daskivm.kernels.truncated import cross_sum
from daskivm.solvers import fantope
from daskivm.solvers.admm import relative_gap
from daskivm.solvers.selection import first_seen
from daskivm.solvers.spectrum import top_eigenpairs
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.limits import require_dense_fits, widest_dense
from daskivm.stages.moments import TruncatedMoment, scores, select_design
from daskivm.stages.published.mean_index import require_rows
from daskivm.stages.published.variance_index import VarianceMoment, noise_level

_WIDEST_TILE = 2560  # 52 MB
_FEWEST_BATCH_ROWS = 512
_TILES_A_THREAD = 4  # in one graph; all of them at once would keep every chunk of a Dask array in memory
_FIRST_BLOCK = 768  # columns; it doubles until the bound certifies the answer
_BLOCK_COLUMNS_A_RANK = 4
_MOST_ENTRIES = 20_000_000  # 0.5 GB at the client


@dataclass(frozen=True, eq=False)
class _Tile(Statistic[np.ndarray]):
    """The moment's sum between the first `width` columns and the others; without `right`, among them."""

    left: Design
    right: Design | None
    width: int
    tau: float

    def compute(self, batch: Batch) -> np.ndarray:
        assert batch.factors is not None
        w = batch.factors[:, 0]
        if self.right is None:
            return TruncatedMoment(self.left, 2, self.tau).of(batch.x, w)
        left = scores(self.left, batch.x[:, : self.width])
        right = scores(self.right, batch.x[:, self.width :])
        return cross_sum(left, right, w, self.tau)

    def footprint(self, width: int) -> Footprint:
        return Footprint(FLOAT_BYTES * self.width**2, max(self.width // 2, _FEWEST_BATCH_ROWS))


@dataclass(frozen=True, eq=False)
class _Excess(Statistic[np.ndarray]):
    """A tile's part of the upper triangle of the excess, as rows, columns and values: shape (3, entries)."""

    tile: _Tile
    corner: tuple[int, int]
    n: int
    penalty: float

    def compute(self, batch: Batch) -> np.ndarray:
        return self.tile.compute(batch)

    def footprint(self, width: int) -> Footprint:
        return self.tile.footprint(width)

    def finish(self, total: np.ndarray) -> np.ndarray:
        top, left = self.corner
        kept = (total > self.penalty * self.n) | (total < -self.penalty * self.n)
        if top == left:
            kept = np.triu(kept) | np.eye(len(kept), dtype=bool)
        i, j = np.nonzero(kept)
        values = soft_threshold(total[i, j] / self.n, self.penalty * (top + i != left + j))
        return np.vstack([top + i, left + j, values])


class TiledMoment:
    """Building it takes one pass, for the rows' weights and the penalty."""

    def __init__(self, passes: Passes, statistic: VarianceMoment, memory: float) -> None:
        if not can_tile(statistic.design, passes.n_columns):  # a design may show this only once it is fitted
            require_dense_fits(passes.n_columns, memory, "Name a design of independent columns")
        self._passes, self._design, self._tau = passes, statistic.design, statistic.tau
        self._widest = max(widest_dense(memory) // 2, 2)  # leaves room for the rows behind a tile
        sums = passes.reduce("weigh rows", replace(statistic, in_tiles=True))
        require_rows(sums.tally.rows)
        self._factors = RowFactors.of(sums.factors, (0, passes.length))
        self.sums, self.penalty = replace(sums, factors=[]), noise_level(sums, 2)

    def variance_index(self, rank: int) -> tuple[np.ndarray, float]:
        """The variance index, and its penalised objective."""
        excess = self._excess()
        size = min(max(_FIRST_BLOCK, _BLOCK_COLUMNS_A_RANK * rank), self._widest)
        while True:
            columns = _leading_columns(excess, rank, max(size, 2 * rank))
            [block] = self._passes.reduce_given("dense block", [self._tile(columns, columns)], self._factors)
            result, gap = _solve(block / self.sums.tally.rows, columns, excess, rank, self.penalty)
            if gap <= fantope.TOLERANCE or size >= min(self._widest, self._passes.n_columns):
                break
            size = min(2 * size, self._widest)
        fantope.warn_if_open(gap, fantope.TOLERANCE)
        index = np.zeros((self._passes.n_columns, rank))
        index[columns] = result.components
        return index, result.objective

    def _tile(self, left: np.ndarray, right: np.ndarray) -> _Tile:
        other = None if right is left else select_design(self._design, right)
        columns = left if right is left else np.concatenate([left, right])
        return _Tile(select_design(self._design, left), other, len(left), self._tau, columns=columns)

    def _excess_in(self, left: np.ndarray, right: np.ndarray) -> _Excess:
        tile = self._tile(left, right)
        return _Excess(tile, (left[0], right[0]), self.sums.tally.rows, self.penalty, columns=tile.columns)

    def _excess(self) -> sparse.csr_array:
        """The moment's diagonal, and its soft threshold elsewhere."""
        d = self._passes.n_columns
        width = min(_WIDEST_TILE, self._widest)
        stripes = np.array_split(np.arange(d), -(-d // width))
        pairs = list(combinations_with_replacement(stripes, 2))
        together = _TILES_A_THREAD * self._passes.executor.threads()
        entries: list[np.ndarray] = []
        for start in range(0, len(pairs), together):
            tiles = [self._excess_in(*pair) for pair in pairs[start : start + together]]
            title = f"moment tiles {start // together + 1} of {-(-len(pairs) // together)}"
            entries += self._passes.reduce_given(title, tiles, self._factors)
            if sum(found.shape[1] for found in entries) > _MOST_ENTRIES:
                raise InputError(
                    f"Over {_MOST_ENTRIES:,} entries of the moment exceed its noise level. "
                    "The design is probably wrong for these columns; use IndexVolatilityRegressor."
                )
        i, j, values = np.hstack(entries)
        upper = sparse.csr_array((values, (i.astype(int), j.astype(int))), (d, d))
        return (upper + sparse.triu(upper, 1).T).tocsr()


def can_tile(design: Design, d: int) -> bool:
    return hasattr(design, "select") and np.ndim(design.score_derivative(np.ones((2, d)))) <= 2


def _leading_columns(excess: sparse.csr_array, rank: int, size: int) -> np.ndarray:
    """Whole components by their Gershgorin bounds at either end of the spectrum, up to `size` columns."""
    _, component = connected_components(excess, directed=False)
    orders = []
    for sign in (1, -1):
        signed = sign * excess
        gershgorin = signed.diagonal() + abs(signed).sum(axis=1) - np.abs(signed.diagonal())
        best = np.full(component.max() + 1, -np.inf)
        np.maximum.at(best, component, gershgorin)
        loading = np.sum(top_eigenpairs(signed, rank)[1] ** 2, axis=1)
        orders.append(np.lexsort((-gershgorin, -loading.round(TIE_DECIMALS), component, -best[component])))
    return np.sort(first_seen(np.column_stack(orders).ravel())[:size])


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
