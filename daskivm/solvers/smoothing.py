"""min theta' G theta - 2 b' theta + lambda |R theta|^2, with lambda chosen by restricted likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_STRENGTHS = 10.0 ** np.arange(-9, 6.01, 0.25)


class Smoothing(NamedTuple):
    penalty: np.ndarray  # lambda R'R
    inverse: np.ndarray  # of G + lambda R'R
    degrees_of_freedom: float


def choose_smoothing(
    gram: np.ndarray, moment: np.ndarray, roughness: np.ndarray, dispersion: float
) -> Smoothing:
    """One generalised eigendecomposition makes every lambda on the grid cost O(K)."""
    penalty = roughness.T @ roughness
    if len(roughness):
        penalty *= np.trace(gram) / np.trace(penalty)
    ridge = 1e-11 * np.trace(gram) * np.eye(len(gram))  # the index may take too few values to fix a plane
    rough, vectors = linalg.eigh(penalty, gram + penalty + ridge, check_finite=False)
    rough[: len(gram) - len(roughness)] = 0.0
    rough = np.clip(rough, 0, 1 - 1e-10)
    spectra = (1 - rough) + _STRENGTHS[:, None] * rough
    criterion = (
        np.log(spectra).sum(axis=1)
        - len(roughness) * np.log(_STRENGTHS)
        + ((vectors.T @ moment) ** 2 * (1 - 1 / spectra)).sum(axis=1) / dispersion
    )
    best = int(criterion.argmin())
    inverse = (vectors / spectra[best]) @ vectors.T
    return Smoothing(_STRENGTHS[best] * penalty, inverse, float(np.vdot(inverse, gram)))
