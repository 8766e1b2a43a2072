"""One NumPy, pandas, Dask, Zarr or xarray object as an array or a `Frame`, without reading any rows."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from pandas.api import types

from daskivm.errors import InputError, if_loaded, listed
from daskivm.kernels.batch import as_block, dense, is_sparse
from daskivm.sources.cells.labels import label_keys
from daskivm.sources.columns.frames import Frame, is_numeric
from daskivm.sources.table import Array
from daskivm.sources.zarr_arrays.guards import guard_stores, warn_of_absent_chunks
from daskivm.sources.zarr_arrays.stored import StoredArray

_READ_DIRECTLY = ("builtins", "numpy", "scipy", "pandas", "dask", "zarr", "xarray")
_ENCODE = "Leave them out, or encode them as numbers."


def native(value: Any) -> Any:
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


def as_array(value: Any, role: str, optimise: bool) -> tuple[Array | Frame, tuple[str, ...] | None]:
    if is_instance(value, "xarray", "DataArray"):
        if not isinstance(value.variable.chunks, tuple):  # it is about to be loaded
            warn_of_absent_chunks(value.variable)
        labels = value.coords[value.dims[1]].values if value.ndim == 2 else [value.name]
        return as_array(value.data, role, optimise)[0], _names(labels)
    if isinstance(value, pd.DataFrame | pd.Series) or is_dask_frame(value):
        frame = Frame.of(value, optimise)
        if any(map(types.is_complex_dtype, frame.dtypes)):
            raise _complex(role)
        at_once = frame.in_memory is not None and all(map(is_numeric, frame.dtypes))
        return frame.values({}) if at_once else frame, _names(frame.dtypes.index)
    if isinstance(value, Frame):
        return value, _names(value.dtypes.index)
    if isinstance(value, StoredArray):
        return value, value.names
    if isinstance(value, zarr.Array | da.Array):
        require_numeric({role: value.dtype})
        if value.ndim not in (1, 2):
            raise InputError(f"{role} must have one or two dimensions; got shape {value.shape}.")
        array = StoredArray.of(value) if isinstance(value, zarr.Array) else guard_stores(value)
        return array, array.names if isinstance(array, StoredArray) else None
    return _memory_values(value, role), None


def as_numbers(value: Any, role: str, optimise: bool) -> Array:
    array = as_array(value, role, optimise)[0]
    return array.values({}) if isinstance(array, Frame) else array


def label_columns(groups: Any) -> list[Any]:
    """The one or two ways of grouping in a vector, a matrix, a frame or a dict."""
    if is_instance(groups, "xarray", "DataArray"):
        groups = groups.data
    if isinstance(groups, list | tuple) and len(groups) and all(map(pd.api.types.is_list_like, groups)):
        groups = pd.DataFrame(list(groups))
    if isinstance(groups, dict):
        columns = list(map(native, groups.values()))
    elif len(getattr(groups, "shape", ())) != 2:
        columns = [groups]
    elif isinstance(groups, pd.DataFrame) or is_dask_frame(groups):
        columns = [groups.iloc[:, j] for j in range(len(groups.columns))]
    else:
        if isinstance(groups, zarr.Array):
            groups = da.from_array(groups, groups.chunks, name=False)
        columns = [groups[:, j] for j in range(groups.shape[1])]
    if len(columns) not in (1, 2):
        raise InputError(f"groups takes one or two columns, with one label a row; got {len(columns):,}.")
    return columns


def as_labels(value: Any, optimise: bool) -> Array:
    """Lazy arrays keep their type, and the tasks key them."""
    if is_instance(value, "xarray", "DataArray"):
        value = value.data
    if is_dask_frame(value) and value.ndim == 1:
        return Frame.of(value, optimise).mapped(label_keys)
    if isinstance(value, zarr.Array | da.Array):
        if is_numeric(value.dtype):
            return as_numbers(value, "groups", optimise)
        return value if isinstance(value, da.Array) else da.from_array(value, value.chunks, name=False)
    if np.ndim(value) != 1:
        raise InputError("Each column of groups must hold one label a row.")
    # NumPy would spell a NaN in a list of text as "nan", and would ignore a mask.
    return label_keys(pd.Series(value) if isinstance(value, list | tuple | np.ma.MaskedArray) else value)


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """isinstance, without importing a slow or optional module that the user has not."""
    loaded = if_loaded(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def is_dask_frame(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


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
