"""max 2 t'b - b'Ab - (the penalties of the groups in use), by stepwise selection with the sweep operator."""

import numpy as np

_COLLINEAR = 1e-9  # a coefficient with less of its diagonal left by those in use adds nothing
_TIE = 1e-6  # of duplicated columns the first is taken, whatever the rounding
_MOVES_A_GROUP = 4  # each move raises the objective, so this bound only guards against rounding
_TINY = 1e-300


class _Sweep:
    """The sweep operator keeps, for every group, the gain of adding it or the loss of dropping it."""

    def __init__(self, a: np.ndarray, t: np.ndarray, group_of: np.ndarray) -> None:
        self.table = np.block([[a, t[:, None]], [t[None], np.zeros((1, 1))]])
        self.sizes = np.bincount(group_of)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self._tolerance = _COLLINEAR * np.maximum.reduceat(np.diagonal(a), self._starts) + _TINY
        self.swept, self.used = np.zeros(len(t), dtype=bool), np.zeros(len(self.sizes), dtype=bool)

    def _pivot(self, k: int) -> None:
        table = self.table
        pivot, column = table[k, k], table[:, k].copy()
        table -= np.outer(column, column / pivot)
        table[k] = table[:, k] = column / abs(pivot)
        table[k, k] = -1 / pivot
        self.swept[k] = not self.swept[k]

    def _members(self, g: int) -> np.ndarray:
        return self._starts[g] + np.arange(self.sizes[g])

    def add(self, g: int) -> None:
        """Those of its coefficients that others do not repeat."""
        for k in self._members(g):
            if not self.swept[k] and self.table[k, k] > self._tolerance[g]:
                self._pivot(k)
        self.used[g] = self.swept[self._members(g)].any()

    def drop(self, g: int) -> None:
        for k in self._members(g)[self.swept[self._members(g)]]:
            self._pivot(k)
        self.used[g] = False
        for other in np.flatnonzero(self.used & (np.add.reduceat(self.swept, self._starts) < self.sizes)):
            self.add(int(other))

    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """For each group, and the coefficients that it would add or take away."""
        gains, ranks = np.zeros((2, len(self.sizes)))
        for size in np.unique(self.sizes):
            groups = np.flatnonzero(self.sizes == size)
            members = self._starts[groups, None] + np.arange(size)
            live = self.swept[members] == self.used[groups, None]
            blocks = self.table[members[:, :, None], members[:, None, :]] * (
                live[:, :, None] & live[:, None, :]
            )
            values, vectors = np.linalg.eigh(blocks)
            # A swept block is minus an inverse, so its eigenvalues come first.
            real = np.where(
                self.used[groups, None],
                np.arange(size) < live.sum(axis=1)[:, None],
                values > self._tolerance[groups, None],
            )
            projected = np.einsum("gij,gi->gj", vectors, self.table[members, -1] * live)
            gains[groups] = np.sum(projected**2 / np.maximum(np.abs(values), _TINY), axis=1, where=real)
            ranks[groups] = real.sum(axis=1)
        return gains, ranks


def select_groups(
    a: np.ndarray,
    t: np.ndarray,
    size: int,
    start: np.ndarray,
    penalty: float | np.ndarray,
    most: int,
    blocks: np.ndarray | None = None,
) -> np.ndarray:
    """The coefficients in rows of `size`, from the rows in `start`. Unused rows are zero.

    Each row pays its `penalty`, and from `size` to `most` rows are used. A run of rows with one number in
    `blocks` is a group; by default each row is its own.
    """
    count = len(t) // size
    group_of = np.arange(count) if blocks is None else np.unique(blocks, return_inverse=True)[1]
    sweep, penalties = (
        _Sweep(a, t, np.repeat(group_of, size)),
        np.bincount(group_of, np.broadcast_to(penalty, count)),
    )
    for g in dict.fromkeys(group_of[start]):
        if sweep.swept.sum() + sweep.sizes[g] <= most * size:
            sweep.add(g)
    for _ in range(_MOVES_A_GROUP * len(penalties)):
        (gain, rank), held = sweep.gains(), sweep.swept.sum()
        free = ~sweep.used & (rank >= size) & (held + rank <= most * size)
        spare, surplus = sweep.used & (held - rank >= size**2), gain - penalties
        weakest = int(np.where(spare, surplus, np.inf).argmin())
        strongest = int(np.argmax(free & (surplus + _TIE * gain >= surplus.max(where=free, initial=-np.inf))))
        if spare[weakest] and surplus[weakest] < 0:
            sweep.drop(weakest)
        elif free[strongest] and (surplus[strongest] > 0 or held < size**2):
            sweep.add(strongest)
        else:
            break
    return np.where(sweep.swept, sweep.table[:-1, -1], 0.0).reshape(count, size)
