"""Rebuilds an estimator from its saved form."""

import os

from daskivm.errors import InputError
from daskivm.estimators.published import SteinIndexEstimator
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.estimators.storage import FORMAT_VERSION, decode, read_document

_ESTIMATORS = {kind.SAVED_AS: kind for kind in (IndexVolatilityRegressor, SteinIndexEstimator)}


def load(path: str | os.PathLike[str]) -> IndexVolatilityRegressor | SteinIndexEstimator:
    """The fitted estimator that `save` wrote. It predicts exactly as before, and loading runs no code."""
    document = read_document(path)
    try:
        if document["format_version"] != FORMAT_VERSION:
            raise ValueError("unknown format_version")
        estimator = _ESTIMATORS[document["estimator"]](**decode(document["parameters"]))
        estimator._restore(decode(document["fitted"]))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is a damaged daskivm model ({error!r}). Copy or save it again.") from error
    return estimator
