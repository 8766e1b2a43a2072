"""The user's X, y, weights and groups, turned into a `Table` without reading any rows."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.utils import key_split

from daskivm.errors import InputError, if_loaded, listed
from daskivm.sources.columns.arrays import (
    as_array,
    as_labels,
    as_numbers,
    is_dask_frame,
    label_columns,
    native,
    require_numeric,
)
from daskivm.sources.columns.frames import Frame, is_numeric, typed_kind
from daskivm.sources.columns.mixed import from_records, without_blocks
from daskivm.sources.table import GROUPINGS, Array, Table
from daskivm.sources.zarr_arrays.guards import plain_store
from daskivm.sources.zarr_arrays.stored import StoredArray


def as_table(X: Any, y: Any = None, weight: Any = None, groups: Any = None) -> Table:
    """The table, for a caller that takes only numbers."""
    table = as_raw_table(X, y, weight, groups)
    for frame in table.frames.values():
        others = {
            name: dtype
            for j, (name, dtype) in enumerate(frame.dtypes.items())
            if dtype != np.dtype(object) or _holds_text(frame, j)
        }
        require_numeric(others, "The published estimator needs numbers; the default one takes such columns.")
    return table.parsed({})


def _holds_text(frame: Frame, place: int) -> bool:
    """A lazy column of objects shows that only when it is read."""
    return frame.in_memory is not None and typed_kind(pd.DataFrame(frame.in_memory).iloc[:, place]) is None


def as_raw_table(
    X: Any, y: Any = None, weight: Any = None, groups: Any = None, fitted: Sequence[str] = ()
) -> Table:
    """Check the shapes, and keep the names. Frames wait to be parsed. A `Table` passes through.

    The names of a `fitted` model's columns put a dict in order, and tell which lists are blocks.
    """
    if isinstance(X, Table):
        return X
    X, y, weight, groups = map(native, (from_records(X, fitted), y, weight, groups))
    groupings = [] if groups is None else label_columns(groups)
    given = [*(X.values() if type(X) is dict else [X]), y, weight, *groupings]
    lazy = [value for value in given if is_dask_frame(value)]
    # Dask optimises each selection apart. That can shuffle rows differently, so only plain reads may be.
    optimise = all(_is_plain_read(frame) for frame in lazy)
    frames: dict[str, Frame] = {}

    def deferred(value: Any, role: str) -> tuple[Array, tuple[str, ...] | None]:
        array, names = as_array(value, role, optimise)
        if not isinstance(array, Frame):
            return array, names
        frames[role.lower()] = array
        return np.empty((0, len(array.dtypes))[: array.ndim]), names

    X = plain_store(X) or X if isinstance(X, da.Array) else X
    unread = X.unread if isinstance(X, StoredArray) else ()
    X, found = without_blocks(X, fitted, optimise)
    names: tuple[str, ...] | None
    if X is None:  # a block alone is an array like any other
        first, *found = found
        x, names = first.values, tuple(first.names)
    else:
        x, names = deferred(X, "X")
    blocks = {block.start: block.values for block in found}
    if found:
        ordered = list(names or map(str, X.columns))
        for block in found:
            ordered[block.start : block.start] = block.names
        names = tuple(ordered)
    if x.ndim != 2:
        raise InputError(
            f"X must have two dimensions, rows by columns; got shape {x.shape}. Reshape your data with "
            "X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if it is one row."
        )
    if isinstance(x, da.Array) and np.isnan(x.shape[1]):
        raise InputError("The number of columns of X is unknown; call X.compute_chunk_sizes() first.")
    if x.shape[1] == 0:
        raise InputError(f"X has 0 feature(s) (shape={x.shape}) while a minimum of 1 is required.")
    repeated = [name for name, count in Counter(names or ()).items() if count > 1]
    if repeated:
        raise InputError(f"X has several columns named {listed(map(repr, repeated))}; rename them.")
    labels = tuple(map(str, X.columns)) if names is None and hasattr(X, "columns") else None
    if y is None:
        return Table(x, names=names, frames=frames, labels=labels, stand_in=_is_stand_in(X), blocks=blocks)
    if (isinstance(y, pd.DataFrame) or is_dask_frame(y)) and y.ndim == 2 and len(y.columns) == 1:
        _warn_of_column_vector()
        y = y[y.columns[0]]
    response, target = deferred(y, "y")
    response = _one_column(response)
    if weight is not None:
        weight = _vector(as_numbers(weight, "sample_weight", optimise), "sample_weight")
    keys = [_vector(as_labels(column, optimise), "groups") for column in groupings]
    return Table(
        x,
        response,
        names,
        target[0] if target else "y",
        weight=weight,
        frames=frames,
        labels=labels,
        blocks=blocks,
        unread=unread,
    ).with_arrays(dict(zip(GROUPINGS, keys, strict=False)))


def _is_stand_in(X: Any) -> bool:
    """dask-ml first tries a model on two rows that Dask makes up, with gaps and words that mean nothing."""
    if not (isinstance(X, pd.DataFrame) and len(X) == 2 and if_loaded("dask.dataframe")):
        return False
    from dask.dataframe.utils import meta_nonempty

    with suppress(TypeError, NotImplementedError, pa.ArrowException):  # a type that Dask cannot make up
        plain = all(isinstance(dtype, np.dtype) and is_numeric(dtype) for dtype in X.dtypes)
        return not plain and X.equals(meta_nonempty(X.iloc[:0]))
    return False


def _vector(array: Array, role: str) -> Array:
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"{role} must hold one value a row; got shape {array.shape}.")
    return array if array.ndim == 1 else _only_column(array)


def _only_column(array: Array) -> Array:
    return replace(array, ndim=1) if isinstance(array, StoredArray) else array[:, 0]


def _is_plain_read(frame: Any) -> bool:
    steps = {key_split(key) for key in dict(frame.__dask_graph__())}
    return steps <= {"read_parquet", "getitem"}


def _one_column(y: Array) -> Array:
    if y.ndim == 1:
        return y
    if y.ndim != 2 or y.shape[1] != 1:
        raise InputError(f"y should be a 1d array, a number for each row; got shape {y.shape}.")
    _warn_of_column_vector()
    return _only_column(y)


def _warn_of_column_vector() -> None:
    from sklearn.exceptions import DataConversionWarning

    message = "A column-vector y was passed when a 1d array was expected. Its one column is used."
    warnings.warn(message, DataConversionWarning, stacklevel=5)
