"""One step of Fisher scoring for an index function, from its sums: link, directions and choice of columns."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from daskivm.links.index_function import IndexFunction
from daskivm.solvers.smoothing import choose_smoothing
from daskivm.solvers.stepwise import select_groups

_FEWEST_NEWCOMERS = 24
_ROWS_A_COEFFICIENT = 5


@cache
def entry_cost(n_rows: int, n_columns: int, n_indices: int) -> float:
    """The chi-squared that a column must earn; for several indices, one that is as rare by chance.

    2 log d pays for the search. With many rows log n is more, and lets false columns die out.
    """
    single = max(2 * np.log(n_columns), np.log(n_rows))
    return float(special.chdtri(n_indices, special.chdtrc(1, single))) if n_indices else 0.0


def whitened(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray | None:
    """The nearest directions with uncorrelated indices of unit variance; None if they are dependent."""
    values, vectors = np.linalg.eigh(directions.T @ covariance @ directions)
    if len(values) and not values[0] > max(1e-10 * values[-1], 1e-12 * np.sum(directions**2)):
        return None
    return directions @ (vectors / np.sqrt(values)) @ vectors.T


def candidate_columns(
    function: IndexFunction, screening: dict[str, Any], covariance: np.ndarray, cost: float
) -> tuple[np.ndarray, np.ndarray]:
    """The function's columns with the most promising others, and those others that already earn `cost`."""
    active = function.columns
    if not len(active):
        return active, active
    explained = (
        np.linalg.pinv(covariance[np.ix_(active, active)], rtol=1e-10, hermitian=True) @ covariance[active]
    )
    scores = screening["column_scores"] - explained.T @ screening["column_scores"][active]
    unexplained = np.diagonal(covariance) - np.sum(explained * covariance[active], axis=0)
    worth = np.sum(scores @ np.linalg.pinv(screening["pull_squares"], hermitian=True) * scores, axis=1)
    worth = np.where(unexplained > 1e-8, worth / np.maximum(unexplained, 1e-8), 0.0)
    best = np.argsort(-worth.round(6), kind="stable")[: max(_FEWEST_NEWCOMERS, len(active))]
    # This statistic treats the rows' weights as unrelated to the column, so it only nominates.
    return np.union1d(active, best[worth[best] > 0.4 * cost]), best[worth[best] > cost]


class Step(NamedTuple):
    function: IndexFunction
    gain: float  # the fall in the loss that the quadratic model predicts, as a chi-squared


class LocalModel:
    """The quadratic model of the penalised loss, with the link's coefficients profiled out.

    A link can undo any linear map of its indices. So the columns are made orthogonal to the present indices,
    and the new directions b are tied to the present ones B by B'Cb = I.
    """

    def __init__(
        self, function: IndexFunction, sums: dict[str, Any], columns: np.ndarray, covariance: np.ndarray
    ) -> None:
        self._function, self._sums, self._columns = function, sums, columns
        self._covariance = covariance[np.ix_(columns, columns)]
        self.dispersion = sums["pearson"] / sums["rows"]
        k, theta = len(function.coefficients), function.coefficients
        information, score = sums["information"], sums["score"]
        gram = information[:k, :k]
        self.smoothing = choose_smoothing(
            gram, gram @ theta + score[:k], function.basis.roughness, self.dispersion
        )
        self._link_score = score[:k] - self.smoothing.penalty @ theta

        self._present = function.directions_over(columns)
        identity = np.eye(function.n_indices)
        self._tie = np.kron(self._covariance @ self._present, identity)
        tangent = np.eye(len(self._tie)) - np.kron(self._present, identity) @ self._tie.T
        self._response = self.smoothing.inverse @ information[:k, k:] @ tangent
        self._profile = np.hstack([-self._response.T, tangent.T])
        self._score = self._profile @ np.concatenate([self._link_score, score[k:]])
        profiled = self._profile @ information[:, k:] @ tangent
        self._information = (profiled + profiled.T) / 2
        self._stiffness = 100 * np.diagonal(profiled).max(initial=0) + 1e3 * self.dispersion

    def _tied_information(self, length: float = 1.0) -> np.ndarray:
        return self._information / length + self._stiffness * self._tie @ self._tie.T

    def step(self, cost: float | None, length: float = 1.0) -> Step | None:
        """The model's optimum, each column in use paying `cost`; with None, only the link moves.

        A shorter `length` stiffens the model, so that it too gives exact zeros. None if indices collapse.
        """
        start, directions = self._function, self._present
        v = start.n_indices
        if v and cost is not None:
            target = self._score + self._stiffness * self._tie @ np.eye(v).ravel()
            order = np.argsort(-np.linalg.norm(directions, axis=1).round(9), kind="stable")[
                : len(start.columns)
            ]
            most = max(self._sums["rows"] // (_ROWS_A_COEFFICIENT * v), v)
            directions = select_groups(
                self._tied_information(length), target, v, order, cost * self.dispersion, most
            )
        white = whitened(directions, self._covariance)
        if white is None:
            return None
        move, link_move = directions.ravel(), length * self.smoothing.inverse @ self._link_score
        gain = (link_move @ self._link_score + move @ self._information @ move) / self.dispersion
        used = white.any(axis=1)
        coefficients = start.coefficients + link_move - self._response @ move
        return Step(IndexFunction(self._columns[used], white[used], start.basis, coefficients), float(gain))

    def covariance(self, columns: np.ndarray) -> np.ndarray:
        """The sandwich covariance of the flattened directions at `columns`, a subset of the model's."""
        kept = np.repeat(np.isin(self._columns, columns), self._function.n_indices)
        bread = np.linalg.pinv(self._tied_information()[np.ix_(kept, kept)], rtol=1e-13, hermitian=True)
        influence = bread @ self._profile[kept]
        n = self._sums["rows"]
        spent = self.smoothing.degrees_of_freedom + kept.sum()
        return influence @ self._sums["meat"] @ influence.T * n / max(n - spent, 1)
