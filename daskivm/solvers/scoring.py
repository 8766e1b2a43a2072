"""One step of Fisher scoring for an index function, from its sums: link, directions and choice of columns.

Near the present link coefficients theta and directions B, the penalised loss is the quadratic

    -s'delta + delta' I delta / 2 + (theta + delta_theta)' P (theta + delta_theta) / 2,

where s and I are the score and the information of `solvers/fisher.py`, and P is the smoothing penalty.
"""

from functools import cached_property

import numpy as np

from daskivm.kernels.robust import TIE_DECIMALS, Z_95
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.fisher import FisherSums
from daskivm.solvers.penalties import Penalty, solve
from daskivm.solvers.stepwise import select_groups

_ROWS_A_COEFFICIENT = 5  # with fewer, stepwise selection fits the noise
_DEPENDENT = 1e-10  # indices are dependent if their least variance is this share of their greatest,
_CONSTANT = 1e-12  # or this share of the directions' squared length
_TIE_OVER_INFORMATION = 100  # stiff enough to hold the constraint to 1%, and not so stiff as to cost digits
_TIE_OVER_DISPERSION = 1e3  # holds it when the link is flat, and the information is zero
_PINV_TOLERANCE = 1e-13


def whitened(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray | None:
    """B (B'CB)^-1/2, the nearest directions with uncorrelated unit indices; None if they are dependent."""
    values, vectors = np.linalg.eigh(directions.T @ covariance @ directions)
    if len(values) and not values[0] > max(_DEPENDENT * values[-1], _CONSTANT * np.sum(directions**2)):
        return None
    return directions @ (vectors / np.sqrt(values)) @ vectors.T


class QuadraticModel:
    """The quadratic over the directions' rows at k `columns`, with the link's K coefficients profiled out.

    A link can undo any linear map of its v indices, so B is identified only up to such a map. A move is
    therefore projected off the present indices by T = I - B B'C, and the new directions b are tied to the
    present ones by a stiff penalty on B'Cb - I. C is the covariance of the columns. A `dense` index
    keeps all its columns, and pays the ridge k |b|^2: the prior under which a unit index is shared among k.

    With A = I_theta,theta + P, the link answers a move delta_b by -A^-1 I_theta,b T delta_b. So the efficient
    score is E s and its information is E I_.,b T, where E = T'[-I_b,theta A^-1, 1] has shape (k v, K + k v).
    """

    def __init__(
        self,
        function: IndexFunction,
        sums: FisherSums,
        columns: np.ndarray,
        covariance: np.ndarray,
        dense: bool = False,
    ) -> None:
        self._function, self._sums, self._columns = function, sums, columns
        self._covariance = covariance[np.ix_(columns, columns)]
        self.dispersion, self.dense = sums.pearson / sums.rows, dense
        theta, information, score = function.coefficients, sums.information, sums.score
        link, rest = slice(len(theta)), slice(len(theta), None)
        gram, penalty = information[link, link], Penalty.on_roughness(function.basis.roughness)
        smoothed = solve(gram, gram @ theta + score[link], penalty, self.dispersion, sums.by_cluster)
        self.link_penalty, self.link_degrees = penalty.matrix(smoothed.strengths), smoothed.degrees_of_freedom
        self._link_inverse = smoothed.inverse
        self._link_score = score[link] - self.link_penalty @ theta

        self._present = function.directions_over(columns)
        identity = np.eye(function.n_indices)
        self._constraint = np.kron(self._covariance @ self._present, identity)  # (k v, v^2)
        tangent = np.eye(len(self._constraint)) - np.kron(self._present, identity) @ self._constraint.T
        self._link_response = self._link_inverse @ information[link, rest] @ tangent  # (K, k v)
        self._efficient = np.hstack([-self._link_response.T, tangent.T])
        self._score = self._efficient @ np.concatenate([self._link_score, score[rest]])
        profiled = self._efficient @ information[:, rest] @ tangent
        self._information = (profiled + profiled.T) / 2
        self._stiffness = (
            _TIE_OVER_INFORMATION * np.diagonal(profiled).max(initial=0)
            + _TIE_OVER_DISPERSION * self.dispersion
        )

    @property
    def _ridge(self) -> float:
        return len(self._columns) * self.dispersion * self.design_effects.mean() if self.dense else 0.0

    def _tied_information(self, length: float = 1.0) -> np.ndarray:
        return self._information / length + self._stiffness * self._constraint @ self._constraint.T

    @cached_property
    def design_effects(self) -> np.ndarray:
        """For each column, how far weights and dependence raise the variance of its score.

        A choice among many would favour those whose effect was underrated. So each gets the larger of its
        effects alone and beside the others.
        """
        clusters, k = self._sums.by_cluster, len(self._columns)
        effects = np.ones(k)
        if clusters is None or not k:
            return effects
        for mixing in (np.eye(len(self._score)), self._inverse):
            plain = np.sum(mixing @ self._information * mixing, axis=1)
            # A lone column has none.
            plain += _DEPENDENT * np.sum(mixing @ self._tied_information() * mixing, axis=1)
            found = clusters.design_effects(self.dispersion * plain, (mixing @ self._efficient).T)
            effects = np.maximum(effects, found.reshape(k, -1).mean(axis=1))
        return effects

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self._tied_information(), rtol=_PINV_TOLERANCE, hermitian=True)

    def charge(self, function: IndexFunction, penalty: float | None) -> float:
        """The chi-squared that a function of some of the model's columns pays for them."""
        if self.dense:
            return self._ridge * float(np.sum(function.directions**2)) / self.dispersion
        return (penalty or 0.0) * float(self.design_effects[np.isin(self._columns, function.columns)].sum())

    def score_statistic(self) -> float:
        """Rao's statistic for the present directions, against any others in the model's columns."""
        statistic = self._score @ self._inverse @ self._score
        return float(statistic / self.dispersion / self.design_effects.max(initial=1))

    def step(self, penalty: float | None, length: float = 1.0) -> IndexFunction | None:
        """The optimum when each column in use pays `penalty`, a chi-squared; with None, only the link moves.

        A shorter `length` stiffens the model, so that it too gives exact zeros. None if indices collapse.
        """
        start, directions = self._function, self._present
        v = start.n_indices
        if v and penalty is not None:
            information = self._tied_information(length)
            target = self._score + self._stiffness * self._constraint @ np.eye(v).ravel()
            if self.dense:
                ridge = max(self._ridge, _PINV_TOLERANCE * self._stiffness)  # rounding would swallow less
                shrunk = np.linalg.solve(information + ridge * np.eye(len(target)), target)
                directions = shrunk.reshape(-1, v)
            else:
                sizes = np.linalg.norm(directions, axis=1).round(TIE_DECIMALS)
                in_use = np.argsort(-sizes, kind="stable")[: len(start.columns)]
                most = max(self._sums.rows // (_ROWS_A_COEFFICIENT * v), v)
                penalties = penalty * self.design_effects * self.dispersion
                directions = select_groups(information, target, v, in_use, penalties, most)
        white = whitened(directions, self._covariance)
        if white is None:
            return None
        # The present directions lie in the null space of T, so the new ones serve as the move.
        link_move = length * (self._link_inverse @ self._link_score)
        coefficients = start.coefficients + link_move - self._link_response @ directions.ravel()
        used = white.any(axis=1)
        return IndexFunction(self._columns[used], white[used], start.basis, coefficients)

    def sandwich(self, columns: np.ndarray) -> np.ndarray:
        """The Huber-White covariance of the flattened directions at `columns`, a subset of the model's.

        It is H^-1 E M E' H^-1 n / (n - p), for the efficient information H, the meat M, and p degrees of
        freedom spent: the form known as HC1. For dependent rows M is by cluster (CR1), and is widened so that
        1.96 standard errors reach Student's quantile.
        """
        kept = np.repeat(np.isin(self._columns, columns), self._function.n_indices)
        information = self._tied_information()[np.ix_(kept, kept)] + self._ridge * np.eye(kept.sum())
        influence = np.linalg.pinv(information, rtol=_PINV_TOLERANCE, hermitian=True) @ self._efficient[kept]
        meat, clusters = self._sums.meat, self._sums.by_cluster
        if meat is None:
            assert clusters is not None
            meat = clusters.deviations.T @ clusters.deviations * clusters.widening(Z_95)
        n, spent = self._sums.rows, self.link_degrees + kept.sum()
        return influence @ meat @ influence.T * n / max(n - spent, 1)
