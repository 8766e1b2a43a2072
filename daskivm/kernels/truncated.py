"""Weighted sums of truncated scores, exact and without an (n, d, d) array.

With S the first-order score and J its derivative, the second-order score is H = S S' - J. An entry of S S'
can exceed tau only if a factor exceeds sqrt(tau). Small entries therefore go through BLAS untruncated, and
each large one costs O(d). Nothing large is added and then taken away, which would destroy the sum.
"""

import math

import numpy as np
from scipy import sparse

from daskivm.errors import InputError
from daskivm.kernels.statistic import CACHED_ENTRIES

_ROWS_A_COLUMN = 4  # a product must be this tall to repay its d x d result
_UFUNC_BUFFER = 64  # with the default, NumPy copies the broadcast roots, which doubles the scaling's cost


def truncate(values: np.ndarray, tau: float) -> np.ndarray:
    """Psi_tau: zero, not clip, every entry beyond tau."""
    return np.where(np.abs(values) <= tau, values, 0.0)


def weighted_gram(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """x' diag(weights) x, for weights of either sign, in the precision of x.

    NumPy computes `a.T @ a` by the half-cost symmetric product, so rows are split by the sign of their
    weight and scaled by its root, a few at a time so that they stay in the cache.
    """
    n, d = x.shape
    height = max(CACHED_ENTRIES // d, _ROWS_A_COLUMN * d)
    total, buffer = np.zeros((d, d)), np.empty((min(height, n), d), x.dtype)
    x, roots = np.ascontiguousarray(x), np.sqrt(np.abs(weights)).astype(x.dtype)[:, None]
    with np.errstate():  # restores the size of the buffer
        np.setbufsize(_UFUNC_BUFFER)
        for accumulate, chosen in ((np.add, weights > 0), (np.subtract, weights < 0)):
            rows = np.flatnonzero(chosen)
            for start in range(0, len(rows), height):
                some = rows[start : start + height]
                scaled = buffer[: len(some)]
                part = x[start : start + height] if len(rows) == n else x.take(some, 0, scaled, "clip")
                np.multiply(part, roots[some], out=scaled)
                accumulate(total, scaled.T @ scaled, out=total)
    return total


def rows_beyond(score: np.ndarray, limit: float) -> np.ndarray:
    """The places of the rows that hold an entry larger than `limit`. Most tiles have none."""
    step, found = max(CACHED_ENTRIES // score.shape[1], 1), [np.empty(0, dtype=int)]
    for start in range(0, len(score), step):
        if _largest(tile := score[start : start + step]) > limit:
            found.append(start + np.flatnonzero((np.abs(tile) > limit).any(axis=1)))
    return np.concatenate(found)


def first_order_sum(score: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """The sum of weights[i] * Psi_tau(S_i), shape (d,)."""
    return weights @ (score if _largest(score) <= tau else truncate(score, tau))


@np.errstate(over="ignore")
def second_order_sum(
    score: np.ndarray,
    derivative: np.ndarray,
    weights: np.ndarray,
    tau: float,
    beyond: np.ndarray | None = None,
) -> np.ndarray:
    """The sum of weights[i] * Psi_tau(H_i), shape (d, d).

    `derivative` is the diagonal of J, broadcastable to (n, d), or all of J, of shape (1, d, d) or (n, d, d).
    `beyond`, if it is in hand, is `rows_beyond` at sqrt(tau).
    """
    largest_derivative = _largest(derivative)
    coupling = derivative[0] if derivative.ndim == 3 else None
    if coupling is not None and (len(derivative) > 1 or largest_derivative >= tau):
        return _row_by_row(score, derivative, weights, tau)

    cutoff = np.sqrt(tau if coupling is None else tau - largest_derivative)
    with_large = rows_beyond(score, cutoff) if beyond is None or coupling is not None else beyond
    rows, large_weights, small_weights = score[with_large], weights[with_large], weights.copy()
    large, small_weights[with_large] = np.abs(rows) > cutoff, 0.0
    total = weighted_gram(score, small_weights)
    if len(with_large):
        total += weighted_gram(np.where(large, 0.0, rows), large_weights)
    if coupling is not None:
        total -= weights.sum() * coupling
    elif derivative.ndim < 2 and derivative.min() >= 0 and largest_derivative <= tau:
        # No small entry's diagonal term can exceed tau, so the Gram matrix already holds their sum.
        diagonal = np.diagonal(total) - weights.sum() * derivative
        diagonal += large_weights @ np.where(large, truncate(rows**2 - derivative, tau) + derivative, 0.0)
    else:
        diagonal = weights @ truncate(score**2 - derivative, tau)

    if len(with_large):
        # A pair of large entries is met from both sides, so each side takes half.
        columns, products = _large_products(rows, large, rows, 1 - large / 2, large_weights, tau, coupling)
        total[columns] += products
        total[:, columns] += products.T
    if coupling is None:
        np.fill_diagonal(total, diagonal)
    return total


@np.errstate(over="ignore")
def cross_sum(left: np.ndarray, right: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """The tile of `second_order_sum` between two disjoint sets of independent columns."""
    large_left, large_right = np.abs(left) > np.sqrt(tau), np.abs(right) > np.sqrt(tau)
    total = (np.where(large_left, 0.0, left) * weights[:, None]).T @ np.where(large_right, 0.0, right)
    columns, products = _large_products(left, large_left, right, None, weights, tau)
    total[columns] += products
    columns, products = _large_products(right, large_right, left, ~large_left, weights, tau)
    total[:, columns] += products.T
    return total


def soft_truncated_sum(score: np.ndarray, precision: float, weights: np.ndarray, kappa: float) -> np.ndarray:
    """The sum of Phi(kappa weights[i] H_i) / kappa, where H = S S' - precision I and Phi acts on eigenvalues.

    H has the eigenvalue |S|^2 - precision along S and -precision elsewhere, so the sum is a weighted Gram
    matrix plus a multiple of I.
    """
    lengths = np.einsum("ij,ij->i", score, score)
    along, across = _phi(kappa * weights * (lengths - precision)), _phi(-kappa * weights * precision)
    total = weighted_gram(score, (along - across) / np.where(lengths > 0, lengths, 1.0))
    total[np.diag_indices_from(total)] += across.sum()
    return total / kappa


def _phi(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.log1p(np.abs(values) + values**2 / 2)


def _largest(values: np.ndarray) -> float:
    """The largest size of a score. Truncation would hide a NaN, so it is refused here."""
    largest = max(values.max(initial=0.0), -values.min(initial=0.0))
    if not math.isfinite(largest):
        raise InputError("The design gave a score that is NaN or infinite. Check that its law covers X.")
    return float(largest)


def _large_products(
    left: np.ndarray,
    large: np.ndarray,
    right: np.ndarray,
    share: np.ndarray | None,
    weights: np.ndarray,
    tau: float,
    coupling: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The left columns that hold a large entry, and their truncated products with every right column."""
    rows, columns = np.nonzero(large)
    touched, slots = np.unique(columns, return_inverse=True)
    total = np.zeros((len(touched), right.shape[1]))
    step = max(CACHED_ENTRIES // right.shape[1], len(touched), 1)
    for start in range(0, len(rows), step):
        i, j, slot = (part[start : start + step] for part in (rows, columns, slots))
        products = right[i] * left[i, j][:, None]
        if coupling is None:
            products = truncate(products, tau)
        else:
            # The caller takes the coupling from every row, so it is given back here.
            products = truncate(products - coupling[j], tau) + coupling[j]
        if share is not None:
            products *= share[i]
        total += sparse.csr_array((weights[i], (slot, np.arange(len(i)))), (len(touched), len(i))) @ products
    return touched, total


def _row_by_row(score: np.ndarray, derivative: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """The literal formula, for a derivative that leaves no entry safely below tau."""
    _largest(score)
    n, d = score.shape
    derivative = np.broadcast_to(derivative, (n, d, d))
    total = np.empty((d, d))
    for j in range(d):
        total[j, j:] = total[j:, j] = weights @ truncate(
            score[:, j:] * score[:, [j]] - derivative[:, j, j:], tau
        )
    return total
