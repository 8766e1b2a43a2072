"""max <A, V> - penalty |V|_1 over 0 <= V <= I with trace V = rank, on a growing set of variables."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskivm.errors import InputError, require_count, require_number
from daskivm.solvers import admm
from daskivm.solvers.spectrum import top_eigenpairs
from daskivm.solvers.threshold import soft_threshold

TOLERANCE = 1e-4
MAX_ITER = 3000
_FIRST_SET, _SET_A_RANK = 32, 4  # variables: room for a sparse solution, and quick to solve
_ITER_A_SET = 200  # a set that needs more probably lacks a variable
_LOADING_LEFT_OUT = 0.1  # a new set takes in all but this share of the loading outside the old one
_DECOUPLING_STEPS, _DECOUPLING_LENGTH = 30, 1.8  # of alternating projections, which converge below length 2
_ASYMMETRY = 1e-6  # of the largest entry; rounding in single precision gives less


@dataclass(frozen=True)
class FantopeResult:
    """The solution V.

    Attributes
    ----------
    projection : ndarray of shape (d, d)
        V itself, always feasible. It is built on first use.
    components : ndarray of shape (d, rank)
        Its leading eigenvectors.
    objective, gap : float
        The objective, and the relative duality gap of the whole problem.
    n_iter : int
        The iterations taken.
    converged : bool
        Whether the gap reached `tol`.
    """

    components: np.ndarray
    objective: float
    gap: float
    n_iter: int
    converged: bool
    _factor: np.ndarray = field(repr=False)

    @cached_property
    def projection(self) -> np.ndarray:
        return self._factor @ self._factor.T


def fantope(
    A: ArrayLike, rank: int, penalty: float, *, tol: float = TOLERANCE, max_iter: int = MAX_ITER
) -> FantopeResult:
    """Sparse leading eigenvectors, by Fantope projection and selection.

    Maximises <A, V> - penalty * sum |V_jk| over 0 <= V <= I with trace V = rank.

    Parameters
    ----------
    A : array of shape (d, d)
        Symmetric.
    rank : int
        The number of eigenvectors.
    penalty : float
        A larger one leaves fewer nonzero rows.
    tol : float
        It stops when the relative duality gap is at most this.
    max_iter : int
        It warns if so many iterations do not get there.

    Returns
    -------
    FantopeResult
        The solution, its eigenvectors, and how near the optimum it is.

    Examples
    --------
    >>> from daskivm import fantope
    >>> abs(fantope([[3, 0.1], [0.1, 1]], 1, 0.2).components).round(2).tolist()
    [[1.0], [0.0]]
    """
    matrix = np.asarray(A, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"A must be a square matrix; got shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise InputError("A holds NaN or infinity.")
    if np.abs(matrix - matrix.T).max(initial=0) > _ASYMMETRY * np.abs(matrix).max(initial=0):
        raise InputError("A must be symmetric; pass (A + A.T) / 2.")
    require_count("rank", rank)
    if rank > len(matrix):
        raise InputError(f"rank must be at most the size of A, {len(matrix)}; got {rank}.")
    require_number("penalty", penalty, zero=True)
    require_number("tol", tol)
    require_count("max_iter", max_iter)
    result = solve(matrix, rank, penalty, tol, max_iter)[0]
    warn_if_open(result.gap, tol)
    return result


def warn_if_open(gap: float, tol: float) -> None:
    if gap > tol:
        from sklearn.exceptions import ConvergenceWarning

        message = (
            f"The Fantope solver did not converge: its duality gap is {gap:.2g}, above the tolerance of "
            f"{tol:.2g}. A larger penalty makes the problem easier."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def solve_both_signs(
    matrix: np.ndarray, rank: int, penalty: float, tol: float = TOLERANCE, max_iter: int = MAX_ITER
) -> Iterator[tuple[int, FantopeResult, np.ndarray]]:
    """The sign, solution and certificate for A and for -A. The second is given up once it cannot win."""
    likely = max((1, -1), key=lambda s: top_eigenpairs(soft_threshold(s * matrix, penalty), rank)[0].sum())
    floor = -np.inf
    for sign in (likely, -likely):
        result, slack = solve(sign * matrix, rank, penalty, tol, max_iter, floor)
        yield sign, result, slack
        floor = result.objective


def solve_either_sign(
    matrix: np.ndarray, rank: int, penalty: float, tol: float = TOLERANCE, max_iter: int = MAX_ITER
) -> FantopeResult:
    """The better of the solutions for A and for -A."""
    results = (result for _, result, _ in solve_both_signs(matrix, rank, penalty, tol, max_iter))
    return max(results, key=lambda result: result.objective)


def solve(
    matrix: np.ndarray, rank: int, penalty: float, tol: float, max_iter: int, floor: float = -np.inf
) -> tuple[FantopeResult, np.ndarray]:
    """The solution, and the matrix A - Z that certifies it."""
    scale = float(np.abs(matrix).max()) or 1.0
    a, penalty, floor = matrix / scale, penalty / scale, floor / scale
    slack = soft_threshold(a, penalty)
    np.fill_diagonal(slack, np.diagonal(a) - penalty)  # V_jj >= 0, so Z_jj = penalty is best
    working = np.empty(0, dtype=int)
    values, vectors = top_eigenpairs(slack, rank)
    bound, n_iter = float(values.sum()), 0
    cost = penalty * np.sum(np.abs(vectors).sum(axis=0) ** 2)
    dense = cost < admm.SLIGHT * bound and np.count_nonzero(slack) > slack.size / 2
    while True:
        working = np.arange(len(a)) if dense else _grown(working, slack, vectors, rank)
        whole = len(working) == len(a)
        block: Any = np.s_[:, :] if whole else np.ix_(working, working)
        budget = 0 if bound < floor else max_iter - n_iter if whole else min(_ITER_A_SET, max_iter - n_iter)
        start = a[block] - slack[block]
        point, dual, bound, used = admm.solve(
            a[block], rank, penalty, start, tol if whole else tol / 2, budget, floor
        )
        n_iter += used
        slack[block] = a[block] - dual
        if not whole:  # a part's bound says nothing of the rest
            _decouple(a, slack, penalty, working, point.vectors)
            values, vectors = top_eigenpairs(slack, rank)
            bound = float(values.sum())
        gap = admm.relative_gap(point.objective, bound)
        if gap <= tol or whole or n_iter >= max_iter or bound < floor:
            break

    basis = np.zeros((len(a), len(point.weights)))
    basis[working] = point.vectors
    basis *= np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])
    factor = basis * np.sqrt(point.weights)
    result = FantopeResult(basis[:, :rank], point.objective * scale, gap, n_iter, bool(gap <= tol), factor)
    slack *= scale
    return result, slack


def _grown(working: np.ndarray, slack: np.ndarray, vectors: np.ndarray, rank: int) -> np.ndarray:
    """The working set, with the variables that weigh most in the directions that keep the bound high."""
    loading = np.sum(vectors**2, axis=1)
    outside = np.ones(len(slack), dtype=bool)
    outside[working] = False
    heavy = np.sort(loading[outside])
    needed = int(np.count_nonzero(np.cumsum(heavy) > _LOADING_LEFT_OUT * heavy.sum()))
    size = len(working) + max(len(working), needed, _FIRST_SET, _SET_A_RANK * rank)
    if size > len(slack) / 2:
        return np.arange(len(slack))
    order = np.lexsort((-np.diagonal(slack), -loading, outside))
    return np.sort(order[:size])


def _decouple(
    a: np.ndarray, slack: np.ndarray, penalty: float, working: np.ndarray, vectors: np.ndarray
) -> None:
    """Move Z between the working set and the rest, within its box, toward (A - Z) V = 0.

    The solution's vectors then stay eigenvectors of the whole A - Z, so that noise above the penalty does
    not pull its neighbours into the working set.
    """
    rest = np.setdiff1d(np.arange(len(a)), working)
    cross = a[np.ix_(rest, working)]
    residual = soft_threshold(cross, penalty)
    for _ in range(_DECOUPLING_STEPS):
        moved = residual - _DECOUPLING_LENGTH * (residual @ vectors) @ vectors.T
        residual = np.clip(moved, cross - penalty, cross + penalty)
    slack[np.ix_(rest, working)] = residual
    slack[np.ix_(working, rest)] = residual.T
