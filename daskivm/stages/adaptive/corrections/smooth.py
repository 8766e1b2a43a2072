"""The stack's smooth member: a spline in each column, and the interactions that the check nominates.

It is a generalised additive model. A term is a product of lines and bends, with its own penalty. Restricted
likelihood chooses that, so a term that explains nothing shrinks away.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import Loss
from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.links.terms import BASE, Bases, Margin, Term, column_of, design, owners, size
from daskivm.solvers.ridge import tuned_ridge
from daskivm.stages.adaptive.corrections.check import find_leads, standardised_scores
from daskivm.stages.adaptive.indices.link import MOST_KNOTS_SPENT, MOST_STEPS, step_length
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

    def __init__(
        self, stein: Stein, loss: Loss, base: np.ndarray, fold: np.ndarray, clusters: Sampling
    ) -> None:
        self._stein, self._loss, self._base = stein, loss, base
        # In order of fold, each fold is a slice of the design.
        self._order, self._ends = np.argsort(fold, kind="stable"), np.cumsum(np.bincount(fold))[:-1]
        self._rows = stein.sample.z[self._order], base[self._order]
        self._root = np.sqrt(loss.information[self._order])
        self._clusters = (
            clusters
            if clusters.cluster is None
            else replace(clusters, weight=None, cluster=clusters.cluster[:, self._order])
        )
        self._margins: dict[tuple[int, int], Margin] = {}
        self._bases: Bases = {}

    def choose(
        self,
        values: np.ndarray,
        columns: np.ndarray,
        wanted: list[tuple[int, ...]],
        suspects: np.ndarray,
        rounds: int,
    ) -> np.ndarray:
        """The values of a fit that starts near these.

        It has a line in each of the `columns`, terms for the `wanted` groups, then `rounds` of nominations.
        """
        room = min(_MOST_COEFFICIENTS, len(values) // 3)
        fitted = [BASE - k for k in range(self._base.shape[1]) if np.ptp(self._base[:, k])]
        # A line stays whatever it earns here, or the folds could not tell that it was chosen.
        lines: list[Shape] = [(), *(((j, 2),) for j in [*fitted, *columns[: room // 2].tolist()])]
        shapes = self._grown(lines, self._shapes([*((j,) for j in fitted), *wanted]), room)
        offered = set(shapes)
        for left in range(rounds, -1, -1):
            self._lay_out(list(map(self._term, shapes)))
            values, degrees = self._scored(values)
            if not left:
                break
            earned = {shape: df for shape, df in zip(shapes, degrees, strict=True) if df > _LEAST_DEGREES}
            kept = list(dict.fromkeys([*lines, *earned]))
            cramped = [
                shape for shape, df in earned.items() if df > MOST_KNOTS_SPENT * size(self._term(shape))
            ]
            u = standardised_scores(self._stein.sample, self._loss.derivatives(values))
            leads = find_leads(self._stein, u, self._base[:, 0], suspects, _NOMINATING_LEVEL)
            fresh = [*self._shapes([lead.columns for lead in leads]), *map(self._finer, cramped)]
            shapes = self._grown(kept, [shape for shape in fresh if shape not in offered], room)
            if offered.issuperset(shapes):
                break
            offered |= set(shapes)
        return values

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
        return tuple(self._fitting(j, count if count == 2 else count * 3 // 2) for j, count in shape)

    def _fitting(self, column: int, count: int) -> tuple[int, int]:
        """A column with few values gets fewer knots, and so does time."""
        count = min(count, _KNOTS_IN_TIME) if column in self._stein.sample.clocks else count
        return column, len(self._margin(column, count).knots)

    def _grown(self, shapes: list[Shape], wanted: list[Shape], room: int) -> list[Shape]:
        """With each wanted term in turn, if there is room. It replaces one that only has fewer knots."""
        by_kind = {_kind(shape): shape for shape in shapes}
        room -= sum(size(self._term(shape)) for shape in shapes)
        for shape in wanted:
            old = by_kind.get(_kind(shape))
            if 0 < (more := size(self._term(shape)) - (0 if old is None else size(self._term(old)))) <= room:
                by_kind[_kind(shape)], room = shape, room - more
        return list(by_kind.values())

    def _term(self, shape: Shape) -> Term:
        return [self._margin(*margin) for margin in shape]

    def _margin(self, column: int, count: int) -> Margin:
        if (column, count) not in self._margins:
            self._margins[column, count] = Margin.over(
                column, column_of(column, self._stein.sample.z, self._base), count
            )
        return self._margins[column, count]

    def _lay_out(self, terms: list[Term]) -> None:
        self._terms, self._owners = terms, owners(terms)
        in_use = {(margin.column, len(margin.knots)) for term in terms for margin in term}
        # On a large sample these take hundreds of megabytes, so the old ones go first.
        self._bases = {key: one for key, one in self._bases.items() if key in in_use}
        self._design = np.empty(0)
        self._design = design(terms, *self._rows, self._bases, self._root)
        self._grams = np.array([part @ part.T for part in np.split(self._design, self._ends, axis=1)])

    def _response(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The working response, scaled and ordered as the design is, and each term's dispersion."""
        score, _, dispersion = self._loss.derivatives(values)
        residual, effects = score[self._order] / self._root, np.ones(len(self._terms))
        if self._clusters.cluster is not None:
            by_cluster = self._clusters.spread_out(residual).T
            sums = self._clusters.gathered(np.transpose([by_cluster @ row for row in self._design]))
            robust = np.bincount(self._owners, np.sum(sums.deviations**2, axis=0))
            plain = dispersion * np.bincount(self._owners, np.einsum("kjj->j", self._grams))
            effects = np.maximum(robust / (plain + TINY_VARIANCE), 1)
        return self._root * values[self._order] + residual, dispersion * effects

    def _values(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.empty((*coefficients.shape[:-1], len(self._order)))
        values[..., self._order] = coefficients @ self._design / self._root
        return values

    def _scored(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values after Fisher scoring, and each term's degrees of freedom."""
        for _ in range(MOST_STEPS):
            response, dispersion = self._response(values)
            found = tuned_ridge(self._grams.sum(axis=0), self._design @ response, self._owners, dispersion)
            move = self._values(found.coefficients) - values
            move *= step_length(self._loss, values, move)
            values = values + move
            sampling_error = dispersion[self._owners] @ found.degrees
            if self._loss.information @ move**2 < sampling_error:
                break
        return values, np.bincount(self._owners, found.degrees)

    def cross_fit(self, values: np.ndarray, staying: list[int] | None) -> SmoothFit:
        """One more step without each fold. The penalties too are chosen without it.

        If more rows are to come, they may need terms that are idle here. Then the lines and bends stay, of
        the `staying` columns and of any other in use.
        """
        response, dispersion = self._response(values)
        parts = zip(np.split(self._design, self._ends, axis=1), np.split(response, self._ends), strict=True)
        moments = np.array([matrix @ part for matrix, part in parts])
        others = zip(self._grams.sum(axis=0) - self._grams, moments.sum(axis=0) - moments, strict=True)
        fits = [tuned_ridge(gram, moment, self._owners, dispersion) for gram, moment in others]
        thetas, degrees = np.transpose(fits, (1, 0, 2))
        in_use = np.median([np.bincount(self._owners, one) for one in degrees], axis=0) > _LEAST_DEGREES
        if staying is not None:
            staying = staying + [margin.column for k in np.flatnonzero(in_use) for margin in self._terms[k]]
            in_use |= [len(term) == 1 and term[0].column in staying for term in self._terms]
        terms, places = [self._terms[k] for k in np.flatnonzero(in_use)], in_use[self._owners]
        return SmoothFit(terms, thetas.mean(axis=0)[places], self._values(thetas * places))


def _kind(shape: Shape) -> tuple[tuple[int, bool], ...]:
    return tuple((j, count > 2) for j, count in shape)
