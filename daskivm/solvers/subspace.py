"""A ridge regression on very many columns Z, for every fold of the rows and every penalty at once.

It minimises L(offset + N gamma + Z beta) + lambda |beta|^2 / 2, where the few columns N are free. Each fold's
beta is sought among the directions so far, and each pass over Z adds one: the gradient. For a quadratic
loss that is the method of conjugate gradients. The held-out loss chooses lambda.
"""

from typing import NamedTuple

import numpy as np

from daskivm.kernels.losses import Loss

# Penalties, over the information of all the columns together: from a near interpolation to no fit at all.
_PENALTIES = np.append(np.geomspace(1e-7, 10, 33), 1e9)
_FISHER_STEPS = 2  # after each pass; the next pass corrects what they leave
_FREE_RIDGE = 1e-6  # of the constant's information; a rare free column may have no entry in a fold
_ROUNDING = 1e-10  # of a unit direction's square


class Pass(NamedTuple):
    """What a pass gives for each of F folds' direction v, training weights W and scores u."""

    values: np.ndarray  # (F, n), Z v
    curvature: np.ndarray  # (F, d), Z' W Z v
    gradient: np.ndarray  # (F, d), Z' u


class SubspaceRidge:
    """`held_out`, shape (F, n), marks each fold's rows. `squares`, shape (d,), is the mean of each z^2.

    `free` holds the columns of N beside its constant.
    """

    def __init__(
        self, loss: Loss, offset: np.ndarray, held_out: np.ndarray, squares: np.ndarray, free: np.ndarray
    ) -> None:
        (folds, n), d = held_out.shape, len(squares)
        self._loss, self._offset, self._held_out = loss, offset, held_out
        self.weights = loss.information * ~held_out
        self.information = squares * self.weights.sum() / folds  # of each column alone
        self._free = np.vstack([np.ones(n), free])  # N'
        self._directions, self._curvatures = np.empty((2, folds, 0, d))
        self._values = np.empty((folds, 0, n))
        self._theta = np.empty((folds, 0))
        self.fitted = np.tile(offset, (folds, 1))
        self.penalty = float(self.information.sum())
        self.gains = np.zeros(n)  # each row's fall in the held-out loss, against the free columns alone
        self._solve()

    @property
    def scores(self) -> np.ndarray:
        """u, shape (F, n): minus the loss's derivative at each fold's training rows."""
        return np.array([self._loss.derivatives(values).score for values in self.fitted]) * ~self._held_out

    @property
    def coefficients(self) -> np.ndarray:
        """beta, shape (F, d)."""
        return np.einsum("fk,fkd->fd", self._theta, self._directions)

    @property
    def held_out_values(self) -> np.ndarray:
        """Each row's value, by the fit that did not see it."""
        return np.sum(self.fitted * self._held_out, axis=0)

    @property
    def held_out_block(self) -> np.ndarray:
        """The part of those that is Z beta."""
        return np.einsum("fk,fkn,fn->n", self._theta, self._values, self._held_out)

    def direction(self, gradient: np.ndarray, in_block: np.ndarray) -> np.ndarray:
        """The next direction, shape (F, d), from Z' u. It is of unit length, and orthogonal to the others."""
        direction = (gradient - self.penalty * self.coefficients) * in_block
        for _ in range(2):  # a second sweep of Gram and Schmidt mends the rounding of the first
            along = np.einsum("fkd,fd->fk", self._directions, direction)
            direction -= np.einsum("fk,fkd->fd", along, self._directions)
        return direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), np.finfo(float).tiny)

    def step(
        self, direction: np.ndarray, products: Pass, places: np.ndarray, freed: np.ndarray
    ) -> np.ndarray:
        """Takes in a pass, and frees Z's columns at `places`, whose values have shape (m, n).

        Returns Z' u at the new solution, but for what the free columns have moved.
        """
        before = self.coefficients
        self._directions = np.concatenate([self._directions, direction[:, None]], axis=1)
        self._curvatures = np.concatenate([self._curvatures, products.curvature[:, None]], axis=1)
        self._values = np.concatenate([self._values, products.values[:, None]], axis=1)
        if len(places):
            self._set_free(places, freed)
        self._solve()
        moves = self._theta - np.einsum("fkd,fd->fk", self._directions, before)
        return products.gradient - np.einsum("fk,fkd->fd", moves, self._curvatures)

    def _set_free(self, places: np.ndarray, columns: np.ndarray) -> None:
        """The columns leave the directions, which are then made orthonormal again."""
        self._free = np.vstack([self._free, columns])
        self._values -= self._directions[:, :, places] @ columns
        self._directions[:, :, places] = 0
        values, vectors = np.linalg.eigh(self._directions @ self._directions.mT)
        whitening = vectors.mT / np.sqrt(np.where(values > _ROUNDING, values, np.inf))[:, :, None]
        self._directions, self._values = whitening @ self._directions, whitening @ self._values
        self._curvatures = whitening @ self._curvatures

    def _solve(self) -> None:
        penalties = _PENALTIES * self.information.sum()
        designs = [np.vstack([self._free, values]) for values in self._values]
        grams = [design * weight @ design.T for design, weight in zip(designs, self.weights, strict=True)]
        for _ in range(_FISHER_STEPS):
            working = self.weights * (self.fitted - self._offset) + self.scores
            paths = [
                _ridge_path(gram, design @ response, len(self._free), penalties)
                for gram, design, response in zip(grams, designs, working, strict=True)
            ]
            held_out = [design[:, rows] for design, rows in zip(designs, self._held_out, strict=True)]
            totals = [self._held_out_losses(held_out, at).sum() for at in np.swapaxes(paths, 0, 1)]
            best = int(np.argmin(totals))
            chosen, without_block = np.swapaxes(paths, 0, 1)[[best, -1]]
            self.fitted = self._offset + np.array(list(map(np.matmul, chosen, designs)))
        self._theta = chosen[:, len(self._free) :]
        self.penalty = float(penalties[best]) if self._theta.size else self.penalty
        self.gains = self._held_out_losses(held_out, without_block) - self._held_out_losses(held_out, chosen)

    def _held_out_losses(self, designs: list[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
        values = self._offset.copy()
        for rows, design, theta in zip(self._held_out, designs, coefficients, strict=True):
            values[rows] += theta @ design
        return self._loss.by_row(values)


def _ridge_path(gram: np.ndarray, moment: np.ndarray, free: int, penalties: np.ndarray) -> np.ndarray:
    """The solution for each penalty, shape (L, p). The first `free` coefficients are eliminated."""
    top, cross = gram[:free, :free], gram[:free, free:]
    ridge = np.full(free, _FREE_RIDGE * top[0, 0])
    ridge[0] = np.finfo(float).tiny  # the constant takes what a fold cannot tell from it
    top = top + np.diag(ridge)
    alone, response = np.linalg.solve(top, moment[:free]), np.linalg.solve(top, cross)
    values, vectors = np.linalg.eigh(gram[free:, free:] - cross.T @ response)
    rotated = (moment[free:] - cross.T @ alone) @ vectors
    theta = rotated / (np.maximum(values, 0) + penalties[:, None]) @ vectors.T
    return np.hstack([alone - theta @ response.T, theta])
