"""max <A, V> - penalty |V|_1 over 0 <= V <= I with trace V = rank, by ADMM on one dense matrix.

For any Z with |Z_jk| <= penalty, the sum of the top `rank` eigenvalues of A - Z bounds the objective. ADMM's
scaled multiplier is such a Z, so every iterate carries its own certificate.
"""

from dataclasses import dataclass

import numpy as np

from daskivm.solvers.spectrum import refine_eigenpairs, top_eigenpairs

_SMALL = 64  # below this a full eigendecomposition is the quickest
_SIZE_OVER_GUESS = 8  # the same holds unless the matrix is this many times as wide as the vectors sought
_SPARE_VECTORS = 3  # tracked beyond those in use, so that one which rises is seen
_RELAXATION = 1.6  # over-relaxation, in the usual range of 1.5 to 1.8
_CHECK_EVERY = 5  # iterations; a certificate costs about as much as one
_LEAST_OBJECTIVE = 1e-3  # keeps an objective of zero within reach of a relative gap
_STEP_RANGE = (1e-9, 1.0)  # of the first step, for A scaled to a largest entry of 1
_FADING_ITERATIONS = 200  # by then, the step may change by only a half at a time
_TINY = 1e-300
SLIGHT = 0.02  # a penalty that costs less than this share of the objective leaves V dense


@dataclass(frozen=True)
class Point:
    """A feasible V = vectors diag(weights) vectors', its weights falling, and its objective."""

    vectors: np.ndarray
    weights: np.ndarray
    objective: float

    def matrix(self) -> np.ndarray:
        return _compose(self.vectors, self.weights)


def relative_gap(objective: float, bound: float) -> float:
    """The duality gap, for A scaled to a largest entry of 1."""
    return max(bound - objective, 0.0) / max(abs(objective), abs(bound), _LEAST_OBJECTIVE)


def solve(
    a: np.ndarray, rank: int, penalty: float, dual: np.ndarray, tol: float, max_iter: int, floor: float
) -> tuple[Point, np.ndarray, float, int]:
    """The best point, the best Z, its bound and the iterations, from the start Z = `dual`.

    Gives up early if the bound falls below `floor`.
    """
    values, vectors = top_eigenpairs(a - dual, rank)
    best = _point(a, penalty, vectors, np.ones(rank))
    bound, certificate = values.sum(), dual
    sparse_copy = best.matrix()
    guess = _led_by(vectors, np.random.default_rng(0).normal(size=(len(a), rank + _SPARE_VECTORS)))
    if penalty * np.abs(sparse_copy).sum() < SLIGHT * best.objective:
        dual = penalty * np.sign(sparse_copy)  # the optimal Z, if the penalty zeroes no entry
    step = float(np.clip(penalty * len(a) / 2, *_STEP_RANGE))

    iteration = 0
    while relative_gap(best.objective, bound) > tol and bound >= floor and iteration < max_iter:
        iteration += 1
        target = a - dual
        target /= step
        target += sparse_copy
        vectors, weights, guess = _project(target, rank, guess)
        feasible, previous = _compose(vectors, weights), sparse_copy
        sparse_copy = _RELAXATION * feasible + (1 - _RELAXATION) * previous
        sparse_copy += dual / step
        dual = np.clip(sparse_copy, -penalty / step, penalty / step)
        sparse_copy -= dual
        dual *= step
        if iteration % _CHECK_EVERY and iteration not in (1, 2, max_iter):
            continue

        # Rounding the sparse copy gives exact zeros, which the projection only approaches.
        support = np.diagonal(sparse_copy) > 0
        tried = [best, _point(a, penalty, vectors, weights)]
        if np.count_nonzero(support) >= rank:
            tried.insert(0, _point(a, penalty, _rounded(sparse_copy, support, rank, guess), np.ones(rank)))
        best = max(tried, key=lambda point: point.objective)
        # Ritz values are too low to certify, but they tell when the exact ones are worth their cost.
        estimate = _eigenpairs(a - dual, guess)[0][:rank].sum()
        if len(a) > _SMALL and (
            relative_gap(best.objective, estimate) <= tol or estimate < floor or iteration == max_iter
        ):
            values, vectors = top_eigenpairs(a - dual, rank)
            estimate, guess = values.sum(), _led_by(vectors, guess)
        elif len(a) > _SMALL:
            estimate = np.inf
        if estimate < bound:
            bound, certificate = estimate, dual
        step *= _rebalance(feasible, sparse_copy, previous, dual / step, iteration)
    return best, certificate, float(bound), iteration


def _led_by(vectors: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The guess, with its first columns replaced."""
    return np.linalg.qr(np.hstack([vectors, guess[:, vectors.shape[1] :]]))[0]


def _compose(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scaled = vectors * np.sqrt(weights)
    return np.dot(scaled, scaled.T.copy())


def _point(a: np.ndarray, penalty: float, vectors: np.ndarray, weights: np.ndarray) -> Point:
    v = _compose(vectors, weights)
    return Point(vectors, weights, float(np.vdot(a, v) - penalty * np.abs(v, out=v).sum()))


def _eigenpairs(matrix: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(matrix) > max(_SMALL, _SIZE_OVER_GUESS * guess.shape[1]):
        return refine_eigenpairs(matrix, guess)
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def _rounded(matrix: np.ndarray, support: np.ndarray, rank: int, guess: np.ndarray) -> np.ndarray:
    vectors = np.zeros((len(matrix), rank))
    vectors[support] = _eigenpairs(matrix[np.ix_(support, support)], guess[support])[1][:, :rank]
    return vectors


def _project(matrix: np.ndarray, rank: int, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Project on the Fantope: the vectors, their weights, and the guess for next time."""
    values, vectors = _eigenpairs(matrix, guess)
    # The weights are clip(values - shift, 0, 1); their sum is piecewise linear in the shift.
    values = values - values[rank - 1]
    shifts = np.sort(np.concatenate([values, values - 1]))[::-1]
    traces = np.clip(values - shifts[:, None], 0, 1).sum(axis=1)
    weights = np.clip(values - np.interp(rank, traces, shifts), 0, 1)
    used = np.count_nonzero(weights)
    return vectors[:, :used], weights[:used], vectors[:, : used + _SPARE_VECTORS]


def _rebalance(
    feasible: np.ndarray,
    sparse_copy: np.ndarray,
    previous: np.ndarray,
    multiplier: np.ndarray,
    iteration: int,
) -> float:
    """The factor on the step that evens the relative residuals. It fades, so that ADMM still converges."""
    primal = np.linalg.norm(feasible - sparse_copy) / np.linalg.norm(feasible)
    dual = np.linalg.norm(sparse_copy - previous) / (np.linalg.norm(multiplier) + _TINY)
    limit = 1 + 1 / (1 + (iteration / _FADING_ITERATIONS) ** 2)
    return float(np.clip(np.sqrt(primal / (dual + _TINY)), 1 / limit, limit))
