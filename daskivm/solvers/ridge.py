"""Ridge regression in which each group of coefficients has its own penalty, by restricted likelihood."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.kernels.statistic import Sums

# Of the constant's information. With less, overlapping terms are singular; with more, a term is gone.
_PENALTIES = (1e-11, 1e4)
_FIRST_PENALTY = 0.1  # the fixed point is reached far sooner from above
_CHARGE = 0.3  # degrees of freedom a group: one that is no better than noise then vanishes, and quickly
_UPDATES = 8  # later ones only finish shrinking what is nearly gone


class Ridge(NamedTuple):
    """Each has shape (p,)."""

    coefficients: np.ndarray
    degrees: np.ndarray


@dataclass(frozen=True, eq=False)
class RidgeSums(Sums):
    """For design rows D_i, and a loss with the information w_i and the score s_i."""

    gram: np.ndarray  # (p, p), sum of w_i D_i D_i'
    score: np.ndarray  # (p,), sum of s_i D_i


def tuned_ridge(
    gram: np.ndarray, moment: np.ndarray, group: np.ndarray, dispersion: float | np.ndarray
) -> Ridge:
    """theta = (G + P)^-1 moment, with the diagonal P by MacKay's fixed point.

    Coefficient j has 1 - P_j (G + P)^-1_jj degrees of freedom. A group's next penalty is the dispersion times
    its degrees and a small charge, over its sum of theta^2. The first coefficient is the constant, and free.
    Each group may have its own dispersion.
    """
    least, most = np.multiply(_PENALTIES, gram[0, 0])
    dispersion = np.maximum(dispersion, least)  # else an exact fit could drop no term
    fresh = np.full(len(gram), _FIRST_PENALTY * gram[0, 0])
    for _ in range(_UPDATES):
        penalty = np.r_[least, fresh[1:]]
        root = linalg.lapack.dtrtri(
            linalg.cholesky(gram + np.diag(penalty), lower=True, check_finite=False), lower=True
        )[0]
        theta, degrees = root @ moment @ root, 1 - penalty * np.einsum("ij,ij->j", root, root)
        squares = np.bincount(group, theta**2) + TINY_VARIANCE
        fresh = np.clip(dispersion * (np.bincount(group, degrees) + _CHARGE) / squares, least, most)[group]
    return Ridge(theta, degrees)
