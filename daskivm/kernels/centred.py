"""Products with a wide block of centred columns, by tiles. A narrow type is widened only inside the cache."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import sparse

from daskivm.kernels.batch import surely_finite

_TILE_BYTES = 2**19  # stays in the second-level cache
_TILE_RUN = 2**10  # entries that lie side by side in x; shorter runs are slow to fetch from memory
_FEW_VECTORS = 5  # BLAS copies a tile to multiply it by a matrix, which costs as much as some eight vectors


def times_tile(factors: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """factors @ tile, in the way that is quickest for BLAS."""
    if len(factors) <= _FEW_VECTORS:
        return (factors[:, None] @ tile)[:, 0]
    return (tile.T @ factors.T).T


class Centred:
    """C = x - centre, shape (n, d), with zero in a gap. A sparse x stays sparse."""

    def __init__(
        self, x: np.ndarray | sparse.csr_array, centre: np.ndarray, dtype: type[np.floating] = np.float64
    ) -> None:
        self._x, self._centre, self._dtype = x, centre, dtype
        self.has_gaps = not surely_finite(x)

    def times(self, linear: np.ndarray, quadratic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """C @ linear and C^2 @ quadratic, for shapes (d, a) and (d, b)."""
        if isinstance(self._x, sparse.csr_array):
            first, second = self._sparse_parts()
            squares = self._squared(self._centre.copy())
            return first @ linear - self._centre @ linear, second @ quadratic + squares @ quadratic
        linear, quadratic = (np.ascontiguousarray(factors.T, self._dtype) for factors in (linear, quadratic))
        first, second = (np.zeros((len(factors), len(self._x))) for factors in (linear, quadratic))
        for rows, columns, tile in self.tiles():
            first[:, rows] += times_tile(linear[:, columns], tile.T)
            second[:, rows] += times_tile(quadratic[:, columns], self._squared(tile).T)
        return first.T, second.T

    def against(self, linear: np.ndarray, quadratic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """linear @ C and quadratic @ C^2, for shapes (a, n) and (b, n)."""
        if isinstance(self._x, sparse.csr_array):
            first, second = self._sparse_parts()
            return (
                linear @ first - np.outer(linear.sum(axis=1), self._centre),
                quadratic @ second + np.outer(quadratic.sum(axis=1), self._squared(self._centre.copy())),
            )
        linear, quadratic = (np.ascontiguousarray(factors, self._dtype) for factors in (linear, quadratic))
        first, second = (np.zeros((len(factors), len(self._centre))) for factors in (linear, quadratic))
        for rows, columns, tile in self.tiles():
            first[:, columns] += times_tile(linear[:, rows], tile)
            second[:, columns] += times_tile(quadratic[:, rows], self._squared(tile))
        return first, second

    def tiles(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Each tile of a dense x: its rows, its columns, and a copy of C there."""
        assert not isinstance(self._x, sparse.csr_array)
        (n, d), centre = self._x.shape, self._centre.astype(self._dtype)
        by_column = self._x.strides[0] < self._x.strides[1]
        entries = _TILE_BYTES // centre.itemsize
        height = min(n, _TILE_RUN if by_column else entries // min(d, _TILE_RUN))
        height = -(-n // (n // height))  # leaves no short tile at the end
        width = entries // height
        for top, left in product(range(0, n, height), range(0, d, width)):
            rows, columns = slice(top, top + height), slice(left, left + width)
            tile = self._x[rows, columns].astype(self._dtype)
            tile -= centre[columns]
            if self.has_gaps:
                tile[~np.isfinite(tile)] = 0
            yield rows, columns, tile

    @np.errstate(over="ignore")
    def _squared(self, values: np.ndarray) -> np.ndarray:
        """Squares in place, and stays finite, so that a weight of zero silences even an absurd value."""
        np.square(values, out=values)
        if self._x.dtype.kind == "f":
            np.minimum(values, np.finfo(values.dtype).max / _TILE_BYTES**2, out=values)
        return values

    def _sparse_parts(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """x, and C^2 - centre^2. Both are zero wherever x is."""
        x = self._x
        assert isinstance(x, sparse.csr_array)
        centre = self._centre[x.indices]
        values = np.where(np.isfinite(x.data), x.data, centre)
        return (
            sparse.csr_array((values, x.indices, x.indptr), x.shape),
            sparse.csr_array(
                (self._squared(values - centre) - self._squared(centre), x.indices, x.indptr), x.shape
            ),
        )
