"""The linear algebra of a penalised regression: (G + P) theta = b, for a Gram matrix G and a penalty P.

A large category's part of G is diagonal, so nothing here costs the square of its levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

_TOLERANCE = 1e-4  # of conjugate gradients, as a share of |b|: far below the sampling error


@dataclass(frozen=True, eq=False)
class LevelGram:
    """G = [[dense, cross'], [cross, levels]], for p columns followed by the L levels of large categories."""

    dense: np.ndarray  # (p, p)
    cross: np.ndarray  # (L, p)
    levels: sparse.csr_array  # (L, L)
    leading: int  # the levels of the first of those categories, whose own block is diagonal

    def __sub__(self, other: "LevelGram") -> "LevelGram":
        dense, cross, levels = self.dense - other.dense, self.cross - other.cross, self.levels - other.levels
        return LevelGram(dense, cross, levels, self.leading)

    def __matmul__(self, theta: np.ndarray) -> np.ndarray:
        top, bottom = np.split(theta, [len(self.dense)])
        return np.append(self.dense @ top + bottom @ self.cross, self.cross @ top + self.levels @ bottom)

    def diagonal(self) -> np.ndarray:
        return np.append(self.dense.diagonal(), self.levels.diagonal())


Gram = np.ndarray | LevelGram


class DenseInverse:
    """V = A^-1 = R'R, from Cholesky's factor of a positive definite A.

    Coefficients that are not `kept` are held at zero, and cost nothing.
    """

    def __init__(self, matrix: np.ndarray, kept: np.ndarray) -> None:
        matrix = matrix if kept.all() else matrix[kept][:, kept]
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=True)
        if failed:  # rounding has made the least eigenvalue negative
            values, vectors = np.linalg.eigh(matrix)
            root = (vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values[-1]))).T
        else:
            root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        self.root = np.zeros((len(root), len(kept)), order="F")
        self.root[:, kept] = root

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        return self.root.T @ (self.root @ vectors)

    def diagonal(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.root, self.root)


class LevelInverse:
    """V = (G + diag(ridge))^-1. The leading category is eliminated exactly, by its Schur complement.

    Any further large category counts by its diagonal alone. That gives its variances, and preconditions
    the conjugate gradients that make a product with V exact.
    """

    def __init__(self, gram: LevelGram, ridge: np.ndarray, kept: np.ndarray) -> None:
        self._gram, self._ridge = gram, ridge
        self._kept = np.append(kept[: len(gram.dense)], np.ones(len(gram.cross), dtype=bool))
        of_dense, of_levels = np.split(ridge, [len(gram.dense)])
        self._pivots = gram.levels.diagonal() + of_levels
        root_pivots = np.sqrt(self._pivots[: gram.leading, None])
        scaled = gram.cross[: gram.leading] / root_pivots
        self._schur = DenseInverse(gram.dense + np.diag(of_dense) - scaled.T @ scaled, kept[: len(of_dense)])
        # The regression of the dense columns on the leading levels.
        self._regression = np.divide(scaled, root_pivots, out=scaled)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        if self._gram.leading == len(self._pivots):
            return self._eliminated(vector)
        shape = len(vector), len(vector)
        system, guess = (
            LinearOperator(shape, times, dtype=float) for times in (self._times, self._eliminated)
        )
        return cg(system, vector * self._kept, rtol=_TOLERANCE, M=guess)[0]

    def _times(self, theta: np.ndarray) -> np.ndarray:
        return (self._gram @ theta + self._ridge * theta) * self._kept

    def _eliminated(self, vector: np.ndarray) -> np.ndarray:
        top, bottom = np.split(vector, [len(self._gram.dense)])
        top = self._schur @ (top - bottom[: self._gram.leading] @ self._regression)
        bottom = bottom / self._pivots
        bottom[: self._gram.leading] -= self._regression @ top
        return np.append(top, bottom)

    def diagonal(self) -> np.ndarray:
        shared, of_levels = self._regression @ self._schur.root.T, 1 / self._pivots
        of_levels[: self._gram.leading] += np.einsum("lj,lj->l", shared, shared)
        return np.append(self._schur.diagonal(), of_levels)


Inverse = DenseInverse | LevelInverse
