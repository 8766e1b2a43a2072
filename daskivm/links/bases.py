"""Penalised bases for a link: cubic splines of one index, and radial functions of several."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from daskivm.kernels.batch import OUTLINE_ROWS
from daskivm.kernels.robust import TIE_DECIMALS
from daskivm.links.table import locate

# The first three are part of the model format.
_DEGREE = 3
_NODES_A_KNOT = 16  # a line between nodes then misses a cubic piece by about a thousandth of its height
_FEWEST_NODES = 512
TREND_MARGIN = 0.1  # of the sample's range: the mean runs on this far past it, and is then held flat
_LEAST_RANGE = 1e-6  # a constant index still needs distinct knots
_EVEN_SHARE = 0.1  # this much of the spacing is always even, which keeps knots apart where the index has ties
_EDGE_SLACK = 1e-6  # in nodes: rounding must not push the sample's own ends off the table

_MOST_CENTRES = (0, 0, 70, 130, 180, 220)  # by the number of indices; a step costs their square a row
_FEWEST_CENTRES = 3
_ROWS_A_CENTRE = 40  # a variance from fewer rows is too rough to be worth a bump
_BULK = 0.98  # farthest-point placing would otherwise spend the centres on outliers
_WIDE_BUMPS_AN_INDEX = 4
_WIDTH_OVER_GAP = (1.1, 1.5)  # narrow and wide bumps; neighbours must overlap to give a smooth sum
_LEAST_GAP = 0.1  # standard deviations; a discrete index runs out of distinct points
_BOX_SLACK = 1e-9
_LEAST_EXPONENT = -100  # products of denormals are very slow


def spread_knots(values: np.ndarray, count: int) -> np.ndarray:
    """Knots from the least value to the greatest. Half follow the data, and half lie evenly."""
    ordered = np.sort(values)
    low, high = ordered[0], max(ordered[-1], ordered[0] + _LEAST_RANGE)
    progress = (np.linspace(0, 1, len(ordered)) + (ordered - low) / (high - low)) / 2
    steps = np.linspace(0, 1, count)
    even = low + steps * (high - low)
    knots = (1 - _EVEN_SHARE) * np.interp(steps, progress, ordered) + _EVEN_SHARE * even
    knots[[0, -1]] = low, high
    return knots


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Cubic B-splines on `knots`, tabulated and held flat beyond the ends.

    Through the table, a row touches two nodes whatever the number of splines.
    """

    knots: np.ndarray

    @classmethod
    def over(cls, index: np.ndarray, count: int, margin: float) -> "SplineBasis":
        """`margin`, a share of the range, extends the trend past the ends.

        An interval with no rows joins the next. With more knots than rows, a sparse tail would swing.
        """
        knots = spread_knots(index[:, 0], count)
        rows = np.histogram(index, knots)[0]
        knots = knots[np.r_[True, rows[:-1] > 0, True]]
        knots[[0, -1]] += margin * (knots[-1] - knots[0]) * np.array([-1, 1])
        return cls(knots)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        """Workers rebuild the table, which is far larger than the knots."""
        return SplineBasis, (self.knots,)

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.pad(self.knots, _DEGREE, mode="edge")

    @cached_property
    def table(self) -> np.ndarray:
        nodes = np.linspace(
            self.knots[0], self.knots[-1], max(_NODES_A_KNOT * len(self.knots), _FEWEST_NODES)
        )
        return BSpline.design_matrix(nodes, self._padded, _DEGREE).toarray()

    @cached_property
    def roughness(self) -> np.ndarray:
        """The P-spline penalty: |R theta|^2 sums the squared changes of slope, so a line costs nothing."""
        greville = np.convolve(self._padded[1:-1], np.ones(_DEGREE) / _DEGREE, mode="valid")
        slopes = np.diff(np.eye(len(greville)), axis=0) / np.diff(greville)[:, None]
        return np.diff(slopes, axis=0)

    def at(self, index: np.ndarray) -> "SplineRows":
        return SplineRows(self, index[:, 0])


