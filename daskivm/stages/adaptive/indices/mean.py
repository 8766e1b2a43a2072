"""The steps that fit the mean: its index, and a user's own regressor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import has_fit_parameter

from daskivm.errors import InputError
from daskivm.links.cross_fitted import CrossFittedRegressor, features
from daskivm.stages.adaptive.indices.dependence import LEVEL, independence_pvalue
from daskivm.stages.adaptive.indices.link import CLEAR, advantage, best_start, constant_fit, required
from daskivm.stages.adaptive.indices.refinement import alternate, improved
from daskivm.stages.adaptive.indices.residuals import Transform
from daskivm.stages.adaptive.indices.start import stein_directions
from daskivm.stages.adaptive.indices.state import MEAN, FitState, HeldOutFit, IndexState
from daskivm.stages.adaptive.indices.stein import Evidence
from daskivm.stages.adaptive.sample.rows import Sample

Measure = Callable[[FitState, Transform], Evidence]  # the Stein moments of the state's transformed residual

_DECISIVE = 500.0  # a chi-squared; a start with this advantage is near enough for the refinement
_QUIET_QUANTILE = 0.25  # of the variances, added to each so that the quietest rows do not decide alone
_SEED_RANGE = 2**32  # scikit-learn's


def measure_sample(state: FitState, transform: Transform) -> Evidence:
    return state.stein.on_sample(transform(state.residual))


def fit_mean_index(state: FitState, measure: Measure = measure_sample) -> FitState:
    """From a blank state."""
    return _with_mean_index(state, measure(state, state.transform(MEAN, state.sample.y)))


def refine_jointly(state: FitState) -> FitState:
    """Weighted by the spread. A weak mean is first sought again, since the loud rows may have drowned it."""
    if not state.spread.varies:
        return state
    if state.mean.advantage < _DECISIVE:
        variance, y = np.exp(state.spread.fit.values), state.sample.y
        precision = 1 / (variance + np.quantile(state.sample.resampled(variance), _QUIET_QUANTILE))
        weighted = (y - np.average(y, weights=state.sample.sampling.weigh(precision))) * np.sqrt(precision)
        state = _with_mean_index(state, state.stein.on_sample(state.transform(MEAN, weighted)(weighted)))
    return alternate(state)


def mean_directions(state: FitState) -> list[np.ndarray]:
    """The mean index as a start, if there is one: in many tables it drives the spread as well."""
    return [state.mean.function.directions_over(state.sample.places)] if state.mean.varies else []


def _with_mean_index(state: FitState, evidence: Evidence) -> FitState:
    """The mean stays flat unless the index is clearly better."""
    sample, loss = state.sample, state.mean_loss
    candidates = stein_directions(state.stein, evidence.start, 1) + mean_directions(state)
    fit = improved(state, MEAN, required(best_start(sample, loss, candidates), 1))
    flat = constant_fit(sample, loss)
    lead = advantage(sample, loss, fit, flat)
    clear = lead > CLEAR
    if not clear and evidence.rows > len(sample):  # more rows can show what the sample cannot
        clear = independence_pvalue(state.stein, evidence, flat.function) < LEVEL
    return replace(state, mean=IndexState(fit if clear else flat, fit.function, lead))


def cross_fit_regressor(state: FitState) -> FitState:
    sample, seed = state.sample, state.settings.seed
    template = clone(state.settings.regressor)
    unseeded = [k for k, v in template.get_params().items() if k.endswith("random_state") and v is None]
    template.set_params(**dict.fromkeys(unseeded, seed % _SEED_RANGE))
    copies = [_trained(clone(template), sample, state.fold != k) for k in range(state.fold.max() + 1)]
    mean = CrossFittedRegressor(copies, seed, sample.names, sample.places, sample.y_centre, sample.y_scale)
    values = mean.held_out(sample.rows, sample.units)
    if not np.isfinite(values).all():
        raise InputError("The mean regressor predicted NaN or infinity. Check its settings.")
    return replace(state, flexible_mean=HeldOutFit(mean, values, np.zeros(len(values))))


def _trained(regressor: BaseEstimator, sample: Sample, chosen: np.ndarray) -> BaseEstimator:
    """One that takes no weights gets the rows repeated by weight."""
    batch, rows, weights = sample.batch, np.arange(len(sample)), {}
    if batch.weight is not None and has_fit_parameter(regressor, "sample_weight"):
        weights = {"sample_weight": batch.weight[chosen]}
    else:
        rows = sample.resampled(rows)
    rows = rows[chosen[rows]]
    return regressor.fit(features(batch.x[rows], sample.names), batch.y[rows], **weights)
