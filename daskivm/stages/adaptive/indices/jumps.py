"""Rare large residuals, whose rate depends on x. They can rule the variance, unseen by a bounded loss."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, chdtri

from daskivm.kernels.robust import median_square
from daskivm.stages.adaptive.indices.dependence import LEVEL, SIDE_SHARE
from daskivm.stages.adaptive.indices.link import CLEAR, ROUNDS_TO_CONVERGE, advantage, best_start, relinked
from daskivm.stages.adaptive.indices.refinement import polished
from daskivm.stages.adaptive.indices.state import SPREAD, FitState

_RAMP = (3.0, 4.5)  # deviations of the core: normal noise seldom reaches the first, and a jump counts in full
_CLIP = 1.5  # deviations of a column; so few rows are summed that each must be small, for a normal sum


def follow_jumps(state: FitState) -> FitState:
    """If the tails depend on a column, the indices are fitted again to the variance itself."""
    if state.is_exact:
        return state
    pvalue, column = _tail_test(state)
    if pvalue >= LEVEL:
        return state
    sample, core = state.sample_for(SPREAD), state.spread
    jumpy = replace(state, jumps=True, pvalue=min(state.pvalue, pvalue))
    loss, alone = jumpy.spread_loss, (sample.places == column)[:, None].astype(float)
    present = core.function.directions_over(sample.places)
    starts = [alone] if core.function.n_indices < 2 else []
    if core.varies:
        starts += [present, present * (1 - 2 * alone)]
    start = best_start(sample, loss, starts)
    if start is None:
        return state
    fit = polished(sample, loss, relinked(sample, loss, start, ROUNDS_TO_CONVERGE))
    # Where the core's directions serve, its loss finds them more exactly, and the calibration does the rest.
    if (
        core.varies
        and advantage(sample, loss, fit, relinked(sample, loss, core.fit, ROUNDS_TO_CONVERGE)) < CLEAR
    ):
        return state
    return jumpy.with_fit(SPREAD, fit)


def _tail_test(state: FitState) -> tuple[float, int]:
    """The largest first-order z-value of w = 1[the residual is far out], with its column."""
    sample, size = state.sample, np.abs(state.standardised_residual)
    scale = np.sqrt(median_square(sample.resampled(size) ** 2) / chdtri(1, 1 / 2))
    w = np.interp(size / scale, _RAMP, (0, 1))
    w = sample.sampling.weigh(w - sample.mean(w))
    t = np.clip(state.spread.stein.by_column, -_CLIP, _CLIP)
    variances = np.einsum("ji,ji->j", t, t) / len(w)
    statistics = (t @ w.astype(np.float32)) ** 2 / (
        w @ w * variances + (_CLIP * max(np.abs(w).max(), 1)) ** 2
    )
    statistics /= sample.sampling.design_effects(w, t.T, sample.places)
    statistics[[*state.sample_for(SPREAD).barred, *state.plain.sample.nested]] = 0
    column = int(statistics.argmax())
    return float(sample.n_columns * chdtrc(1, statistics[column]) / SIDE_SHARE), column
