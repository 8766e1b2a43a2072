"""A user's own mean regressor, cross-fitted on the sample."""

from typing import Any

import numpy as np
from sklearn.base import clone

from daskivm.errors import InputError
from daskivm.kernels.lottery import Purpose, folds
from daskivm.model import CrossFittedMean
from daskivm.stages.adaptive.sample import Sample

_FOLDS = 5


def cross_fit(sample: Sample, regressor: Any, seed: int) -> CrossFittedMean:
    """Folds go by row position, so later passes know which regressor did not see a row."""
    x, y, rows = sample.block
    template = clone(regressor)
    unseeded = [
        k for k, value in template.get_params().items() if k.endswith("random_state") and value is None
    ]
    template.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    mean = CrossFittedMean([], seed, sample.names)
    fold = folds(rows, _FOLDS, seed, Purpose.CROSS_FIT)
    for number in range(_FOLDS):
        mean.regressors.append(clone(template).fit(mean.features(x[fold != number]), y[fold != number]))
    return mean


def held_out_values(sample: Sample, mean: CrossFittedMean) -> np.ndarray:
    predictions = mean.held_out(sample.block.x, sample.block.rows)
    if not np.isfinite(predictions).all():
        raise InputError("The mean regressor predicted NaN or infinity. Check its settings.")
    return (predictions - sample.y_centre) / sample.y_scale
