"""max 2 t'b - b'Ab - (the penalties of the groups in use), by stepwise selection with the sweep operator."""

import numpy as np

_COLLINEAR = 1e-9  # a coefficient with less of its diagonal left by those in use adds nothing
_TIE = 1e-6  # of duplicated columns the first is taken, whatever the rounding
_MOVES_A_GROUP = 4  # each move raises the objective, so this bound only guards against rounding
_TINY = 1e-300


def _sweep(table: np.ndarray, places: np.ndarray) -> None:
    """The sweep operator, in place. Sweeping a group again takes it back out."""
    for k in places:
        pivot, column = table[k, k], table[:, k].copy()
        table -= np.outer(column, column / pivot)
        table[k] = table[:, k] = column / abs(pivot)
        table[k, k] = -1 / pivot


def select_groups(
    a: np.ndarray, t: np.ndarray, size: int, start: np.ndarray, penalty: float | np.ndarray, most: int
) -> np.ndarray:
    """The coefficients in groups of `size`, a row each, from the groups in `start`. Unused rows are zero.

    Each group pays its `penalty`, and from `size` to `most` are used. The swept table holds, for every
    group, the gain of adding it or the loss of dropping it.
    """
    table = np.block([[a, t[:, None]], [t[None], np.zeros((1, 1))]])
    groups = np.arange(len(t)).reshape(-1, size)
    tolerance = _COLLINEAR * np.diagonal(a)[groups].max(axis=1) + _TINY
    used = np.zeros(len(groups), dtype=bool)
    for g in start[:most]:
        if np.linalg.eigvalsh(table[np.ix_(groups[g], groups[g])])[0] > tolerance[g]:
            _sweep(table, groups[g])
            used[g] = True
    for _ in range(_MOVES_A_GROUP * len(groups)):
        values, vectors = np.linalg.eigh(table[groups[:, :, None], groups[:, None, :]])
        free, held = ~used & (values[:, 0] > tolerance), used.sum()
        projected = np.einsum("gij,gi->gj", vectors, table[groups, -1]) * (used | free)[:, None]
        gain = np.sum(projected**2 / np.maximum(np.abs(values), _TINY), axis=1)
        surplus = gain - penalty
        weakest = int(np.where(used, surplus, np.inf).argmin())
        strongest = int(np.argmax(free & (surplus + _TIE * gain >= surplus.max(where=free, initial=-np.inf))))
        if held > size and surplus[weakest] < 0:
            moved = weakest
        elif free[strongest] and held < most and (surplus[strongest] > 0 or held < size):
            moved = strongest
        else:
            break
        _sweep(table, groups[moved])
        used[moved] = not used[moved]
    return np.where(used[:, None], table[groups, -1], 0.0)
