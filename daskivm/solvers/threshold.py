"""argmin_g |g|^2 / 2 - <g, v> + penalty |g|_1."""

import numpy as np
from numpy.typing import ArrayLike

from daskivm.errors import InputError


def soft_threshold(v: ArrayLike, penalty: ArrayLike) -> np.ndarray:
    """Move each entry of `v` toward zero by `penalty`, and stop at zero."""
    values, limit = np.asarray(v, dtype=float), np.asarray(penalty, dtype=float)
    if not (limit >= 0).all():
        raise InputError(f"penalty must be zero or positive; got {penalty!r}.")
    return values - np.clip(values, -limit, limit)
