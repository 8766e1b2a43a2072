"""The stack's smooth member: a spline in each column, and the interactions that the check nominates.

It is a generalised additive model. A term is a product of lines and bends, with its own penalty. Restricted
likelihood chooses that, so a term that explains nothing shrinks away.
"""

from dataclasses import replace
from functools import cache
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import Loss
from daskivm.links.terms import BASE, Margin, Term, column_of, owners, size, term_columns
from daskivm.solvers.blocks import Columns, Design, without_folds
from daskivm.solvers.penalties import Penalty, solve
from daskivm.solvers.regression import Regression, cluster_sums, regress
from daskivm.stages.adaptive.corrections.check import find_leads, standardised_scores
from daskivm.stages.adaptive.indices.link import MOST_SPENT
from daskivm.stages.adaptive.indices.stein import Stein

Shape = tuple[tuple[int, int], ...]  # a term, as the column and the count of knots of each margin

_KNOTS = {1: 16, 2: 6, 3: 4}  # of each margin, by their number; a larger product is one of lines
_KNOTS_IN_TIME = 3  # one bend: more would follow the last few days, and carry them into every forecast
_MOST_COEFFICIENTS = 320  # a round costs their square a row
_NOMINATING_LEVEL = 0.01  # lenient, since the penalties judge
_LEAST_DEGREES = 0.2  # a term with fewer is dropped


class SmoothFit(NamedTuple):
    terms: list[Term]
    coefficients: np.ndarray  # the mean of the folds'
    by_fold: np.ndarray  # (folds, n), the values of the fit without each fold


