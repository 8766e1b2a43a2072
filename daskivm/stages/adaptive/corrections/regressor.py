"""A user's own regressor in place of the mean index."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import has_fit_parameter

from daskivm.errors import InputError
from daskivm.kernels.row_hash import SEED_RANGE
from daskivm.model.cross_fitted import CrossFittedRegressor, as_terms
from daskivm.stages.adaptive.indices.state import FitState, HeldOutFit
from daskivm.stages.adaptive.sample.rows import Sample


def cross_fit_regressor(state: FitState) -> FitState:
    """It is given the terms, with an indicator for each common level."""
    sample, seed, draw = state.sample, state.settings.seed, state.sample.draw
    template = clone(state.settings.regressor)
    unseeded = [k for k, v in template.get_params().items() if k.endswith("random_state") and v is None]
    template.set_params(**dict.fromkeys(unseeded, seed % SEED_RANGE))
    factors, names = [sample.factors.get(place) for place in sample.places], list[str]()
    for factor, feature in zip(factors, draw.features, strict=True):
        names += factor.term_names(draw.feature_names[feature]) if factor else [draw.feature_names[feature]]
    mean = CrossFittedRegressor(
        [], seed, names if draw.table.names else None, sample.places, sample.y_centre, sample.y_scale, factors
    )
    copies = [_trained(clone(template), mean, sample, state.fold != k) for k in range(state.fold.max() + 1)]
    mean = replace(mean, regressors=copies)
    values = mean.held_out(sample.rows, state.fold_units)
    if not np.isfinite(values).all():
        raise InputError("The mean regressor predicted NaN or infinity. Check its settings.")
    return replace(state, flexible_mean=HeldOutFit(mean, values))


def _trained(
    regressor: BaseEstimator, mean: CrossFittedRegressor, sample: Sample, chosen: np.ndarray
) -> BaseEstimator:
    """One that takes no weights gets the rows repeated by weight."""
    batch, rows, weights = sample.batch, np.arange(len(sample)), {}
    if batch.weight is not None and has_fit_parameter(regressor, "sample_weight"):
        weights = {"sample_weight": batch.weight[chosen]}
    else:
        rows = sample.resampled(rows)
    rows = rows[chosen[rows]]
    return regressor.fit(as_terms(batch.x[rows], mean.factors, mean.names), batch.y[rows], **weights)
