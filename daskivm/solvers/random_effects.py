"""One category's effects as random effects, and the test that they are all zero. Both cost O(n + L)."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.kernels.statistic import CACHED_ENTRIES

MANY_ROWS = 100  # a row is then too small a part of its level's effect to need holding out
_PRIOR_ROWS = 10  # what shrinkage is worth to a typical category
_VARIANCES = np.geomspace(1e-4, 2, 25)  # of the effects, as shares of that of the levels' raw means


class LevelMeans(NamedTuple):
    """Each has shape (L,). A level with no rows has an infinite noise."""

    means: np.ndarray
    noise: np.ndarray  # their variances


class Prior(NamedTuple):
    centre: float
    variances: np.ndarray  # (L,)
    plausible: float  # the posterior mean of tau^2, which unlike its likeliest value is never near zero

    def effects(self, levels: LevelMeans) -> np.ndarray:
        """The posterior means: tau^2 / (tau^2 + noise) of the way from the centre to the level's own mean."""
        return self.variances / (self.variances + levels.noise) * (levels.means - self.centre)

    def errors(self, levels: LevelMeans) -> np.ndarray:
        return (1 / np.maximum(self.variances, self.plausible) + 1 / levels.noise) ** (-1 / 2)


def fit_prior(levels: LevelMeans, scatter: np.ndarray) -> Prior:
    """The mean of level l is normal, with variance tau^2 + noise_l. Restricted likelihood chooses tau^2.

    One loud level among many quiet ones is no draw from that law. So a level keeps as its own variance what
    its square exceeds the universal threshold by, 2 log L times the `scatter` that its own rows show.
    """
    means, noise = (one[np.isfinite(levels.noise)] for one in levels)
    if not len(means):
        return Prior(0.0, np.full(len(scatter), TINY_VARIANCE), TINY_VARIANCE)
    variances = _VARIANCES * max(means.var(), noise.min())
    some = np.array_split(variances, min(len(variances), -(-len(variances) * len(means) // CACHED_ENTRIES)))
    centres, deviance = np.hstack([_restricted_fit(means, part[:, None] + noise) for part in some])
    best = deviance.argmin()
    posterior = np.exp((deviance[best] - deviance) / 2) * np.sqrt(variances)  # under a prior flat in tau
    threshold = 2 * np.log(len(scatter)) * np.maximum(scatter, levels.noise)
    own = np.maximum((levels.means - centres[best]) ** 2 - threshold, variances[best])
    return Prior(centres[best], own, np.average(variances, weights=posterior))


def _restricted_fit(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The centre and the deviance, for each row of `variances`, shape (m, L)."""
    precision = 1 / variances
    centres = precision @ means / precision.sum(axis=1)
    deviance = np.sum(precision * (means - centres[:, None]) ** 2 - np.log(precision), axis=1)
    return np.array([centres, deviance + np.log(precision.sum(axis=1))])


def cluster_optimism(code: np.ndarray, cluster: np.ndarray, residual: np.ndarray) -> float:
    """How far the mean square grows if each level's effect is fitted without the rest of a row's cluster."""
    cell = np.unique(code * (cluster.max() + 1) + cluster, return_inverse=True)[1]
    rows = np.bincount(code)[code]
    centred = residual - (np.bincount(code, residual) / np.maximum(np.bincount(code), 1))[code]
    shift = (np.bincount(cell, centred)[cell] - centred) / (rows - np.bincount(cell)[cell] + _PRIOR_ROWS)
    return max(float(np.mean((residual + shift) ** 2) / (np.mean(residual**2) + TINY_VARIANCE)), 1.0)


class LevelTest(NamedTuple):
    pvalue: float
    design_effect: float


def level_test(code: np.ndarray, score: np.ndarray, cluster: np.ndarray | None = None) -> LevelTest:
    """Whether centred scores of one level agree, beyond those that share a cluster.

    With S_lg the sum over level l in cluster g, T = sum over l of (sum over g != h of S_lg S_lh) / n_l. It
    has mean zero whatever the dependence within a cluster, and is read as a scaled chi-squared with the same
    variance and skew. For independent rows that is the analysis of variance.
    """
    rows, sums = np.maximum(np.bincount(code), 1), score
    if cluster is not None:
        cells, cell = np.unique(code * (cluster.max() + 1) + cluster, return_inverse=True)
        code, sums = cells // (cluster.max() + 1), np.bincount(cell, score)
    total, squares, fourths = (np.bincount(code, one) for one in (sums, sums**2, (sums**2) ** 2))
    sizes = np.sqrt(np.maximum(squares**2 - fourths, 0)) / rows
    design_effect = max(squares.sum() / max(score @ score, TINY_VARIANCE), 1.0)
    if sizes.max() < TINY_VARIANCE:
        return LevelTest(1.0, design_effect)
    scale = np.sum(sizes**3) / np.sum(sizes**2)
    degrees = np.sum(sizes**2) / scale**2
    statistic = np.sum((total**2 - squares) / rows) / scale + degrees
    return LevelTest(
        float(chdtrc(max(degrees - 1, 1), max(statistic, 0))), design_effect
    )  # centring takes one
