"""NumPy, pandas, Dask, Zarr and xarray objects, turned into a `Table` without reading any rows."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import zarr
from dask.utils import key_split
from pandas.api import types

from daskivm.errors import InputError, if_loaded, listed
from daskivm.kernels.batch import as_block, dense, is_sparse
from daskivm.sources.frames import Frame, is_numeric, typed_kind
from daskivm.sources.guards import guard_stores, warn_of_absent_chunks
from daskivm.sources.labels import label_keys
from daskivm.sources.stored import StoredArray
from daskivm.sources.table import Array, Table

_READ_DIRECTLY = ("builtins", "numpy", "scipy", "pandas", "dask", "zarr", "xarray")
_ENCODE = "Leave them out, or encode them as numbers."


def as_table(X: Any, y: Any = None, weight: Any = None, groups: Any = None) -> Table:
    """For a caller that takes only numbers."""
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


def as_raw_table(X: Any, y: Any = None, weight: Any = None, groups: Any = None) -> Table:
    """Check the shapes, and keep the names. Frames wait to be parsed. A `Table` passes through."""
    if isinstance(X, Table):
        return X
    X, y, weight, groups = map(_native, (from_records(X), y, weight, groups))
    lazy = [value for value in (X, y, weight, groups) if _is_dask_frame(value)]
    # Dask optimises each selection apart. That can shuffle rows differently, so only plain reads may be.
    optimise = all(_is_plain_read(frame) for frame in lazy)
    frames: dict[str, Frame] = {}

    def deferred(value: Any, role: str) -> tuple[Array, tuple[str, ...] | None]:
        array, names = _array(value, role, optimise)
        if not isinstance(array, Frame):
            return array, names
        frames[role.lower()] = array
        return np.empty((0, len(array.dtypes))[: array.ndim]), names

    x, names = deferred(X, "X")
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
        return Table(x, names=names, frames=frames, labels=labels, stand_in=_is_stand_in(X))
    if (isinstance(y, pd.DataFrame) or _is_dask_frame(y)) and y.ndim == 2 and len(y.columns) == 1:
        _warn_of_column_vector()
        y = y[y.columns[0]]
    response, target = deferred(y, "y")
    response = _one_column(response)
    if weight is not None:
        weight = _vector(_numbers(weight, "sample_weight", optimise), "sample_weight")
    if groups is not None:
        groups = _vector(_labels(groups, optimise), "groups")
    return Table(
        x,
        response,
        names,
        target[0] if target else "y",
        weight=weight,
        groups=groups,
        frames=frames,
        labels=labels,
    )


def from_records(X: Any, names: Sequence[str] = ()) -> Any:
    """A dict of columns, a dict that is one row, or a list of those, as a frame. Their keys have no order."""
    if isinstance(X, dict) and not is_sparse(X):
        frame = pd.DataFrame(X if any(map(types.is_list_like, X.values())) else [X])
    elif isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        frame = pd.DataFrame(list(X))
    else:
        return X
    return frame[list(names)] if set(frame) == set(names) else frame


def _is_stand_in(X: Any) -> bool:
    """dask-ml first tries a model on two rows that Dask makes up, with gaps and words that mean nothing."""
    if not (isinstance(X, pd.DataFrame) and len(X) == 2 and if_loaded("dask.dataframe")):
        return False
    from dask.dataframe.utils import meta_nonempty

    with suppress(TypeError, NotImplementedError, pa.ArrowException):  # a type that Dask cannot make up
        plain = all(isinstance(one, np.dtype) and is_numeric(one) for one in X.dtypes)
        return not plain and X.equals(meta_nonempty(X.iloc[:0]))
    return False


def _native(value: Any) -> Any:
    """A frame or series of another library, as pandas'. A lazy one is collected."""
    if type(value).__module__.partition(".")[0] in _READ_DIRECTLY:
        return value
    import narwhals as nw

    frame = nw.from_native(value, allow_series=True, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return frame.to_pandas() if isinstance(frame, nw.DataFrame | nw.Series) else value


def require_numeric(
    dtypes: dict[Any, Any], why: str = "Only a DataFrame or a table file may hold such columns."
) -> None:
    """Refuse text, date and category columns by name."""
    others = [f"{name!r} ({dtype})" for name, dtype in dtypes.items() if not is_numeric(dtype)]
    if others:
        raise InputError(f"These columns are not numeric: {listed(others)}. {why} {_ENCODE}")


def _array(value: Any, role: str, optimise: bool) -> tuple[Array | Frame, tuple[str, ...] | None]:
    if _is_instance(value, "xarray", "DataArray"):
        if not isinstance(value.variable.chunks, tuple):  # it is about to be loaded
            warn_of_absent_chunks(value.variable)
        labels = value.coords[value.dims[1]].values if value.ndim == 2 else [value.name]
        return _array(value.data, role, optimise)[0], _names(labels)
    if isinstance(value, pd.DataFrame | pd.Series) or _is_dask_frame(value):
        frame = Frame.of(value, optimise)
        if any(map(types.is_complex_dtype, frame.dtypes)):
            raise _complex(role)
        at_once = frame.in_memory is not None and all(map(is_numeric, frame.dtypes))
        return frame.values({}) if at_once else frame, _names(frame.dtypes.index)
    if isinstance(value, zarr.Array | da.Array):
        require_numeric({role: value.dtype})
        if value.ndim not in (1, 2):
            raise InputError(f"{role} must have one or two dimensions; got shape {value.shape}.")
        array = StoredArray.of(value) if isinstance(value, zarr.Array) else guard_stores(value)
        return array, array.names if isinstance(array, StoredArray) else None
    return _memory_values(value, role), None


def _numbers(value: Any, role: str, optimise: bool) -> Array:
    array = _array(value, role, optimise)[0]
    return array.values({}) if isinstance(array, Frame) else array


def _labels(value: Any, optimise: bool) -> Array:
    """Lazy arrays keep their type, and the tasks key them."""
    if _is_instance(value, "xarray", "DataArray"):
        value = value.data
    if _is_dask_frame(value) and value.ndim == 1:
        return Frame.of(value, optimise).mapped(label_keys)
    if isinstance(value, zarr.Array | da.Array):
        if is_numeric(value.dtype):
            return _numbers(value, "groups", optimise)
        return value if isinstance(value, da.Array) else da.from_array(value, value.chunks, name=False)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if np.ndim(value) != 1:
        raise InputError("groups must be one label a row. Join several columns into one label first.")
    # NumPy would spell a NaN in a list of text as "nan", and would ignore a mask.
    return label_keys(pd.Series(value) if isinstance(value, list | tuple | np.ma.MaskedArray) else value)


def _vector(array: Array, role: str) -> Array:
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"{role} must hold one value a row; got shape {array.shape}.")
    return array if array.ndim == 1 else _only_column(array)


