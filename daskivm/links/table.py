"""Functions tabulated on an even grid: O(1) to fill from a point, and O(1) to read at one."""

import numpy as np


def locate(position: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The node to the left of each position (in grid steps, held to the grid), and the way to the next."""
    position = np.clip(position, 0, size - 1)
    node = np.minimum(position.astype(np.intp), size - 2)
    return node, position - node


def bin_linearly(position: np.ndarray, size: int, values: np.ndarray | float = 1.0) -> np.ndarray:
    """Share each value between the two nodes around its position."""
    node, fraction = locate(position, size)
    return np.bincount(node, values * (1 - fraction), size) + np.bincount(node + 1, values * fraction, size)


def interpolate(table: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Read a table of shape (size,) at positions (n,), or one of (d, size) at positions (n, d)."""
    size = table.shape[-1]
    node, fraction = locate(position, size)
    node += np.arange(0, table.size, size)
    left = table.take(node)
    return left + fraction * (table.take(node + 1) - left)
