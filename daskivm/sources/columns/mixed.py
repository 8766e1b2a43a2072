"""Dicts, records and frames, parted into their blocks and their ordinary columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from pandas.api import types

from daskivm.errors import InputError, listed
from daskivm.kernels.batch import is_sparse
from daskivm.sources.columns.arrays import as_numbers, is_dask_frame, is_instance, native
from daskivm.sources.columns.blocks import (
    Block,
    block_names,
    fitted_widths,
    list_block,
    may_hold_lists,
    split_store,
    stem,
)
from daskivm.sources.columns.frames import Frame, is_numeric
from daskivm.sources.zarr_arrays.stored import StoredArray


def from_records(X: Any, fitted: Sequence[str]) -> Any:
    """A dict of columns, a dict that is one row, or a list of those, as a frame. Their keys have no order.

    A dict that holds a matrix or a Zarr array stays one.
    """
    if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        frame = pd.DataFrame(list(X))
        return frame[_in_order(list(frame), fitted)]
    if not isinstance(X, dict) or is_sparse(X):
        return X
    X, widths = {name: native(X[name]) for name in _in_order(list(X), fitted)}, fitted_widths(fitted)
    if any(len(getattr(value, "shape", ())) > 1 or isinstance(value, zarr.Array) for value in X.values()):
        return X
    is_row = all(
        _is_flat(value) if name in widths else not types.is_list_like(value) for name, value in X.items()
    )
    return pd.DataFrame([X] if is_row else X)


def _is_flat(value: Any) -> bool:
    return not types.is_list_like(value) or not any(map(types.is_list_like, value))


def _in_order(keys: list[Any], fitted: Sequence[str]) -> list[Any]:
    given = set(keys)
    order = list(dict.fromkeys(name if name in given else stem(name) for name in fitted))
    return order if set(order) == given else keys


def without_blocks(X: Any, fitted: Sequence[str], optimise: bool) -> tuple[Any, list[Block]]:
    """The ordinary columns of X, or None if it has only blocks; and those, as arrays."""
    if isinstance(X, StoredArray):
        return split_store(X)
    if type(X) is dict:
        columns = {name: _dict_value(name, value, optimise) for name, value in X.items()}
        _require_one_length(columns)
        vectors = {name for name, value in X.items() if _is_lazy_vector(value)}
        ordinary, blocks = _parted(columns, vectors, fitted, optimise)
        return pd.DataFrame({name: columns[name] for name in ordinary}) if ordinary else None, blocks
    is_frame = (isinstance(X, pd.DataFrame) or is_dask_frame(X)) and X.ndim == 2 and X.columns.is_unique
    if not is_frame:
        return X, []
    widths = fitted_widths(fitted)  # a column of gaps alone may have any type
    columns = {
        name: X[name] if may_hold_lists(dtype) or name in widths else None for name, dtype in X.dtypes.items()
    }
    ordinary, blocks = _parted(columns, (), fitted, optimise)
    if not blocks:
        return X, []
    return X[ordinary] if ordinary else None, blocks


def _parted(
    columns: dict[Any, Any], vectors: Collection[Any], fitted: Sequence[str], optimise: bool
) -> tuple[list[Any], list[Block]]:
    """Each value is an array, a series that may hold lists, or None. The `vectors` keep their plain names."""
    ordinary, blocks, start, widths, plain = [], [], 0, fitted_widths(fitted), set(fitted)
    for name, values in columns.items():
        if values is not None and values.ndim == 1:
            values = None if name in plain else list_block(Frame.of(values, optimise), widths.get(name))
        if values is None:
            ordinary.append(name)
            start += 1
        else:
            names = [str(name)] if name in vectors else block_names(name, values.shape[1])
            blocks.append(Block(start, values, names))
            start += len(names)
    return ordinary, blocks


def _is_lazy_vector(value: Any) -> bool:
    value = value.data if is_instance(value, "xarray", "DataArray") else value
    return (isinstance(value, zarr.Array | da.Array) or is_dask_frame(value)) and value.ndim == 1


def _dict_value(name: Any, value: Any, optimise: bool) -> Any:
    """An array of two dimensions, or a series in memory. Lazy numbers stay lazy."""
    if len(shape := getattr(value, "shape", ())) > 2 or (not types.is_list_like(value) and not shape):
        raise InputError(f"X[{name!r}] must be a column or a matrix, with a row for each row of the table.")
    if len(shape) == 2:
        return as_numbers(value, "X", optimise)
    if _is_lazy_vector(value) and is_numeric(value.dtype):
        vector = as_numbers(value, "X", optimise)
        return replace(vector, ndim=2) if isinstance(vector, StoredArray) else vector[:, None]
    if _is_lazy_vector(value):
        value = value[:] if isinstance(value, zarr.Array) else value.compute()
    if not isinstance(value, pd.Series | pd.Index | pd.Categorical | list):
        value = np.asarray(value)
        value = value.tolist() if value.dtype.kind == "T" else value
    return pd.Series(value, name=name).reset_index(drop=True)


def _require_one_length(columns: dict[Any, Any]) -> None:
    lengths = {values.shape[0]: name for name, values in columns.items() if not np.isnan(values.shape[0])}
    if len(lengths) > 1:
        sizes = listed(f"{name!r} has {length:,}" for length, name in lengths.items())
        raise InputError(f"The values of X differ in their rows: {sizes}. They must match.")
