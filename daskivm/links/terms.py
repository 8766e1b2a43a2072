"""Smooth terms: tensor products of natural cubic splines, in a few columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from daskivm.kernels.batch import batches, evenly
from daskivm.links.bases import spread_knots

BASE = -1  # in place of a column, the value of the first fitted function; -2 is that of the second, and so on
_CENTRING_ROWS = 1024  # enough to centre a basis
# At so many even points, a bend may be this many times its greatest size at the rows.
_GRID, _OVERSHOOT = 33, 3


@dataclass(frozen=True, eq=False)
class Margin:
    """The natural splines of one column that take the `heights` at the `knots`, and are flat beyond."""

    column: int
    knots: np.ndarray  # (K,)
    heights: np.ndarray  # (K, m)

    @classmethod
    def over(cls, column: int, values: np.ndarray, count: int) -> "Margin":
        """Two knots give a line. More give a bend at each inner knot, and a ridge on those is a P-spline's.

        Over the `values` the line has mean 0 and variance 1. The bends are uncorrelated with it, and their
        variances sum to 1. Values in two clumps get only the line: a bend that told a clump's values apart
        would be vast between the two, where a new level lies.
        """
        ordered = np.sort(values)
        distinct = ordered[np.diff(ordered, prepend=-np.inf) > 0]
        knots = distinct if 2 <= len(distinct) <= count else spread_knots(ordered, count)
        line = (knots - values.mean()) / (values.std() if len(distinct) > 1 else 1.0)
        if len(knots) == 2:
            return cls(column, knots, line[:, None])
        heights = np.column_stack([np.ones(len(knots)), line, np.maximum(knots[:, None] - knots[1:-1], 0)])
        some = np.append(ordered[evenly(len(ordered), _CENTRING_ROWS)], knots)
        straight, bent = np.hsplit(cls(column, knots, heights).basis(some).T, [2])
        trend = np.linalg.lstsq(straight, bent)[0]
        size = np.linalg.norm(bent - straight @ trend) / np.sqrt(len(some))
        bends = cls(column, knots, (heights[:, 2:] - heights[:, :2] @ trend) / size)
        seen = np.append(
            ordered[evenly(len(ordered), _CENTRING_ROWS)], distinct[-1] if len(distinct) > count else distinct
        )
        at_rows, between = (
            np.abs(bends.basis(points)).max() for points in (seen, np.linspace(knots[0], knots[-1], _GRID))
        )
        return bends if between < _OVERSHOOT * at_rows else cls.over(column, values, 2)

    def over_places(self, places: np.ndarray) -> "Margin":
        """The same margin, for rows of only those sorted columns."""
        return self if self.column < 0 else replace(self, column=int(np.searchsorted(places, self.column)))

    @cached_property
    def _splines(self) -> CubicSpline:
        return CubicSpline(self.knots, self.heights, bc_type="natural")

    def basis(self, values: np.ndarray) -> np.ndarray:
        """The m splines at n values, shape (m, n)."""
        held = np.clip(values, self.knots[0], self.knots[-1])
        if len(self.knots) == 2:  # a tenth of the time
            slopes = (self.heights[1] - self.heights[0]) / (self.knots[1] - self.knots[0])
            return self.heights[0, :, None] + slopes[:, None] * (held - self.knots[0])
        return np.ascontiguousarray(self._splines(held).T)

    def curve(self, coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
        """coefficients @ basis, as one spline."""
        spline = PPoly.construct_fast(self._splines.c @ coefficients, self._splines.x)
        return spline(np.clip(values, self.knots[0], self.knots[-1]))


# It has a coefficient for each product of one spline from every margin; with none, it is the constant.
Term = Sequence[Margin]


def size(term: Term) -> int:
    return prod(margin.heights.shape[1] for margin in term)


def owners(terms: Sequence[Term]) -> np.ndarray:
    """The place of each coefficient's term."""
    return np.repeat(np.arange(len(terms)), list(map(size, terms)))


def column_of(column: int, z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """A column of z; or of `base`, which holds the values of m fitted functions, shape (n, m)."""
    return z[:, column] if column >= 0 else base[:, BASE - column]


def _factors(terms: Sequence[Term], z: np.ndarray, base: np.ndarray) -> Iterator[list[np.ndarray]]:
    """For each term, the bases of its margins; for the constant, ones."""
    shared: dict[tuple[int, int], np.ndarray] = {}  # by column and count of knots; products often share one
    for term in terms:
        known = shared if len(term) > 1 else {}
        for margin in term:
            if (key := (margin.column, len(margin.knots))) not in known:
                known[key] = margin.basis(column_of(margin.column, z, base))
        yield [known[margin.column, len(margin.knots)] for margin in term] or [np.ones((1, len(z)))]


def term_columns(terms: Sequence[Term], z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """The transposed design matrix, shape (p, n)."""
    owner = owners(terms)
    matrix = np.empty((len(owner), len(z)))
    for number, bases in enumerate(_factors(terms, z, base)):
        matrix[owner == number] = reduce(_row_products, bases)
    return matrix


def evaluate(terms: Sequence[Term], coefficients: np.ndarray, z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """coefficients @ design, summed out a margin at a time so that no product of bases is formed."""
    values, products, of_product = np.zeros(len(z)), [], []
    for term, theta in zip(
        terms, np.split(coefficients, np.cumsum(list(map(size, terms)))[:-1]), strict=True
    ):
        if len(term) == 1 and size(term) > 1:
            values += term[0].curve(theta, column_of(term[0].column, z, base))
        else:
            products.append(term)
            of_product.append(theta)
    for some in batches(len(z)):
        for theta, (*others, last) in zip(of_product, _factors(products, z[some], base[some]), strict=True):
            left = theta.reshape(prod(map(len, others)), len(last)) @ last
            for basis in reversed(others):
                left = np.einsum("ikn,kn->in", left.reshape(-1, *basis.shape), basis)
            values[some] += left[0]
    return values


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, None] * right).reshape(-1, left.shape[1])
