"""Directions from Stein moments: a soft threshold and the Fantope choose the columns."""

import numpy as np

from daskivm.solvers.fantope import solve_either_sign
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.adaptive.stein import Moments, Stein, shrunk_inverse_root

_WIDEST_START = 60


def stein_directions(stein: Stein, moments: Moments, v: int) -> list[np.ndarray]:
    """Candidates of shape (columns, v), the likeliest first. Each order of moment is blind to some links."""
    covariance, n = stein.covariance, len(stein.sample)
    whitening = stein.inverse_root @ stein.inverse_root
    noise = np.sqrt(np.maximum(np.sum(whitening @ covariance * whitening, axis=1), 1e-12))
    whitening /= noise[:, None]
    # These are z-values, so the thresholds have no units.
    first, second = whitening @ moments.first, whitening @ moments.second @ whitening.T
    level = np.sqrt(stein.sample.cost(1))
    by_first = np.flatnonzero(soft_threshold(first, level))
    leading = solve_either_sign(second, v, 0.7 * level, tol=0.05, max_iter=10).components
    by_second = np.flatnonzero(np.abs(leading).max(axis=1) > 0.02)
    by_rows = np.flatnonzero(np.sum(soft_threshold(second, level) ** 2, axis=1) > level**2)
    strength = first**2 + np.sum(soft_threshold(second, 2.0) ** 2, axis=1) + 1e-3 * moments.first**2
    by_rank = np.argsort(-(strength * (np.diagonal(covariance) > 1e-12)).round(6), kind="stable")
    strongest = by_rank[: max(min(_WIDEST_START, n // 10), v)]

    def on(columns: np.ndarray, first_weight: float, second_weight: float) -> np.ndarray:
        """The top eigenvectors of U^2 + 2 m m' on these columns. Squaring lets the signs in U differ."""
        columns = by_rank[np.isin(by_rank, columns)][:_WIDEST_START]
        root = shrunk_inverse_root(*np.linalg.eigh(covariance[np.ix_(columns, columns)]), n)
        m, u = root @ moments.first[columns], root @ moments.second[np.ix_(columns, columns)] @ root
        vectors = np.linalg.eigh(second_weight * u @ u + 2 * first_weight * np.outer(m, m))[1]
        directions = np.zeros((len(first), v))
        directions[columns] = root @ vectors[:, ::-1][:, :v]
        return directions * np.where(
            directions[np.abs(directions).round(9).argmax(axis=0), np.arange(v)] < 0, -1, 1
        )

    recipes = [
        (np.union1d(by_first, np.union1d(by_second, by_rows)), 1, 1),
        (by_second, 0, 1),
        (strongest, 1, 1),
    ]
    if v == 1:
        recipes += [(by_first, 1, 0), (strongest, 1, 0)]
    return [on(*recipe) for recipe in recipes if len(recipe[0]) >= v]
