"""One step of Fisher scoring for an index function, from its sums: link, directions and choice of columns.

Near the present link coefficients theta and directions B, the penalised loss is the quadratic

    -s'delta + delta' I delta / 2 + (theta + delta_theta)' P (theta + delta_theta) / 2,

where s and I are the score and the information of `kernels/fisher.py`, and P is the smoothing penalty.
"""

from typing import NamedTuple

import numpy as np

from daskivm.kernels.fisher import FisherSums
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.smoothing import choose_smoothing
from daskivm.solvers.stepwise import select_groups

_ROWS_A_COEFFICIENT = 5  # with fewer, stepwise selection fits the noise
_DEPENDENT = 1e-10  # indices are dependent if their least variance is this share of their greatest,
_CONSTANT = 1e-12  # or this share of the directions' squared length
_TIE_OVER_INFORMATION = 100  # stiff enough to hold the constraint to 1%, and not so stiff as to cost digits
_TIE_OVER_DISPERSION = 1e3  # holds it when the link is flat, and the information is zero
_TIE_DECIMALS = 9
_PINV_TOLERANCE = 1e-13


def whitened(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray | None:
    """B (B'CB)^-1/2, the nearest directions with uncorrelated unit indices; None if they are dependent."""
    values, vectors = np.linalg.eigh(directions.T @ covariance @ directions)
    if len(values) and not values[0] > max(_DEPENDENT * values[-1], _CONSTANT * np.sum(directions**2)):
        return None
    return directions @ (vectors / np.sqrt(values)) @ vectors.T


class Step(NamedTuple):
    function: IndexFunction
    gain: float  # the fall in the loss that the quadratic model predicts, as a chi-squared


class QuadraticModel:
    """The quadratic over the directions' rows at k `columns`, with the link's K coefficients profiled out.

    A link can undo any linear map of its v indices, so B is identified only up to such a map. A move is
    therefore projected off the present indices by T = I - B B'C, and the new directions b are tied to the
    present ones by a stiff penalty on B'Cb - I. C is the covariance of the columns.

    With A = I_theta,theta + P, the link answers a move delta_b by -A^-1 I_theta,b T delta_b. So the efficient
    score is E s and its information is E I_.,b T, where E = T'[-I_b,theta A^-1, 1] has shape (k v, K + k v).
    """

    def __init__(
        self, function: IndexFunction, sums: FisherSums, columns: np.ndarray, covariance: np.ndarray
    ) -> None:
        self._function, self._sums, self._columns = function, sums, columns
        self._covariance = covariance[np.ix_(columns, columns)]
        self.dispersion = sums.pearson / sums.rows
        theta, information, score = function.coefficients, sums.information, sums.score
        link, rest = slice(len(theta)), slice(len(theta), None)
        gram = information[link, link]
        self.smoothing = choose_smoothing(
            gram, gram @ theta + score[link], function.basis.roughness, self.dispersion
        )
        self._link_score = score[link] - self.smoothing.penalty @ theta

        self._present = function.directions_over(columns)
        identity = np.eye(function.n_indices)
        self._constraint = np.kron(self._covariance @ self._present, identity)  # (k v, v^2)
        tangent = np.eye(len(self._constraint)) - np.kron(self._present, identity) @ self._constraint.T
        self._link_response = self.smoothing.inverse @ information[link, rest] @ tangent  # (K, k v)
        self._efficient = np.hstack([-self._link_response.T, tangent.T])
        self._score = self._efficient @ np.concatenate([self._link_score, score[rest]])
        profiled = self._efficient @ information[:, rest] @ tangent
        self._information = (profiled + profiled.T) / 2
        self._stiffness = (
            _TIE_OVER_INFORMATION * np.diagonal(profiled).max(initial=0)
            + _TIE_OVER_DISPERSION * self.dispersion
        )

    def _tied_information(self, length: float = 1.0) -> np.ndarray:
        return self._information / length + self._stiffness * self._constraint @ self._constraint.T

    def step(self, penalty: float | None, length: float = 1.0) -> Step | None:
        """The optimum when each column in use pays `penalty`, a chi-squared; with None, only the link moves.

        A shorter `length` stiffens the model, so that it too gives exact zeros. None if indices collapse.
        """
        start, directions = self._function, self._present
        v = start.n_indices
        if v and penalty is not None:
            target = self._score + self._stiffness * self._constraint @ np.eye(v).ravel()
            sizes = np.linalg.norm(directions, axis=1).round(_TIE_DECIMALS)
            in_use = np.argsort(-sizes, kind="stable")[: len(start.columns)]
            most = max(self._sums.rows // (_ROWS_A_COEFFICIENT * v), v)
            directions = select_groups(
                self._tied_information(length), target, v, in_use, penalty * self.dispersion, most
            )
        white = whitened(directions, self._covariance)
        if white is None:
            return None
        # The present directions lie in the null space of T, so the new ones serve as the move.
        move, link_move = directions.ravel(), length * self.smoothing.inverse @ self._link_score
        gain = (link_move @ self._link_score + move @ self._information @ move) / self.dispersion
        used = white.any(axis=1)
        coefficients = start.coefficients + link_move - self._link_response @ move
        return Step(IndexFunction(self._columns[used], white[used], start.basis, coefficients), float(gain))

    def sandwich(self, columns: np.ndarray) -> np.ndarray:
        """The Huber-White covariance of the flattened directions at `columns`, a subset of the model's.

        It is H^-1 E M E' H^-1 n / (n - p), for the efficient information H, the meat M, and p degrees of
        freedom spent: the form known as HC1.
        """
        assert self._sums.meat is not None
        kept = np.repeat(np.isin(self._columns, columns), self._function.n_indices)
        information = self._tied_information()[np.ix_(kept, kept)]
        influence = np.linalg.pinv(information, rtol=_PINV_TOLERANCE, hermitian=True) @ self._efficient[kept]
        n, spent = self._sums.rows, self.smoothing.degrees_of_freedom + kept.sum()
        return influence @ self._sums.meat @ influence.T * n / max(n - spent, 1)
