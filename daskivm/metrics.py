"""Distances between an estimated index and the true one."""

import numpy as np
from numpy.typing import ArrayLike

from daskivm.errors import InputError

__all__ = ["cosine_distance", "sine_distance"]


def cosine_distance(a: ArrayLike, b: ArrayLike) -> float:
    """The distance between two directions, whatever their sign and length.

    Parameters
    ----------
    a, b : array of shape (d,) or (d, 1)
        Two indices.

    Returns
    -------
    float
        1 - |cos| of their angle.

    Examples
    --------
    >>> from daskivm.metrics import cosine_distance
    >>> round(cosine_distance([1, 0], [-3, 4]), 6)
    0.4
    """
    first, second = _orthonormal_pair(a, b)
    if first.shape[1] != 1 or second.shape[1] != 1:
        raise InputError("cosine_distance compares two vectors; use sine_distance for several indices.")
    # Half the squared chord equals 1 - cos, and keeps its digits when the angle is tiny.
    return float(min(np.sum((first - second) ** 2), np.sum((first + second) ** 2)) / 2)


def sine_distance(a: ArrayLike, b: ArrayLike) -> float:
    """The distance between two spans.

    Parameters
    ----------
    a, b : array of shape (d, v)
        Two sets of indices, as columns.

    Returns
    -------
    float
        |P_a - P_b|_F / sqrt(2), where P projects on the columns. At most sqrt(v).

    Examples
    --------
    >>> from daskivm.metrics import sine_distance
    >>> round(sine_distance([[1], [0]], [[3], [4]]), 6)
    0.8
    """
    first, second = _orthonormal_pair(a, b)
    overlap = first.T @ second
    squares = np.sum((second - first @ overlap) ** 2) + np.sum((first - second @ overlap.T) ** 2)
    return float(np.sqrt(squares / 2))


def _orthonormal_pair(a: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    first, second = _orthonormal(a), _orthonormal(b)
    if len(first) != len(second):
        raise InputError(f"The indices must have equal length; got {len(first)} and {len(second)}.")
    return first, second


def _orthonormal(index: ArrayLike) -> np.ndarray:
    columns = np.asarray(index, dtype=float)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or not np.isfinite(columns).all():
        raise InputError("An index must be a finite array of shape (d,) or (d, v).")
    if columns.size and np.linalg.matrix_rank(columns) < columns.shape[1]:
        raise InputError("An index that is zero, or whose columns are dependent, has no direction.")
    return np.linalg.qr(columns)[0]
