"""Weighted sums of truncated scores, exact and without an (n, d, d) array.

With S the first-order score and J its derivative, the second-order score is H = S S' - J. An entry of S S'
can exceed tau only if a factor exceeds sqrt(tau). Small entries therefore go through BLAS untruncated, and
each large one costs O(d). Nothing large is added and then taken away, which would destroy the sum.
"""

import math

import numpy as np
from scipy import sparse

from daskivm.errors import NotFiniteScoreError

_CACHED_ENTRIES = 2**17  # 1 MiB
_FEWEST_CACHED_ROWS = 384  # below this, NumPy's overhead outweighs the cache
_ROWS_A_COLUMN = 4  # a product must be this tall to repay its d x d result
_UFUNC_BUFFER = 64  # with the default, NumPy copies the broadcast roots, which doubles the scaling's cost


def truncate(values: np.ndarray, tau: float) -> np.ndarray:
    """Psi_tau: zero, not clip, every entry beyond tau."""
    return np.where(np.abs(values) <= tau, values, 0.0)


def weighted_gram(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """x' diag(weights) x, for weights of either sign."""
    return _gram_of_small(x, weights, None)[0]


def _gram_of_small(x: np.ndarray, weights: np.ndarray, cutoff: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The weighted Gram matrix with entries beyond `cutoff` taken as zero, and the rows that hold them.

    NumPy computes `a.T @ a` by the half-cost symmetric product, so rows are split by the sign of their
    weight and scaled by its root. They are gathered, checked and scaled while they sit in the cache.
    """
    x = np.ascontiguousarray(x)
    n, d = x.shape
    step = max(_CACHED_ENTRIES // d, _FEWEST_CACHED_ROWS)
    height = step if step >= _ROWS_A_COLUMN * d else n
    # Rows of zero weight add nothing, but their entries may still have to be checked.
    added = weights > 0 if cutoff is None else weights >= 0
    signs = [(np.add, np.flatnonzero(added)), (np.subtract, np.flatnonzero(weights < 0))]
    buffer = np.empty((min(height, max(len(rows) for _, rows in signs)), d))
    with_large = [np.empty(0, dtype=int)]

    def gram(rows: np.ndarray) -> np.ndarray:
        roots = np.sqrt(np.abs(weights[rows]))[:, None]
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            part = x.take(some, axis=0, out=buffer[start : start + len(some)], mode="clip")
            if cutoff is not None and _largest(part) > cutoff:
                large = np.abs(part) > cutoff
                with_large.append(some[large.any(axis=1)])
                part[large] = 0.0
            part *= roots[start : start + step]
        scaled = buffer[: len(rows)]
        return scaled.T @ scaled

    with np.errstate():
        np.setbufsize(_UFUNC_BUFFER)
        total = np.zeros((d, d))
        for accumulate, rows in signs:
            for start in range(0, len(rows), height):
                accumulate(total, gram(rows[start : start + height]), out=total)
    return total, np.concatenate(with_large)


def first_order_sum(score: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """The sum of weights[i] * Psi_tau(S_i), shape (d,)."""
    return weights @ (score if _largest(score) <= tau else truncate(score, tau))


@np.errstate(over="ignore")
def second_order_sum(
    score: np.ndarray, derivative: np.ndarray, weights: np.ndarray, tau: float
) -> np.ndarray:
    """The sum of weights[i] * Psi_tau(H_i), shape (d, d).

    `derivative` is the diagonal of J, broadcastable to (n, d), or all of J, of shape (1, d, d) or (n, d, d).
    """
    largest_derivative = _largest(derivative)
    coupling = derivative[0] if derivative.ndim == 3 else None
    if coupling is not None and (len(derivative) > 1 or largest_derivative >= tau):
        return _row_by_row(score, derivative, weights, tau)

    cutoff = np.sqrt(tau if coupling is None else tau - largest_derivative)
    total, with_large = _gram_of_small(score, weights, cutoff)
    rows, large_weights = score[with_large], weights[with_large]
    large = np.abs(rows) > cutoff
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
        raise NotFiniteScoreError(
            "The design gave a score that is NaN or infinite. Check that its law covers X."
        )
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
    step = max(_CACHED_ENTRIES // right.shape[1], len(touched), 1)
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
