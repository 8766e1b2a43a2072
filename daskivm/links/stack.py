"""A weighted sum of an index, smooth terms and trees: the corrected mean, and the corrected log-variance."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.links.function import FittedFunction, Rows
from daskivm.links.interactions import Interactions
from daskivm.links.terms import Term, evaluate
from daskivm.links.trees import CrossFittedTrees


@dataclass(frozen=True, eq=False)
class Stack:
    """base @ shares + clip(terms @ coefficients, bounds) + trees.

    Terms and trees are functions of z, shape (n, d), and of the m fitted values in `base`, shape (n, m).
    """

    shares: np.ndarray  # (m,)
    terms: list[Term]
    coefficients: np.ndarray
    bounds: np.ndarray  # (2,): a product of splines is erratic in a corner that held no rows
    trees: CrossFittedTrees | None = None

    @property
    def term_columns(self) -> list[int]:
        return [margin.column for term in self.terms for margin in term if margin.column >= 0]

    @property
    def columns(self) -> np.ndarray:
        return np.union1d(
            self.term_columns, [*self.trees.columns, *self.trees.coded] if self.trees else []
        ).astype(int)

    def smooth(self, z: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The stack's values without its trees."""
        return base @ self.shares + np.clip(evaluate(self.terms, self.coefficients, z, base), *self.bounds)

    def predict(self, rows: Rows, base: np.ndarray, unit: np.ndarray | None = None) -> np.ndarray:
        """The stack's values. Training rows give their `unit`, for held-out trees."""
        return self.smooth(rows.z, base) + (self.trees.predict(rows, base, unit) if self.trees else 0)

    def weighted(self, constant: float, of_base: float, of_terms: float, of_trees: float) -> "Stack":
        """The stack with each member times its share. The first term is the constant."""
        coefficients = of_terms * self.coefficients
        coefficients[0] += constant
        trees = self.trees.scaled(of_trees) if self.trees and of_trees else None
        return Stack(
            of_base * self.shares, self.terms, coefficients, constant + of_terms * self.bounds, trees
        )

    def over(self, places: np.ndarray) -> "Stack":
        terms: list[Term] = [[margin.over_places(places) for margin in term] for term in self.terms]
        return replace(self, terms=terms, trees=self.trees and self.trees.over(places))


@dataclass(frozen=True, eq=False)
class CorrectedMean:
    """A stack on the values of some `indices`, the last of which may be the levels' interactions."""

    indices: list[FittedFunction]
    stack: Stack

    @property
    def columns(self) -> np.ndarray:
        return np.unique(np.concatenate([index.columns for index in self.indices] + [self.stack.columns]))

    @property
    def interactions(self) -> Interactions | None:
        return self.indices[-1] if isinstance(self.indices[-1], Interactions) else None

    def base(self, rows: Rows, unit: np.ndarray | None = None) -> np.ndarray:
        """The indices' values, shape (n, m). Training rows give their `unit`, for held-out ones."""
        if unit is None:
            return np.column_stack([function.predict(rows) for function in self.indices])
        return np.column_stack([function.held_out(rows, unit) for function in self.indices])

    def predict(self, rows: Rows) -> np.ndarray:
        return self.stack.predict(rows, self.base(rows))

    def held_out(self, rows: Rows, unit: np.ndarray) -> np.ndarray:
        return self.stack.predict(rows, self.base(rows, unit), unit)

    def over(self, places: np.ndarray) -> "CorrectedMean":
        return CorrectedMean([function.over(places) for function in self.indices], self.stack.over(places))


@dataclass(frozen=True, eq=False)
class SpreadCorrection:
    """The log-variance clip(stack, bounds) + shift, on the mean and on h, that of the indices alone."""

    stack: Stack
    bounds: np.ndarray  # (2,), the range on the training rows
    shift: float

    def log_variance(
        self, rows: Rows, mean: np.ndarray, h: np.ndarray, unit: np.ndarray | None = None
    ) -> np.ndarray:
        return np.clip(self.stack.predict(rows, np.column_stack([mean, h]), unit), *self.bounds) + self.shift

    def over(self, places: np.ndarray) -> "SpreadCorrection":
        return replace(self, stack=self.stack.over(places))
