"""Rebuilds an estimator from its saved form."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from daskivm.errors import InputError
from daskivm.estimators.fitted_default import FittedDefault
from daskivm.model.records import from_record
from daskivm.model.storage import from_json, read_document

if TYPE_CHECKING:
    from daskivm.estimators.published import SteinIndexEstimator
    from daskivm.estimators.regressor import IndexVolatilityRegressor


def load(path: str | os.PathLike[str]) -> "IndexVolatilityRegressor | SteinIndexEstimator":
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
    from daskivm.estimators.published import SteinIndexEstimator
    from daskivm.estimators.regressor import IndexVolatilityRegressor

    kinds = {kind.SAVED_AS: kind for kind in (IndexVolatilityRegressor, SteinIndexEstimator)}
    document = read_document(path)
    with _intact(path):
        kind = kinds[document["estimator"]]
        arguments = kind.LATER_ARGUMENTS | from_record(from_json(document["parameters"]))
        if np.shape(arguments.get("categorical")) == (0,):  # JSON has no tuples
            del arguments["categorical"]
        estimator = kind(**arguments)
        estimator._restore_record(from_json(document["fitted"]), document["format_version"])
        estimator._check_restored()
    return estimator


def load_to_predict(path: str | os.PathLike[str]) -> FittedDefault | None:
    """A saved default model without its estimator, which is slow to import. None for any other."""
    document, fitted = read_document(path), FittedDefault()
    if document.get("estimator") != fitted.SAVED_AS:
        return None
    with _intact(path):
        fitted.missing = document["parameters"]["missing"]
        fitted._restore_record(from_json(document["fitted"]), document["format_version"])
        fitted._check_restored()
    return fitted


@contextmanager
def _intact(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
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