class SmoothTerms:
    """Terms in the sample's columns, and in the values `base` of earlier fits, shape (n, m).

    A term whose scores agree within the `clusters` is penalised as if it had that many fewer rows.
    """

    def __init__(self, stein: Stein, loss: Loss, base: np.ndarray, clusters: Sampling) -> None:
        self._stein, self._loss, self._base, self._clusters = stein, loss, base, clusters
        self._margin = cache(lambda j, count: Margin.over(j, column_of(j, stein.sample.z, base), count))
        self._design: Design | None = None

    def choose(
        self,
        values: np.ndarray,
        columns: np.ndarray,
        wanted: list[tuple[int, ...]],
        suspects: np.ndarray,
        rounds: int,
        favoured: list[int],
    ) -> Regression:
        """A fit that starts from these values.

        It has a line in each of the `columns`, terms for the `wanted` groups, then `rounds` of nominations.
        The `favoured` columns' own terms get the first chance, as indices can mimic their sum.
        """
        room = min(_MOST_COEFFICIENTS, len(values) // 3)
        fitted = [BASE - k for k in range(self._base.shape[1]) if np.ptp(self._base[:, k])]
        # A line stays whatever it earns here, or the folds could not tell that it was chosen.
        lines: list[Shape] = [(), *(((j, 2),) for j in [*fitted, *columns[: room // 2].tolist()])]
        shapes = self._grown(lines, self._shapes([*((j,) for j in fitted), *wanted]), room)
        offered = set(shapes)
        for left in range(rounds, -1, -1):
            self._terms = list(map(self._term, shapes))
            self._design = None  # on a large sample it takes hundreds of megabytes, so the old one goes first
            self._design = Design([Columns(term_columns(self._terms, self._stein.sample.z, self._base))])
            own = [k for k, shape in enumerate(shapes) if len(shape) == 1 and shape[0][0] in favoured]
            self._penalty = penalty = replace(Penalty.on_terms(owners(self._terms)), favoured=own)
            fit = regress(self._loss, self._design, penalty, values, clusters=self._clusters)
            values, degrees = fit.values, penalty.by_block(fit.solution.degrees)
            if not left:
                break
            earned = compress(shapes, degrees > _LEAST_DEGREES)
            kept = list(dict.fromkeys([*lines, *earned]))
            u = standardised_scores(self._stein.sample, self._loss.derivatives(values))
            leads = find_leads(self._stein, u, self._base[:, 0], suspects, _NOMINATING_LEVEL)
            fresh = self._shapes([lead.columns for lead in leads])
            fresh += map(self._finer, compress(shapes, degrees > MOST_SPENT * np.bincount(penalty.block)))
            shapes = self._grown(kept, [shape for shape in fresh if shape not in offered], room)
            if offered.issuperset(shapes):
                break
            offered |= set(shapes)
        return fit

    def _shapes(self, groups: list[tuple[int, ...]]) -> list[Shape]:
        """For each group of columns: the bends of each, then every product of their lines and bends."""
        most, shapes = round(np.cbrt(len(self._base))), list[Shape]()
        sample, months = self._stein.sample, self._stein.sample.draw.schema.months
        for columns in (part for group in groups for part in [*((j,) for j in group), group]):
            # A date's trend fixes its month, so their product is free to run wild at any later date.
            features = sample.scaling.columns[[j for j in columns if j >= 0]].tolist()
            if any(months.get(feature) in features for feature in features):
                continue
            count = min(_KNOTS.get(len(columns), 2), most)
            shapes += product(*([(j, 2), self._fitting(j, count)] for j in columns))
        return list(dict.fromkeys(shapes))

    def _finer(self, shape: Shape) -> Shape:
        """The same term with half as many knots again. A line stays a line."""
        return tuple(self._fitting(j, count if count == 2 else count * 3 // 2) for j, count in shape)

    def _fitting(self, column: int, count: int) -> tuple[int, int]:
        """The column and its count of knots, which is lower for few values and for time."""
        count = min(count, _KNOTS_IN_TIME) if column in self._stein.sample.clocks else count
        return column, len(self._margin(column, count).knots)

    def _grown(self, shapes: list[Shape], wanted: list[Shape], room: int) -> list[Shape]:
        """The shapes, with each wanted one added in turn if there is room. It replaces a coarser one."""
        by_kind = {_kind(shape): shape for shape in shapes}
        sizes = {_kind(shape): size(self._term(shape)) for shape in shapes}
        for shape in wanted:
            kind, needed = _kind(shape), size(self._term(shape))
            if 0 < needed - sizes.get(kind, 0) <= room - sum(sizes.values()):
                by_kind[kind], sizes[kind] = shape, needed
        return list(by_kind.values())

    def _term(self, shape: Shape) -> Term:
        return [self._margin(*margin) for margin in shape]

    def cross_fit(self, fit: Regression, fold: np.ndarray, staying: list[int] | None) -> SmoothFit:
        """One more step without each fold. The penalties too are chosen without it.

        If more rows are to come, they may need terms that are idle here. Then the lines and bends stay, of
        the `staying` columns and of any other in use.
        """
        assert self._design is not None
        design, penalty, (score, weight, dispersion) = self._design, self._penalty, fit.derivatives
        by_cluster = cluster_sums(design, score, self._clusters)
        solutions = [
            solve(gram, moment, penalty, dispersion, by_cluster, fit.solution)
            for gram, moment in without_folds(design, fit.gram, weight, weight * fit.values + score, fold)
        ]
        degrees = [penalty.by_block(solution.degrees) for solution in solutions]
        in_use = np.median(degrees, axis=0) > _LEAST_DEGREES
        if staying is not None:
            staying = staying + [margin.column for k in np.flatnonzero(in_use) for margin in self._terms[k]]
            in_use |= [len(term) == 1 and term[0].column in staying for term in self._terms]
        terms, places = [self._terms[k] for k in np.flatnonzero(in_use)], in_use[penalty.block]
        thetas = np.array([solution.coefficients for solution in solutions]) * places
        return SmoothFit(terms, thetas.mean(axis=0)[places], design.value(thetas))


def _kind(shape: Shape) -> tuple[tuple[int, bool], ...]:
    """A term's columns and whether each bends, whatever its knots."""
    return tuple((j, count > 2) for j, count in shape)
