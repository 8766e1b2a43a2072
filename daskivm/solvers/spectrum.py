"""The top of the spectrum of a symmetric matrix."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

_LARGEST_DIRECT = 1500  # Lanczos can miss a repeated eigenvalue, so it serves only where LAPACK is slow
_LARGEST_DIRECT_FOR_ONE = 300  # a repeated value does no harm when only one is sought
_LANCZOS_ROWS_A_PAIR, _SUBSET_ROWS_A_PAIR = 10, 3  # with fewer, a full decomposition is as quick
_LANCZOS_TOLERANCE = 1e-8  # far below any duality gap that is asked for
_KRYLOV_DEPTH = 4  # the guess is the last iteration's answer, so few products mend it


def top_eigenpairs(matrix: np.ndarray | sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues, in falling order, and their vectors as columns.

    Rows with nothing off the diagonal are their own eigenvectors; thresholded matrices are mostly such rows.
    """
    diagonal = matrix.diagonal()
    linked = (matrix != 0).sum(axis=1) > (diagonal != 0)
    core, alone = np.flatnonzero(linked), np.flatnonzero(~linked)
    alone = alone[np.argsort(-diagonal[alone], kind="stable")[:count]]
    values, vectors = _top_of_block(matrix[np.ix_(core, core)] if len(alone) else matrix, count)

    found = len(values)
    values = np.concatenate([values, diagonal[alone]])
    full = np.zeros((len(diagonal), len(values)))
    full[core, :found] = vectors
    full[alone, found + np.arange(len(alone))] = 1.0
    order = np.argsort(-values, kind="stable")[:count]
    return values[order], full[:, order]


def _top_of_block(block: np.ndarray | sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = block.shape[0]
    if size == 0:
        return np.empty(0), np.empty((0, 0))
    large = size > (_LARGEST_DIRECT if count > 1 else _LARGEST_DIRECT_FOR_ONE)
    if large and count < size // _LANCZOS_ROWS_A_PAIR:
        start = np.random.default_rng(0).normal(size=size)
        return eigsh(block, count, which="LA", v0=start, tol=_LANCZOS_TOLERANCE)
    dense = block if isinstance(block, np.ndarray) else block.toarray()
    if size > _SUBSET_ROWS_A_PAIR * count:
        values, vectors = linalg.eigh(dense, subset_by_index=(size - count, size - 1), check_finite=False)
        if len(values) == count:  # LAPACK can return fewer from a cluster of equal eigenvalues
            return values, vectors
    values, vectors = np.linalg.eigh(dense)
    return values[-count:], vectors[:, -count:]


def refine_eigenpairs(matrix: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ritz pairs, in falling order, from a short block Krylov space around a good guess."""
    blocks = [guess]
    for _ in range(_KRYLOV_DEPTH):
        image = matrix @ blocks[-1]
        known = np.hstack(blocks)
        blocks.append(np.linalg.qr(image - known @ (known.T @ image))[0])
    basis = np.linalg.qr(np.hstack(blocks))[0]
    values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
    return values[::-1], basis @ vectors[:, ::-1]
