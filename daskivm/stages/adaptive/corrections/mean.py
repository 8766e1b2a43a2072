"""The steps that correct a mean which is not one index: smooth terms, then trees, each only if it pays."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from daskivm.kernels.losses import HuberLoss
from daskivm.kernels.terms import TermSums
from daskivm.links.bases import TREND_MARGIN
from daskivm.links.index_function import IndexFunction
from daskivm.links.terms import BASE, CorrectedMean, evaluate
from daskivm.links.trees import MOST_LEAVES, CrossFittedTrees, Forest
from daskivm.solvers.boosting import Boosting, loading_error
from daskivm.solvers.elimination import ridge_inverse
from daskivm.stages.adaptive.corrections.pursuit import pursue
from daskivm.stages.adaptive.corrections.smooth import TermFit, TermSearch, ridge_for, shape_of
from daskivm.stages.adaptive.corrections.stack import (
    by_weight,
    check_mean,
    grow,
    pays,
    suspects,
    tree_columns,
)
from daskivm.stages.adaptive.indices.mean import Measure, measure_sample
from daskivm.stages.adaptive.indices.refinement import improved
from daskivm.stages.adaptive.indices.spread import fit_variance_indices
from daskivm.stages.adaptive.indices.state import MEAN, FitState, HeldOutFit

_LINEAR_STARTS = 20  # the index's own values stand for its lighter columns
_FEW_ROWS = 5000  # terms chosen on fewer flatter themselves, and trees cost under a second
# The trees on top only mend edges. Both counts of rounds bound the cost of a row.
_ON_TOP = Boosting("l2", leaves=MOST_LEAVES // 2, most_rounds=100, fewest_rows=10)
_ALONE = Boosting("l2", leaves=MOST_LEAVES, most_rounds=400, fewest_rows=10)


def correct_with_terms(state: FitState) -> FitState:
    """Data that the index fits leaves after the check."""
    if state.is_exact or not check_mean(state):
        return state
    state = replace(state, mean_in_doubt=True)
    first, loss = _first_terms(state), state.correction_loss
    if not pays(state, loss.by_row(state.mean_values) - loss.by_row(first.values)):
        return state
    # Those weights followed the index's errors as much as the noise, so the terms are fitted once more.
    rough = replace(state, flexible_mean=first, settings=replace(state.settings, n_indices=1))
    weighted = replace(fit_variance_indices(rough), settings=state.settings)
    return replace(weighted, flexible_mean=_reweighted_terms(weighted))


def _first_terms(state: FitState) -> HeldOutFit:
    """From the indices' values, and a line in each column of the first, which may replace it.

    The search starts at the first index's residuals, so a term in a few columns can oust a further index.
    """
    loss = state.correction_loss
    first, *further = pursue(state.stein, loss, state.mean.fit)
    # A term follows one column better than an index does, and can be finished on all rows.
    fits = [first, *(fit for fit in further if len(fit.function.columns) > 1)]
    base = np.column_stack([fit.values for fit in fits])
    lines = [BASE - k for k, fit in enumerate(fits) if fit.function.n_indices]
    lines += by_weight(first.function)[:_LINEAR_STARTS].tolist()
    score = loss.derivatives(base.sum(axis=1)).score
    search = TermSearch(state.stein, base, suspects(state), [fit.charge(state.sample, score) for fit in fits])
    fit = search.fit(loss, [((j, 2),) for j in lines], state.mean_values)
    return _held_out([fit.function for fit in fits], search, fit, loss)


def _reweighted_terms(state: FitState) -> HeldOutFit:
    mean, loss = state.corrected_mean, state.correction_loss
    assert mean is not None
    search = TermSearch(state.stein, mean.base(state.sample.rows), suspects(state))
    fit = search.fit(loss, [shape_of(term) for term in mean.terms], state.mean_values, rounds=1)
    return _held_out(mean.indices, search, fit, loss)


def _held_out(indices: list[IndexFunction], search: TermSearch, fit: TermFit, loss: HuberLoss) -> HeldOutFit:
    values, variance = search.left_out(fit, loss)
    mean = CorrectedMean(indices, fit.terms, fit.coefficients, _bounds(fit.values))
    return HeldOutFit(mean, np.clip(values, *mean.bounds), variance)


def _bounds(values: np.ndarray) -> np.ndarray:
    margin = TREND_MARGIN * np.ptp(values)
    return np.array([values.min() - margin, values.max() + margin])


def correct_with_trees(state: FitState) -> FitState:
    """Stacks the terms, the terms with trees on top, and trees alone, by non-negative least squares.

    Trees on top suit a smooth mean with a few edges. A rough one they fit better unhindered.
    """
    if not state.mean_in_doubt:
        return state
    if error := loading_error():
        return replace(state, trees_error=error)
    sample, loss = state.sample, state.correction_loss
    mean, smooth, variance = state.flexible_mean or _first_terms(state)
    assert isinstance(mean, CorrectedMean)
    derivatives, base = loss.derivatives(smooth), mean.base(sample.rows)
    columns = tree_columns(state, check_mean(state), mean.term_columns + by_weight(mean.indices[0]).tolist())
    weight = sample.sampling.weigh(1 / (loss.variance + loss.tuning.floor))
    y = smooth + derivatives.score / weight  # Huber's pseudo-observations
    centre = np.average(y, weights=weight)

    def grown(target: np.ndarray, how: Boosting) -> tuple[list[Forest], np.ndarray]:
        return grow(state, columns, base, target, weight / weight.mean(), how)

    on_top, correction = grown(y - smooth, _ON_TOP)
    if len(sample) > _FEW_ROWS and not pays(state, loss.by_row(smooth) - loss.by_row(smooth + correction)):
        return state
    alone, own = grown(y - centre, _ALONE)
    rivals = np.column_stack([smooth - centre, smooth + correction - centre, own])
    shares = nnls(rivals * np.sqrt(weight)[:, None], (y - centre) * np.sqrt(weight))[0]
    values = centre + rivals @ shares
    if not pays(state, loss.by_row(state.mean_values) - loss.by_row(values)):
        return state
    forests = [Forest.blend(pair, shares[1:]) for pair in zip(on_top, alone, strict=True)]
    trees, terms_share = CrossFittedTrees(columns, forests, state.settings.seed), shares[:2].sum()
    mean = replace(mean.shrunk(terms_share, centre), trees=trees)
    return replace(state, flexible_mean=HeldOutFit(mean, values, terms_share**2 * variance))


def refit_indices(state: FitState, measure: Measure = measure_sample) -> FitState:
    """The variance indices from the corrected residuals, and the mean index without the old ones' weights."""
    if state.index_is_mean:
        return state
    if state.mean.varies:
        state = state.with_fit(MEAN, improved(state, MEAN, state.mean.fit))
    return fit_variance_indices(state, measure)


def finish_terms(state: FitState, sums: TermSums) -> FitState:
    """The step of IRLS that all rows call for: theta += (G + ridge)^-1 (score - ridge theta). Trees stay."""
    mean, sample = state.corrected_mean, state.sample
    assert mean is not None and state.flexible_mean is not None
    ridge = ridge_for(sums, sums.squares / sums.rows)
    theta = mean.coefficients + ridge_inverse(sums.gram, ridge) @ (sums.moment - ridge * mean.coefficients)
    smooth = evaluate(mean.terms, theta, sample.z, mean.base(sample.rows))
    mean = replace(mean, coefficients=theta, bounds=_bounds(smooth))
    variance = state.flexible_mean.variance  # the sample chose the terms, so it still bounds what they miss
    values = mean.held_out(sample.rows, sample.units)
    return replace(state, flexible_mean=HeldOutFit(mean, values, variance))
