"""Keeps the tests open: a flat mean or spread may get an index, and one that new rows deny may lose it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from daskivm.kernels.clusters import INDEPENDENT
from daskivm.kernels.losses import HuberLoss
from daskivm.kernels.robust import BOUND
from daskivm.kernels.statistic import merge
from daskivm.kernels.trends import Trends
from daskivm.links.index_function import IndexFunction
from daskivm.model.memory import IndexMemory
from daskivm.solvers.renewal import Renewable
from daskivm.solvers.stepwise import select_groups
from daskivm.stages.adaptive.indices.dependence import DECIDED, LEVEL
from daskivm.stages.adaptive.indices.link import AIC, ROWS_A_PARAMETER, STEP_LENGTHS, Fit, link_fit
from daskivm.stages.adaptive.indices.sandwich import sums_of
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample
from daskivm.stages.adaptive.updating.arrival import Arrival

FEWEST_TO_START = 100  # rows in a batch, over which a new link's knots are laid


def is_flat(state: FitState, role: Role) -> bool:
    return not (
        state[role].varies
        or state.is_exact
        or (state.flexible_mean if role is MEAN else state.corrected_spread)
    )


def column_trends(sample: Sample, w: np.ndarray) -> Trends:
    """Trends along each column and its square: the first Stein moments, and the second's diagonal."""
    t = np.clip(sample.z, -BOUND, BOUND)
    return Trends.of(w, np.hstack([t, t**2]), sample.sampling)


def retested(
    arrival: Arrival, state: FitState, role: Role, known: IndexMemory, fitted: np.ndarray
) -> tuple[FitState, IndexMemory]:
    """The role after its test on all rows so far. `fitted` is the log-variance from before the update."""
    sample, w = state.sample_for(role), known.transform(state.residual)
    memory, has_enough = arrival.memory, len(sample) >= FEWEST_TO_START
    if is_flat(state, role):
        trends = merge(known.trends, column_trends(sample, w).scaled(arrival.row_weight))
        assert trends is not None
        pvalue = min(float(2 * 2 * sample.n_columns * ndtr(-np.abs(trends.z_values).max())), 1.0)
        state = replace(state, pvalue=pvalue) if role is SPREAD else state
        known = replace(known, trends=trends)
        if pvalue < LEVEL and has_enough and (function := _started(state, role, known, trends)):
            return _restarted(state, role, function, memory.weight, known)
        return state, known
    if role is MEAN or state.is_exact or state.pvalue < DECIDED:
        return state, replace(known, trends=None)
    # What is known so far loses its force as the rows grow, unless they confirm it.
    trends = merge(known.trends, Trends.of(w, fitted[:, None], sample.sampling).scaled(arrival.row_weight))
    assert trends is not None
    pvalue = min(state.pvalue / (1 - arrival.share), 2 * float(ndtr(-trends.z_values[0])), 1.0)
    state = replace(state, pvalue=pvalue)
    if pvalue >= LEVEL and has_enough and not state.corrected_spread:
        level = float(sample.mean(state.spread.fit.values))
        return _restarted(state, role, IndexFunction.constant(level), memory.weight, known)
    return state, replace(known, trends=trends)


def _started(state: FitState, role: Role, known: IndexMemory, trends: Trends) -> IndexFunction | None:
    """The regression that the trends of all the rows give: on the columns that pay, or on one's square."""
    sample, d = state.sample_for(role), len(state.sample.places)
    t, best = np.clip(sample.z, -BOUND, BOUND), int(np.abs(trends.z_values).argmax())
    directions = 1.0 * (sample.places == best - d)
    values = trends.covariances[best] / trends.variances[best] * (t[:, best - d] ** 2 - 1)
    if best < d:
        moments, most = trends.z_values[:d] * sample.deviations, len(sample) // ROWS_A_PARAMETER
        used = np.flatnonzero(
            select_groups(sample.covariance, moments, 1, np.array([best]), sample.selection_penalty(1), most)
        )
        directions[used] = np.linalg.solve(sample.covariance[np.ix_(used, used)], trends.covariances[used])
        values = t @ directions
    # The test's w need not move as the loss's optimum does, so the new rows may call for a smaller effect.
    move, loss = values / known.transform.sensitivity(sample.resampled(state.residual)), state.loss(role)
    flat = state[role].fit.values
    tried = [*(flat + length * move for length in STEP_LENGTHS), flat]
    deviances = 2 * np.array(list(map(loss.total, tried))) / loss.derivatives(flat).dispersion
    if (values := tried[np.argmax(deviances < np.nanmin(deviances) + AIC)]) is flat:
        return None
    through_values = HuberLoss.around(values, values, np.ones(len(values)), len(values), INDEPENDENT)
    fit = link_fit(sample, through_values, directions[:, None])
    return fit.function if fit else None


def _restarted(
    state: FitState, role: Role, function: IndexFunction, old_weight: float, known: IndexMemory
) -> tuple[FitState, IndexMemory]:
    """The role with a new function. The old rows are taken to be like the new, and best fitted by it."""
    sample = state.sample_for(role)
    state = state.with_fit(role, Fit(function, function.predict(sample.rows), 0.0))
    times = old_weight / len(sample)
    sums = plainly(sums_of(state, role), sample).scaled(times, times, known.sums.fisher.rows)
    fisher = replace(sums.fisher, score=0 * sums.fisher.score)
    entry = replace(sums.entry, scores=0 * sums.entry.scores)
    return state, replace(known, sums=Renewable(sums.columns, fisher, entry), dense=False, trends=None)


def plainly(sums: Renewable, sample: Sample) -> Renewable:
    """The sums without those by cluster that weights alone bring, and that the memory does not keep."""
    return sums if sample.sampling.dependent else replace(sums, fisher=replace(sums.fisher, by_cluster=None))
