"""The steps that fit the mean: its index, and a user's own regressor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from daskivm.errors import InputError
from daskivm.kernels.row_hash import Purpose, folds
from daskivm.links.cross_fitted import CrossFittedRegressor, features
from daskivm.stages.adaptive.dependence import LEVEL, independence_pvalue
from daskivm.stages.adaptive.link import CLEAR, advantage, best_start, constant_fit, required
from daskivm.stages.adaptive.refinement import alternate, improved
from daskivm.stages.adaptive.residuals import Transform
from daskivm.stages.adaptive.start import stein_directions
from daskivm.stages.adaptive.state import MEAN, FitState, HeldOutFit, IndexState
from daskivm.stages.adaptive.stein import Evidence

Measure = Callable[[FitState, Transform], Evidence]  # the Stein moments of the state's transformed residual

_DECISIVE = 500.0  # a chi-squared; a start with this advantage is near enough for the refinement
_QUIET_QUANTILE = 0.25  # of the variances, added to each so that the quietest rows do not decide alone
FOLDS = 5  # each copy then sees 80% of the rows
_SEED_RANGE = 2**32  # scikit-learn's


def measure_sample(state: FitState, transform: Transform) -> Evidence:
    return state.stein.on_sample(transform(state.residual))


def fit_mean_index(state: FitState, measure: Measure = measure_sample) -> FitState:
    """From a blank state."""
    return _with_mean_index(state, measure(state, Transform.for_mean(state.sample.y)))


def refine_jointly(state: FitState) -> FitState:
    """Weighted by the spread. A weak mean is first sought again, since the loud rows may have drowned it."""
    if not state.spread.varies:
        return state
    if state.mean.advantage < _DECISIVE:
        variance, y = np.exp(state.spread.fit.values), state.sample.y
        precision = 1 / (variance + np.quantile(variance, _QUIET_QUANTILE))
        weighted = (y - np.average(y, weights=precision)) * np.sqrt(precision)
        state = _with_mean_index(state, state.stein.on_sample(Transform.for_mean(weighted)(weighted)))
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
    """Folds go by row position, so later passes know which copy did not see a row."""
    sample, seed = state.sample, state.settings.seed
    x, y, position = sample.batch.x, sample.batch.y, sample.batch.position
    template = clone(state.settings.regressor)
    unseeded = [k for k, v in template.get_params().items() if k.endswith("random_state") and v is None]
    template.set_params(**dict.fromkeys(unseeded, seed % _SEED_RANGE))
    fold = folds(position, FOLDS, seed, Purpose.CROSS_FIT)
    copies = [clone(template).fit(features(x[fold != k], sample.names), y[fold != k]) for k in range(FOLDS)]
    mean = CrossFittedRegressor(copies, seed, sample.names, sample.places, sample.y_centre, sample.y_scale)
    values = mean.held_out(sample.rows, position)
    if not np.isfinite(values).all():
        raise InputError("The mean regressor predicted NaN or infinity. Check its settings.")
    return replace(state, flexible_mean=HeldOutFit(mean, values, np.zeros(len(values))))
