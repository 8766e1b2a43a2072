"""Smooth terms: tensor products of natural cubic splines, in one to three columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy.interpolate import CubicSpline

from daskivm.links.function import Rows
from daskivm.links.index_function import IndexFunction
from daskivm.links.trees import CrossFittedTrees

BASE = -1  # in place of a column, the value of the first index function; -2 is that of the second, and so on
BATCH_ROWS = 2048  # of a design matrix, which has some hundreds of columns


@dataclass(frozen=True, eq=False)
class Margin:
    """The cardinal natural splines of one column: each is 0 at every knot but its own.

    At its own, k, it is sqrt(1 + k^2), so that a ridge on the coefficients lets a term grow toward the tails
    as a line would. Two knots give a straight line. All are flat beyond the end knots.
    """

    column: int
    knots: np.ndarray

    @cached_property
    def _splines(self) -> CubicSpline:
        return CubicSpline(self.knots, np.diag(np.hypot(1, self.knots)), bc_type="natural")

    def basis(self, values: np.ndarray) -> np.ndarray:
        """Shape (knots, n)."""
        return np.ascontiguousarray(self._splines(np.clip(values, self.knots[0], self.knots[-1])).T)


# It has a coefficient for each point on the grid of its margins' knots; with none, it is the constant.
Term = Sequence[Margin]


def size(term: Term) -> int:
    return prod(len(margin.knots) for margin in term)


def column_of(column: int, z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """`base` holds the values of m index functions, shape (n, m)."""
    return z[:, column] if column >= 0 else base[:, BASE - column]


def _factors(terms: Sequence[Term], z: np.ndarray, base: np.ndarray) -> Iterator[list[np.ndarray]]:
    """For each term, the bases of its margins, which terms often share; for the constant, ones."""
    bases: dict[tuple[int, int], np.ndarray] = {}
    for term in terms:
        for margin in term:
            if (key := (margin.column, len(margin.knots))) not in bases:
                bases[key] = margin.basis(column_of(margin.column, z, base))
        yield [bases[margin.column, len(margin.knots)] for margin in term] or [np.ones((1, len(z)))]


def design(terms: Sequence[Term], z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """The transposed design matrix, shape (p, n)."""
    matrix, ends = np.empty((sum(map(size, terms)), len(z))), np.cumsum(list(map(size, terms)))
    for part, factors in zip(np.split(matrix, ends[:-1]), _factors(terms, z, base), strict=True):
        part[:] = reduce(_row_products, factors)
    return matrix


def evaluate(terms: Sequence[Term], coefficients: np.ndarray, z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """coefficients @ design, summed out a margin at a time so that no product of bases is formed."""
    values, of_term = np.zeros(len(z)), np.split(coefficients, np.cumsum(list(map(size, terms)))[:-1])
    for some in batches(len(z)):
        for theta, (*others, last) in zip(of_term, _factors(terms, z[some], base[some]), strict=True):
            left = theta.reshape(prod(map(len, others)), len(last)) @ last
            for basis in reversed(others):
                left = np.einsum("ikn,kn->in", left.reshape(-1, *basis.shape), basis)
            values[some] += left[0]
    return values


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, None] * right).reshape(-1, left.shape[1])


def batches(n: int) -> list[slice]:
    return [slice(start, start + BATCH_ROWS) for start in range(0, n, BATCH_ROWS)]


@dataclass(frozen=True, eq=False)
class CorrectedMean:
    """Smooth terms, held within `bounds`, plus trees. Both are functions of z and of the indices' values."""

    indices: list[IndexFunction]
    terms: list[Term]
    coefficients: np.ndarray
    bounds: np.ndarray  # (2,): a product of splines is erratic in a corner that held no rows
    trees: CrossFittedTrees | None = None

    @property
    def term_columns(self) -> list[int]:
        return [margin.column for term in self.terms for margin in term if margin.column >= 0]

    @property
    def columns(self) -> np.ndarray:
        in_indices = [j for function in self.indices for j in function.columns]
        in_trees = self.trees.columns.tolist() if self.trees else []
        return np.unique([*in_indices, *self.term_columns, *in_trees]).astype(int)

    def base(self, rows: Rows) -> np.ndarray:
        return np.column_stack([function.predict(rows) for function in self.indices])

    def predict(self, rows: Rows) -> np.ndarray:
        base = self.base(rows)
        return self.smooth(rows.z, base) + (self.trees.predict(rows.z, base) if self.trees else 0)

    def held_out(self, rows: Rows, unit: np.ndarray) -> np.ndarray:
        base = self.base(rows)
        return self.smooth(rows.z, base) + (self.trees.held_out(rows.z, base, unit) if self.trees else 0)

    def smooth(self, z: np.ndarray, base: np.ndarray) -> np.ndarray:
        return np.clip(evaluate(self.terms, self.coefficients, z, base), *self.bounds)

    def shrunk(self, share: float, centre: float) -> "CorrectedMean":
        """With the terms s changed to centre + share (s - centre). The first term is the constant."""
        coefficients = share * self.coefficients
        coefficients[0] += (1 - share) * centre
        return replace(self, coefficients=coefficients, bounds=centre + share * (self.bounds - centre))

    def over(self, places: np.ndarray) -> "CorrectedMean":
        def moved(margin: Margin) -> Margin:
            place = int(np.searchsorted(places, margin.column))
            return margin if margin.column < 0 else replace(margin, column=place)

        terms: list[Term] = [[moved(margin) for margin in term] for term in self.terms]
        trees = self.trees and self.trees.over(places)
        return replace(
            self, indices=[function.over(places) for function in self.indices], terms=terms, trees=trees
        )
