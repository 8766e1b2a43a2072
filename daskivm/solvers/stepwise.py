"""max 2 t'b - b'Ab - (the penalties of the groups in use), by stepwise selection with the sweep operator."""

import numpy as np

_COLLINEAR = 1e-9  # a group with less of its diagonal left by those in use adds nothing
_TIE = 1e-6  # of duplicated columns the first is taken, whatever the rounding
_MOVES_A_GROUP = 4  # each move raises the objective, so this bound only guards against rounding
_TINY = 1e-300


def select_groups(
    a: np.ndarray, t: np.ndarray, size: int, start: np.ndarray, penalty: float | np.ndarray, most: int
) -> np.ndarray:
    """The coefficients, a row for each group of `size`, from the groups in `start`. Unused rows are zero."""
    count = len(t) // size
    # The sweep operator keeps, for every group, the gain of adding it or the loss of dropping it.
    table = np.block([[a, t[:, None]], [t[None], np.zeros((1, 1))]])
    groups = np.arange(len(t)).reshape(count, size)
    tolerance = _COLLINEAR * np.diagonal(a)[groups].max(axis=1) + _TINY
    used = np.zeros(count, dtype=bool)

    def toggle(g: int) -> None:
        for k in groups[g]:
            pivot, column = table[k, k], table[:, k].copy()
            table[...] -= np.outer(column, column / pivot)
            table[k] = table[:, k] = column / abs(pivot)
            table[k, k] = -1 / pivot
        used[g] = not used[g]

    for g in start[:most]:
        if np.linalg.eigvalsh(table[np.ix_(groups[g], groups[g])])[0] > tolerance[g]:
            toggle(g)
    for _ in range(_MOVES_A_GROUP * count):
        values, vectors = np.linalg.eigh(table[groups[:, :, None], groups[:, None, :]])
        free = ~used & (values[:, 0] > tolerance)
        projected = np.einsum("gij,gi->gj", vectors, table[groups, -1])
        gain = np.sum(projected**2 / np.maximum(np.abs(values), _TINY), axis=1, where=(used | free)[:, None])
        surplus = gain - penalty
        weakest = int(np.where(used, surplus, np.inf).argmin())
        strongest = int(np.argmax(free & (surplus + _TIE * gain >= surplus.max(where=free, initial=-np.inf))))
        if used.sum() > size and surplus[weakest] < 0:
            toggle(weakest)
        elif free[strongest] and used.sum() < most and (surplus[strongest] > 0 or used.sum() < size):
            toggle(strongest)
        else:
            break
    return np.where(used[:, None], table[groups, -1], 0.0)
