"""Penalised bases for a link: cubic splines of one index, and radial functions of several."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from daskivm.links.table import locate

_NODES_A_KNOT = 16
_MOST_CENTRES = (0, 0, 70, 130, 180, 220)


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Cubic B-splines on `knots`, tabulated and held flat beyond the ends.

    Through the table, a row touches two nodes whatever the number of splines.
    """

    knots: np.ndarray

    @classmethod
    def over(cls, index: np.ndarray, count: int, margin: float) -> "SplineBasis":
        """Half the knots follow the data and half lie evenly. `margin` extends the trend past the ends."""
        ordered = np.sort(index[:, 0])
        low, high = ordered[0], max(ordered[-1], ordered[0] + 1e-6)
        reached = (np.linspace(0, 1, len(ordered)) + (ordered - low) / (high - low)) / 2
        steps = np.linspace(0, 1, count)
        # The last share of even spacing keeps knots apart where the index has ties.
        knots = 0.9 * np.interp(steps, reached, ordered) + 0.1 * (low + steps * (high - low))
        knots[[0, -1]] = low - margin * (high - low), high + margin * (high - low)
        return cls(knots)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return SplineBasis, (self.knots,)

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.pad(self.knots, 3, mode="edge")

    @cached_property
    def table(self) -> np.ndarray:
        nodes = np.linspace(self.knots[0], self.knots[-1], max(_NODES_A_KNOT * len(self.knots), 512))
        return BSpline.design_matrix(nodes, self._padded, 3).toarray()

    @cached_property
    def roughness(self) -> np.ndarray:
        """R such that |R theta|^2 sums the squared changes of slope, so that a line costs nothing."""
        sites = np.convolve(self._padded[1:-1], np.ones(3) / 3, mode="valid")
        slopes = np.diff(np.eye(len(sites)), axis=0) / np.diff(sites)[:, None]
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
        slope[(self._position < -1e-6) | (self._position > self._size - 1 + 1e-6)] = 0.0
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

    def cross(self, values: np.ndarray) -> np.ndarray:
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
        """Centres spread evenly over the bulk of a whitened index, and a few wide ones for the trend."""
        n, v = index.shape
        some = index[:: max(n // 4000, 1)]
        radii = np.sum(some**2, axis=1)
        some = some[radii <= np.quantile(radii, 0.98)]
        count = int(np.clip(n // 40, 3, _MOST_CENTRES[v]))
        chosen, gaps = [int(np.sum(some**2, axis=1).argmin())], []
        distances = np.full(len(some), np.inf)
        for _ in range(count):
            distances = np.minimum(distances, np.sum((some - some[chosen[-1]]) ** 2, axis=1))
            chosen.append(int(distances.round(9).argmax()))
            gaps.append(max(np.sqrt(distances.max()), 0.1))
        wide = min(4 * v, count)
        centres = some[chosen[:count] + chosen[:wide]]
        widths = np.repeat([1.1 * gaps[-1], 1.5 * gaps[wide - 1]], [count, wide])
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
        self._inside = np.abs(self._index - index) < 1e-9
        v, centres = index.shape[1], basis.centres
        features = np.column_stack([self._index, np.sum(self._index**2, axis=1), np.ones(len(index))])
        exponents = np.column_stack([centres, np.full(len(centres), -0.5), -np.sum(centres**2, axis=1) / 2])
        transposed = np.empty((1 + v + len(centres), len(index)))
        transposed[0], transposed[1 : 1 + v] = 1.0, self._index.T
        bumps = np.matmul(exponents / basis.widths[:, None] ** 2, features.T, out=transposed[1 + v :])
        np.exp(np.maximum(bumps, -100, out=bumps), out=bumps)  # products of denormals are very slow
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

    def cross(self, values: np.ndarray) -> np.ndarray:
        """M' values."""
        return self._matrix.T @ values


Basis = SplineBasis | RadialBasis
MOST_INDICES = len(_MOST_CENTRES) - 1