class SplineRows:
    """The basis at some values of the index, as the matrix M that is never formed."""

    def __init__(self, basis: SplineBasis, index: np.ndarray) -> None:
        self._table, self._size = basis.table, len(basis.table)
        self._step = (basis.knots[-1] - basis.knots[0]) / (self._size - 1)
        self._position = (index - basis.knots[0]) / self._step
        self._node, self._fraction = locate(self._position, self._size)

    def value(self, coefficients: np.ndarray) -> np.ndarray:
        heights = self._table @ coefficients
        return heights.take(self._node) + self._fraction * np.diff(heights).take(self._node)

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        slope = (np.diff(self._table @ coefficients) / self._step).take(self._node)
        slope[(self._position < -_EDGE_SLACK) | (self._position > self._size - 1 + _EDGE_SLACK)] = 0.0
        return slope[:, None]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """M' diag(weights) M."""
        right = weights * self._fraction
        both = right * (1 - self._fraction)
        beside = np.bincount(self._node, both, self._size - 1)
        on = np.bincount(self._node, weights - right - both, self._size)
        on[1:] += np.bincount(self._node, right - both, self._size - 1)
        half = on[:, None] / 2 * self._table
        half[:-1] += beside[:, None] * self._table[1:]
        product = self._table.T @ half
        return product + product.T

    def cross(self, values: np.ndarray | sparse.csr_array) -> np.ndarray:
        """M' values."""
        return self._table.T @ (self._binning @ values)

    @cached_property
    def _binning(self) -> sparse.csc_array:
        n = len(self._node)
        shares, nodes = np.empty(2 * n), np.empty(2 * n, dtype=np.int32)
        shares[::2], shares[1::2] = 1 - self._fraction, self._fraction
        nodes[::2], nodes[1::2] = self._node, self._node + 1
        return sparse.csc_array((shares, nodes, np.arange(0, 2 * n + 1, 2, dtype=np.int32)), (self._size, n))


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """A constant, a plane, and Gaussian bumps at `centres`; flat outside the box from `low` to `high`."""

    centres: np.ndarray
    widths: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def constant(cls) -> "RadialBasis":
        return cls(np.empty((0, 0)), np.empty(0), np.empty(0), np.empty(0))

    @classmethod
    def over(cls, index: np.ndarray) -> "RadialBasis":
        """Centres by farthest-point traversal of a whitened index, (n, v), and wide ones for the trend."""
        n, v = index.shape
        some = index[:: max(n // OUTLINE_ROWS, 1)]
        radii = np.sum(some**2, axis=1)
        some = some[radii <= np.quantile(radii, _BULK)]
        count = int(np.clip(n // _ROWS_A_CENTRE, _FEWEST_CENTRES, _MOST_CENTRES[v]))
        chosen, gaps = [int(np.sum(some**2, axis=1).argmin())], []
        distances = np.full(len(some), np.inf)
        for _ in range(count):
            distances = np.minimum(distances, np.sum((some - some[chosen[-1]]) ** 2, axis=1))
            chosen.append(int(distances.round(TIE_DECIMALS).argmax()))
            gaps.append(max(np.sqrt(distances.max()), _LEAST_GAP))
        wide = min(_WIDE_BUMPS_AN_INDEX * v, count)
        centres = some[chosen[:count] + chosen[:wide]]
        widths = np.repeat(np.multiply(_WIDTH_OVER_GAP, [gaps[-1], gaps[wide - 1]]), [count, wide])
        return cls(centres, widths, index.min(axis=0), index.max(axis=0))

    @property
    def roughness(self) -> np.ndarray:
        """A ridge on the bumps, lighter on the wide ones."""
        sizes = (self.widths.min(initial=np.inf) / self.widths) ** 2
        return np.hstack([np.zeros((len(sizes), 1 + len(self.low))), np.diag(sizes)])

    def at(self, index: np.ndarray) -> "RadialRows":
        return RadialRows(self, index)


class RadialRows:
    """The basis at some values of the indices, as a dense matrix M."""

    def __init__(self, basis: RadialBasis, index: np.ndarray) -> None:
        self._basis = basis
        self._index = np.clip(index, basis.low, basis.high)
        self._inside = np.abs(self._index - index) < _BOX_SLACK
        v, centres = index.shape[1], basis.centres
        features = np.column_stack([self._index, np.sum(self._index**2, axis=1), np.ones(len(index))])
        exponents = np.column_stack([centres, np.full(len(centres), -1 / 2), -np.sum(centres**2, axis=1) / 2])
        transposed = np.empty((1 + v + len(centres), len(index)))
        transposed[0], transposed[1 : 1 + v] = 1.0, self._index.T
        bumps = np.matmul(exponents / basis.widths[:, None] ** 2, features.T, out=transposed[1 + v :])
        np.exp(np.maximum(bumps, _LEAST_EXPONENT, out=bumps), out=bumps)
        self._matrix = transposed.T

    def value(self, coefficients: np.ndarray) -> np.ndarray:
        return self._matrix @ coefficients

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        v = self._index.shape[1]
        pull = coefficients[1 + v :] / self._basis.widths**2
        sums = self._matrix[:, 1 + v :] @ np.column_stack([pull[:, None] * self._basis.centres, pull])
        return (coefficients[1 : 1 + v] + sums[:, :v] - sums[:, v:] * self._index) * self._inside

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """M' diag(weights) M."""
        if np.ptp(weights) == 0:
            return weights[0] * (self._matrix.T @ self._matrix)
        scaled = self._matrix * np.sqrt(weights)[:, None]
        return scaled.T @ scaled

    def cross(self, values: np.ndarray | sparse.csr_array) -> np.ndarray:
        """M' values."""
        return self._matrix.T @ values


Basis = SplineBasis | RadialBasis
MOST_INDICES = len(_MOST_CENTRES) - 1
