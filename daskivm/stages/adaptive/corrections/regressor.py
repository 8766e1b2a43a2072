"""A user's own regressor in place of the mean index."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import has_fit_parameter

from daskivm.errors import InputError
from daskivm.kernels.row_hash import SEED_RANGE
from daskivm.model.cross_fitted import COLUMNS, FEATURES, TERMS, CrossFittedRegressor, turn_of
from daskivm.stages.adaptive.indices.state import FitState, HeldOutFit
from daskivm.stages.adaptive.sample.rows import Sample


def cross_fit_regressor(state: FitState) -> FitState:
    """Fits the regressor to the terms; or to the columns, if it fails on those, as by asking for text."""
    sample, seed, failures = state.sample, state.settings.seed, []
    template = clone(state.settings.regressor)
    unseeded = [k for k, v in template.get_params().items() if k.endswith("random_state") and v is None]
    template.set_params(**dict.fromkeys(unseeded, seed % SEED_RANGE))
    for given in (TERMS, COLUMNS, FEATURES) if sample.draw.schema.kinds else (TERMS,):
        mean = _untrained(sample, seed, given)
        try:
            copies = [
                _trained(clone(template), mean, sample, state.fold != k) for k in range(state.fold.max() + 1)
            ]
            break
        except Exception as error:  # each library has errors of its own
            if not sample.draw.schema.kinds:
                raise
            failures.append(error)
    else:
        raise InputError(
            f"The mean regressor failed on the terms ({failures[0]!r:.300}) and on the table's columns "
            f"({failures[1]!r:.300}). Check that it fits this table by itself."
        ) from failures[1]
    mean = replace(mean, regressors=copies)
    values = mean.held_out(sample.rows, state.fold_units)
    if not np.isfinite(values).all():
        raise InputError("The mean regressor predicted NaN or infinity. Check its settings.")
    return replace(state, flexible_mean=HeldOutFit(mean, values))


def _untrained(sample: Sample, seed: int, given: str) -> CrossFittedRegressor:
    draw, factors = sample.draw, [sample.factors.get(place) for place in sample.places]
    names, encodings = [draw.feature_names[feature] for feature in draw.features], []
    if given == TERMS:
        names = [
            term
            for factor, name in zip(factors, names, strict=True)
            for term in (factor.term_names(name) if factor else [name])
        ]
    elif given == COLUMNS:
        names = list(map(draw.table.column_name, draw.columns))
        encodings = [draw.schema.by_column.get(j) for j in draw.columns.tolist()]
    units = sample.y_centre, sample.y_scale
    return CrossFittedRegressor(
        [], seed, names if draw.table.names else None, sample.places, *units, factors, given, encodings
    )


def _trained(
    regressor: BaseEstimator, mean: CrossFittedRegressor, sample: Sample, chosen: np.ndarray
) -> BaseEstimator:
    """The regressor fitted to the `chosen` rows. One that takes no weights gets them repeated by weight."""
    batch, rows, weights = sample.batch, np.arange(len(sample)), {}
    if batch.weight is not None and has_fit_parameter(regressor, "sample_weight"):
        weights = {"sample_weight": batch.weight[chosen]}
    else:
        rows = sample.resampled(rows)
    rows = rows[chosen[rows]]
    with turn_of(regressor):
        return regressor.fit(mean.inputs(batch.x[rows]), batch.y[rows], **weights)
