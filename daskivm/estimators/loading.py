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
    """Open a saved model of any release. Loading runs no code.

    Parameters
    ----------
    path : path
        A file that `save` or `daskivm fit --out` wrote.

    Returns
    -------
    IndexVolatilityRegressor or SteinIndexEstimator
        It predicts exactly as it did before it was saved.

    Examples
    --------
    >>> from daskivm import IndexVolatilityRegressor, datasets, load
    >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
    >>> IndexVolatilityRegressor().fit(X, y).save("model.json")
    >>> load("model.json").verdict_
    'varies'
    """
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
