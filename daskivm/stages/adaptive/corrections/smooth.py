"""Chooses smooth terms for what a mean misses: score tests nominate them, and backward elimination judges."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from daskivm.kernels.losses import HuberLoss
from daskivm.kernels.terms import TermSums, term_sums
from daskivm.links.bases import spread_knots
from daskivm.links.terms import BASE, Margin, Term, batches, column_of, design, evaluate, size
from daskivm.solvers.elimination import eliminate, ridge_inverse
from daskivm.stages.adaptive.corrections.check import Lead, design_effects, find_leads, standardised_scores
from daskivm.stages.adaptive.indices.link import AIC
from daskivm.stages.adaptive.indices.stein import Stein

Shape = tuple[tuple[int, int], ...]  # a term, as the column and the count of knots of each margin

# The counts of knots to try for a lead of one, two or three columns. Each time that the lead comes up again,
# it gets the next rung, so that only what is needed costs anything.
_LADDERS: dict[int, list[list[tuple[int, ...]]]] = {
    1: [[(2,), (5,), (12,)], [(8,), (25,)]],
    2: [[(2, 2), (2, 5), (5, 2), (5, 5)], [(2, 12), (12, 2), (8, 8)]],
    3: [[(2, 2, 2), (3, 3, 3)], sorted(set(permutations((2, 6, 6)))), [(5, 5, 5)]],
}
_MOST_ROUNDS = 6  # enough for a lead that shows late to climb its ladder
_NOMINATING_LEVEL = 0.05  # lenient, since the elimination judges exactly
_NEW_COEFFICIENTS = 300  # a round; it costs their square a row
_MOST_COEFFICIENTS = 400  # bounds the cost of a row in later passes
_ROWS_A_COEFFICIENT = 12  # offered in a round; with fewer, the elimination keeps noise
_MOST_SUSPECTS = 10  # with the index, they make 165 tables of three
_SEARCH_CHARGE = 2  # times log d: RIC's charge for each column that a term had to choose
_MARGIN = 3  # and a margin a column, for the several shapes tried
_PRIOR_DEVIATION = 1.0  # of a term's value at a knot, in scales of y: the ridge only tames empty corners
_LEAST_RIDGE = 1e-9  # of the total weight; terms overlap, so an exact fit would be singular without it
_LEAST_LEFT = 1e-9  # of the sum of squares; an exact fit leaves only rounding
_MOST_LEVERAGE = 0.99  # a row with a coefficient of its own cannot be left out


@dataclass(frozen=True, eq=False)
class TermFit:
    terms: list[Term]
    coefficients: np.ndarray
    inverse: np.ndarray  # of the penalised information
    dispersion: float
    values: np.ndarray  # on the sample


class TermSearch:
    """Terms in the sample's columns, and in the values `base` of earlier fits, shape (n, m).

    A term in one of those also pays the chi-squared in `charges`, for what that fit learnt from these rows.
    """

    def __init__(
        self, stein: Stein, base: np.ndarray, suspects: np.ndarray, charges: Sequence[float] = ()
    ) -> None:
        self._stein, self._z, self._base, self._suspects = stein, stein.sample.z, base, suspects
        self._charges = {BASE - k: charge for k, charge in enumerate(charges)}
        self._margins: dict[tuple[int, int], Margin] = {}

    def fit(
        self, loss: HuberLoss, start: list[Shape], values: np.ndarray, rounds: int = _MOST_ROUNDS
    ) -> TermFit:
        """From the terms in `start`, whose fit is near `values`."""
        n, shapes, offered = len(values), start, Counter[tuple[int, ...]]()
        most, fit = min(_MOST_COEFFICIENTS, n // _ROWS_A_COEFFICIENT), None
        for _ in range(rounds):
            u = standardised_scores(self._stein.sample, loss.derivatives(values))
            leads = find_leads(
                self._stein, u, self._base[:, 0], self._suspects_of(shapes), _NOMINATING_LEVEL, tables=True
            )
            room = min(_NEW_COEFFICIENTS, n // _ROWS_A_COEFFICIENT)
            new = [shape for shape in self._nominees(leads, offered, room) if shape not in shapes]
            if fit is not None and (not new or len(fit.coefficients) > most):
                break
            shapes, fit = self._pruned([*shapes, *new], loss, values)
            values = fit.values
        assert fit is not None
        return fit

    def left_out(self, fit: TermFit, loss: HuberLoss) -> tuple[np.ndarray, np.ndarray]:
        """Each row's value by the fit without it, and the variance of the fitted value there."""
        variance = np.empty(len(fit.values))
        for some in batches(len(variance)):
            matrix = design(fit.terms, self._z[some], self._base[some])
            variance[some] = np.einsum("pi,pi->i", fit.inverse @ matrix, matrix)
        score, weight, _ = loss.derivatives(fit.values)
        kept = 1 - np.minimum(weight * variance, _MOST_LEVERAGE)
        return fit.values - score * variance / kept, fit.dispersion * variance / kept

    def _charge(self, shape: Shape) -> float:
        """The chi-squared that a term must earn beyond AIC's. The constant always stays."""
        a_column = _SEARCH_CHARGE * np.log(self._stein.sample.n_columns) + _MARGIN
        return sum(a_column + self._charges.get(j, 0) for j, _ in shape) if shape else -np.inf

    def _suspects_of(self, shapes: list[Shape]) -> np.ndarray:
        """Columns that already interact come first, then the others in use."""
        in_use = [j for shape in sorted(shapes, key=len, reverse=True) for j, _ in shape if j >= 0]
        return np.array(list(dict.fromkeys([*in_use, *self._suspects]))[:_MOST_SUSPECTS], dtype=int)

    def _nominees(self, leads: list[Lead], offered: Counter[tuple[int, ...]], room: int) -> list[Shape]:
        shapes: list[Shape] = []
        for columns in dict.fromkeys(lead.columns for lead in leads):
            ladder = _LADDERS.get(len(columns), [])
            if offered[columns] < len(ladder) and room > 0:
                rung = [self._shape(columns, counts) for counts in ladder[offered[columns]]]
                offered[columns] += 1
                room -= sum(size(self._term(shape)) for shape in rung)
                shapes += rung
        return list(dict.fromkeys(shapes))

    def _shape(self, columns: tuple[int, ...], counts: tuple[int, ...]) -> Shape:
        """A column with few values gets fewer knots."""
        return tuple((j, len(self._margin(j, k).knots)) for j, k in zip(columns, counts, strict=True))

    def _term(self, shape: Shape) -> Term:
        return [self._margin(*margin) for margin in shape]

    def _margin(self, column: int, count: int) -> Margin:
        if (column, count) not in self._margins:
            values = column_of(column, self._z, self._base)
            distinct = np.unique(values)
            knots = distinct if 2 <= len(distinct) <= count else spread_knots(values, count)
            self._margins[column, count] = Margin(column, knots)
        return self._margins[column, count]

    def _pruned(
        self, shapes: list[Shape], loss: HuberLoss, values: np.ndarray
    ) -> tuple[list[Shape], TermFit]:
        """One step of IRLS with all the terms, and the constant, then without those that do not pay."""
        shapes = list(dict.fromkeys([(), *shapes]))
        terms = [self._term(shape) for shape in shapes]
        sizes = [size(term) for term in terms]
        derivatives = loss.derivatives(values)
        sums = term_sums(terms, self._z, self._base, values, derivatives)
        ridge = ridge_for(sums, derivatives.dispersion)
        dispersion = _left_by(sums, ridge, len(values))
        # Rao and Scott's correction: a term that rests on noisy rows must earn more.
        starts = np.cumsum([0, *sizes[:-1]])
        local = np.add.reduceat(sums.meat, starts) / np.add.reduceat(np.diagonal(sums.gram), starts)
        effects = design_effects(self._stein, derivatives.score, self._base)
        by_term = [min((effects[j] for j, _ in shape), default=1) for shape in shapes]
        scale = dispersion * np.maximum(local / local[0], by_term)
        charges = np.array([self._charge(shape) for shape in shapes])
        kept = eliminate(sums.gram, sums.moment, ridge, sizes, AIC * scale, charges * scale)

        places = np.flatnonzero(np.repeat(np.isin(np.arange(len(terms)), kept), sizes))
        inverse = ridge_inverse(sums.gram[np.ix_(places, places)], ridge)
        coefficients, terms = inverse @ sums.moment[places], [terms[k] for k in kept]
        values = evaluate(terms, coefficients, self._z, self._base)
        return [shapes[k] for k in kept], TermFit(terms, coefficients, inverse, dispersion, values)


def shape_of(term: Term) -> Shape:
    return tuple((margin.column, len(margin.knots)) for margin in term)


def ridge_for(sums: TermSums, dispersion: float) -> float:
    return max(dispersion / _PRIOR_DEVIATION**2, _LEAST_RIDGE * np.diagonal(sums.gram).max())


def _left_by(sums: TermSums, ridge: float, n: int) -> float:
    """The dispersion that all the terms together leave."""
    inverse = ridge_inverse(sums.gram, ridge)
    degrees = len(inverse) - ridge * np.trace(inverse)
    left = max(sums.squares - sums.moment @ inverse @ sums.moment, _LEAST_LEFT * sums.squares)
    return left / max(n - degrees, 1)
