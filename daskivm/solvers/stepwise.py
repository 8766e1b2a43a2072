"""max 2 t'b - b'Ab - cost * (groups in use), by adding and dropping one group of coefficients at a time."""

import numpy as np

_COLLINEAR = 1e-9


def select_groups(
    a: np.ndarray, t: np.ndarray, size: int, start: np.ndarray, cost: float, most: int
) -> np.ndarray:
    """The coefficients, a row for each group of `size`, from the groups in `start`. Unused rows are zero."""
    count = len(t) // size
    # The sweep operator keeps, for every group, the gain of adding it or the loss of dropping it.
    table = np.block([[a, t[:, None]], [t[None], np.zeros((1, 1))]])
    groups = np.arange(len(t)).reshape(count, size)
    tolerance = _COLLINEAR * np.diagonal(a)[groups].max(axis=1) + 1e-300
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
    for _ in range(4 * count):
        values, vectors = np.linalg.eigh(table[groups[:, :, None], groups[:, None, :]])
        free = ~used & (values[:, 0] > tolerance)
        projected = np.einsum("gij,gi->gj", vectors, table[groups, -1])
        worth = np.sum(
            projected**2 / np.maximum(np.abs(values), 1e-300), axis=1, where=(used | free)[:, None]
        )
        weakest = int(np.where(used, worth, np.inf).argmin())
        # Of duplicated columns the first is taken, whatever the rounding.
        strongest = int(np.argmax(free & (worth >= (1 - 1e-6) * worth.max(where=free, initial=0))))
        if used.sum() > size and worth[weakest] < cost:
            toggle(weakest)
        elif free[strongest] and used.sum() < most and (worth[strongest] > cost or used.sum() < size):
            toggle(strongest)
        else:
            break
    return np.where(used[:, None], table[groups, -1], 0.0)
