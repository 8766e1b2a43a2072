"""For every column, the z-values of its linear and quadratic link to some row weights: O(d) a row."""

from dataclasses import dataclass
from math import comb

import numpy as np

from daskivm.kernels.block import Block

_CACHED_ENTRIES = 2**15


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """Power sums about `centre`. They merge exactly, so a column's offset costs no digits."""

    centre: np.ndarray  # (d,)
    powers: np.ndarray  # (5, d): the sums of (x - centre)^p
    weighted: np.ndarray  # (3, q, d): the sums of w (x - centre)^p
    weight_squares: np.ndarray  # (q,)

    @np.errstate(over="ignore", invalid="ignore")
    def _about(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = np.cumprod([np.ones_like(centre), *[self.centre - centre] * 4], axis=0)
        powers, weighted = (
            np.array(
                [sum(comb(p, k) * shift[p - k] * sums[k] for k in range(p + 1)) for p in range(len(sums))]
            )
            for sums in (self.powers, self.weighted)
        )
        return powers, weighted

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        powers, weighted = other._about(self.centre)
        squares = self.weight_squares + other.weight_squares
        return ColumnSums(self.centre, self.powers + powers, self.weighted + weighted, squares)

    @np.errstate(all="ignore")
    def z_values(self) -> np.ndarray:
        """Shape (2, q, d): each weight against each column, and against its square."""
        n = self.powers[0]
        powers, weighted = self._about(self.centre + self.powers[1] / n)
        mean_weight = weighted[0] / n
        weight_variance = self.weight_squares[:, None] / n - mean_weight**2
        curvature_noise = (
            powers[4] - (1 - 1e-6) * powers[2] ** 2 / n
        )  # the square of a +-1 column is constant
        linear = weighted[1] / np.sqrt(weight_variance * powers[2])
        quadratic = (weighted[2] - mean_weight * powers[2]) / np.sqrt(weight_variance * curvature_noise)
        varies = powers[2] > n * (1e-14 * self.centre) ** 2
        return np.nan_to_num(np.stack([linear, quadratic]) * varies, posinf=0.0, neginf=0.0)


@np.errstate(over="ignore", invalid="ignore")
def column_sums(block: Block) -> ColumnSums:
    """The block's y holds q weights a row."""
    (n, d), weights = block.x.shape, block.y
    rows = np.vstack([np.ones(n), weights.T])
    centre = block.x[:8].mean(axis=0)
    low, high = np.empty((3, len(rows), d)), np.empty((2, d))
    low[0] = rows.sum(axis=1)[:, None]
    width = min(max(_CACHED_ENTRIES // n, 32), d)
    # Workers hand freed memory straight back to the system, which makes fresh temporaries dear.
    buffers = np.empty((2, n, width))
    for start in range(0, d, width):
        some = slice(start, start + width)
        centred, squares = buffers[:, :, : min(width, d - start)]
        np.subtract(block.x[:, some], centre[some], out=centred)
        np.multiply(centred, centred, out=squares)
        low[1, :, some], low[2, :, some] = rows @ centred, rows @ squares
        high[:, some] = np.einsum("ij,ij->j", squares, centred), np.einsum("ij,ij->j", squares, squares)
    return ColumnSums(centre, np.vstack([low[:, 0], high]), low[:, 1:], np.sum(weights**2, axis=0))