def _only_column(array: Array) -> Array:
    return replace(array, ndim=1) if isinstance(array, StoredArray) else array[:, 0]


def _is_instance(value: Any, module: str, *classes: str) -> bool:
    """isinstance, without importing a slow or optional module that the user has not."""
    loaded = if_loaded(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def _is_dask_frame(value: Any) -> bool:
    return _is_instance(value, "dask.dataframe", "DataFrame", "Series")


def _is_plain_read(frame: Any) -> bool:
    steps = {key_split(key) for key in dict(frame.__dask_graph__())}
    return steps <= {"read_parquet", "getitem"}


def _names(labels: Any) -> tuple[str, ...] | None:
    labels = list(labels)
    return tuple(map(str, labels)) if all(isinstance(label, str) for label in labels) else None


def _complex(role: str) -> InputError:
    return InputError(f"Complex data not supported; pass the real and imaginary parts of {role} apart.")


def _memory_values(value: Any, role: str) -> Array:
    if is_sparse(value):
        if role != "X":
            raise TypeError(f"{role} is sparse, and only X may be; pass {role}.toarray().")
        require_numeric({role: value.dtype})
        return as_block(value)
    array = dense(value)
    if array.dtype.kind == "c":
        raise _complex(role)
    if array.dtype.kind == "O":
        try:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
        except ValueError as error:
            raise InputError(
                f"{role} holds text ({error}). Pass a DataFrame, or encode it as numbers."
            ) from None
    require_numeric({role: array.dtype})
    return array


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
