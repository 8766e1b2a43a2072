"""argmin_g |g|^2 / 2 - <g, v> + penalty |g|_1."""

import numpy as np
from numpy.typing import ArrayLike

from daskivm.errors import InputError


def soft_threshold(v: ArrayLike, penalty: ArrayLike) -> np.ndarray:
    """Move each entry toward zero, and stop at zero.

    Parameters
    ----------
    v, penalty : array
        The entries, and how far to move them. The two are broadcast together.

    Returns
    -------
    ndarray
        sign(v) max(|v| - penalty, 0).

    Examples
    --------
    >>> from daskivm import soft_threshold
    >>> soft_threshold([3, 0.5, -2], 1)
    array([ 2.,  0., -1.])
    """
    values, limit = np.asarray(v, dtype=float), np.asarray(penalty, dtype=float)
    if not (limit >= 0).all():
        raise InputError(f"penalty must be zero or positive; got {penalty!r}.")
    return values - np.clip(values, -limit, limit)
