"""min theta' G theta - 2 b' theta + lambda |R theta|^2, with lambda by restricted likelihood (REML)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from daskivm.kernels.clusters import ClusterSums

_LAMBDAS = 10.0 ** np.arange(-9, 6.01, 0.25)  # from interpolation to a plane, with G and R'R of equal trace
_RIDGE = 1e-11  # of G's trace: the index may take too few values to fix even a plane
_MOST_ROUGH = 1 - 1e-10  # a basis function with no rows under it would otherwise divide by zero
_HAS_ROWS = 1 - 1e-7  # a rougher function has no rows under it, but for rounding
_WIGGLES = 3  # the smoothest ones decide how far a link may bend


class Smoothing(NamedTuple):
    penalty: np.ndarray  # (K, K), lambda R'R
    inverse: np.ndarray  # (K, K), of G + lambda R'R
    degrees_of_freedom: float  # the trace of that inverse times G


def choose_smoothing(
    gram: np.ndarray,
    moment: np.ndarray,
    roughness: np.ndarray,
    dispersion: float,
    by_cluster: ClusterSums | None = None,
    least_bend: float = 0.0,
) -> Smoothing:
    """For G of shape (K, K), b of shape (K,) and R of shape (r, K).

    With A = G + lambda R'R, it minimises log det A - r log lambda - b' A^-1 b / dispersion. One generalised
    eigendecomposition (the Demmler-Reinsch basis) makes every lambda on the grid cost O(K). With
    `by_cluster`, whose first K scores are the basis's, the dispersion grows by the wiggles' design effect.
    At least `least_bend` degrees of freedom go to penalised functions, if the index has enough values.
    """
    penalty = roughness.T @ roughness
    if len(roughness):
        penalty *= np.trace(gram) / np.trace(penalty)
    ridge = _RIDGE * np.trace(gram) * np.eye(len(gram))
    rough, vectors = linalg.eigh(penalty, gram + penalty + ridge, check_finite=False)
    rough[: len(gram) - len(roughness)] = 0.0
    rough = np.clip(rough, 0, _MOST_ROUGH)
    if by_cluster is not None and len(roughness):
        wiggles = slice(len(gram) - len(roughness), len(gram) - len(roughness) + _WIGGLES)
        mixing = np.pad(vectors[:, wiggles], [(0, by_cluster.totals.shape[2] - len(gram)), (0, 0)])
        dispersion *= by_cluster.design_effects(dispersion * (1 - rough[wiggles]), mixing).mean()
    spectra = (1 - rough) + _LAMBDAS[:, None] * rough
    criterion = (
        np.log(spectra).sum(axis=1)
        - len(roughness) * np.log(_LAMBDAS)
        + ((vectors.T @ moment) ** 2 * (1 - 1 / spectra)).sum(axis=1) / dispersion
    )
    bend = np.sum((1 - rough) / spectra, axis=1, where=rough > 0)
    can_bend = np.count_nonzero((rough > 0) & (rough < _HAS_ROWS)) > least_bend
    best = int(criterion[: max(np.count_nonzero(bend >= least_bend * can_bend), 1)].argmin())
    inverse = (vectors / spectra[best]) @ vectors.T
    return Smoothing(_LAMBDAS[best] * penalty, inverse, float(np.vdot(inverse, gram)))
