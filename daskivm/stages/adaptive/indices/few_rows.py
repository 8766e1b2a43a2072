"""Glejser's test, for rows too few to show more than a trend, where the joint test wastes its level."""

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from daskivm.kernels.robust import BOUND, MOST_LEVERAGE, TINY_DEVIATION
from daskivm.solvers.selection import COLLINEAR
from daskivm.stages.adaptive.indices.state import FitState

_FEW_ROWS = 400  # beyond this, the joint test is about as strong
_ROWS_A_LEVEL = 4  # on average; a finer category would only dilute the test
_CLIP = 2.0  # deviations of a column, so that no one row decides


def glejser_pvalue(state: FitState) -> float:
    """The F test of w = |r| - r mean(sign r) on the numbers and the levels' indicators, as in Levene's.

    The second part of w is Machado and Santos Silva's, for skewed noise. Each r is studentised, since a link
    follows the outermost rows most closely, and those tell most about a trend.
    """
    sample = state.plain.sample
    if (n := len(sample)) > _FEW_ROWS or sample.sampling.cluster is not None:
        return 1.0
    t = sample.z[:, sample.varying]
    for code in map(sample.level_codes, sample.factors):
        if len(levels := np.unique(code)) <= n / _ROWS_A_LEVEL:
            indicators = code[:, None] == levels[1:]
            t = np.hstack([t, (indicators - indicators.mean(axis=0)) / indicators.std(axis=0)])
    if not 0 < t.shape[1] < n / 2:
        return 1.0
    t = np.clip(t, -_CLIP, _CLIP)
    r = state.residual / np.sqrt(1 - np.minimum(_leverages(state), MOST_LEVERAGE))
    w = np.abs(r) - r * np.sign(r).mean()
    w, t = np.minimum((w - w.mean()) / max(w.std(), TINY_DEVIATION), BOUND), t - t.mean(axis=0)
    values, vectors = np.linalg.eigh(t.T @ t)
    # One more row, at the clip, keeps a rare column from deciding by a single residual.
    explained, degrees = np.sum((w @ t @ vectors) ** 2 / (values + _CLIP)), np.sum(values > COLLINEAR)
    left = max(n * w.var() - explained, TINY_DEVIATION) / (n - degrees - 1)
    return float(fdtrc(degrees, n - degrees - 1, explained / degrees / left))


def _leverages(state: FitState) -> np.ndarray | float:
    """The rows' leverages in the mean index, with its link as a polynomial. Any other mean is held out."""
    if not (state.index_is_mean and state.mean.varies):
        return 0.0
    fit, z = state.mean.fit, state.sample.z
    powers = np.vander(fit.function.index(z)[:, 0], round(fit.link_degrees))
    return np.sum(orth(np.hstack([powers, z[:, fit.function.columns]])) ** 2, axis=1)
