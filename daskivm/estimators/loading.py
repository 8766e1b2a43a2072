"""Rebuilds an estimator from its saved form."""

import os

import numpy as np

from daskivm.errors import InputError
from daskivm.estimators.published import SteinIndexEstimator
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.model.records import from_record
from daskivm.model.storage import from_json, read_document

_ESTIMATORS = {kind.SAVED_AS: kind for kind in (IndexVolatilityRegressor, SteinIndexEstimator)}


def load(path: str | os.PathLike[str]) -> IndexVolatilityRegressor | SteinIndexEstimator:
    """The fitted estimator that `save` wrote. It predicts exactly as before, and loading runs no code."""
    document = read_document(path)
    try:
        kind = _ESTIMATORS[document["estimator"]]
        arguments = kind.LATER_ARGUMENTS | from_record(from_json(document["parameters"]))
        if np.shape(arguments.get("categorical")) == (0,):  # JSON has no tuples
            del arguments["categorical"]
        estimator = kind(**arguments)
        estimator._restore_record(from_json(document["fitted"]), document["format_version"])
        estimator._check_restored()
    except (
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        AttributeError,
        RecursionError,
        MemoryError,
    ) as error:
        raise InputError(
            f"{path} is a damaged daskivm model ({error!r:.200}). Copy or save it again."
        ) from error
    return estimator
