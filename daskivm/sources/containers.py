"""NumPy, pandas, Dask, Zarr and xarray objects, turned into a `Table` without reading any rows."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.utils import key_split
from pandas.api import types

from daskivm.errors import InputError, listed
from daskivm.sources.labels import label_keys
from daskivm.sources.stored import StoredArray
from daskivm.sources.table import Array, Table

WAY_OUT_OF_TEXT = "Choose the features without them (--exclude), or encode them as numbers."
_BOXED_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def as_table(X: Any, y: Any = None, weight: Any = None, groups: Any = None) -> Table:
    """Check the shapes and types, and keep the names. A `Table` passes through."""
    if isinstance(X, Table):
        return X
    frames = [value for value in (X, y, weight, groups) if _is_dask_frame(value)]
    # Dask optimises each selection apart. That can shuffle rows differently, so only plain reads may be.
    optimise = all(_is_plain_read(frame) for frame in frames)
    x, names = _array(X, "X", optimise)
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
    if y is None:
        return Table(x, names=names)
    response, target = _array(y, "y", optimise)
    return Table(
        x,
        _one_column(response),
        names,
        target[0] if target else "y",
        weight=None
        if weight is None
        else _vector(_array(weight, "sample_weight", optimise)[0], "sample_weight"),
        groups=None if groups is None else _vector(_labels(groups, optimise), "groups"),
    )


def require_numeric(dtypes: dict[Any, Any]) -> None:
    """Refuse text, date and category columns by name."""
    others = [f"{name!r} ({dtype})" for name, dtype in dtypes.items() if not is_numeric(dtype)]
    if others:
        raise InputError(f"These columns are not numeric: {listed(others)}. {WAY_OUT_OF_TEXT}")


def is_numeric(dtype: Any) -> bool:
    if isinstance(dtype, pd.CategoricalDtype) or types.is_complex_dtype(dtype):
        return False
    return bool(types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype))


def _array(value: Any, role: str, optimise: bool) -> tuple[Array, tuple[str, ...] | None]:
    if _is_instance(value, "xarray", "DataArray"):
        labels = value.coords[value.dims[1]].values if value.ndim == 2 else [value.name]
        return _array(value.data, role, optimise)[0], _names(labels)
    if isinstance(value, pd.DataFrame | pd.Series):
        return _frame_values(value), _names(_dtypes(value).index)
    if _is_dask_frame(value):
        require_numeric({name: dtype for name, dtype in _dtypes(value).items() if dtype != np.dtype(object)})
        return _partition_values(value, optimise, _frame_values), _names(_dtypes(value).index)
    if isinstance(value, zarr.Array | da.Array):
        require_numeric({role: value.dtype})
        if value.ndim not in (1, 2):
            raise InputError(f"{role} must have one or two dimensions; got shape {value.shape}.")
        array = StoredArray.of(value) if isinstance(value, zarr.Array) else _guard_stores(value)
        return array, array.names if isinstance(array, StoredArray) else None
    return _memory_values(value, role), None


def _labels(value: Any, optimise: bool) -> Array:
    """Lazy arrays keep their type, and the tasks key them."""
    if _is_instance(value, "xarray", "DataArray"):
        value = value.data
    if _is_dask_frame(value) and value.ndim == 1:
        return _partition_values(value, optimise, label_keys)
    if isinstance(value, zarr.Array | da.Array):
        if is_numeric(value.dtype):
            return _array(value, "groups", optimise)[0]
        return value if isinstance(value, da.Array) else da.from_array(value, value.chunks, name=False)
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
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def _is_dask_frame(value: Any) -> bool:
    return _is_instance(value, "dask.dataframe", "DataFrame", "Series")


def _is_plain_read(frame: Any) -> bool:
    steps = {key_split(key) for key in dict(frame.__dask_graph__())}
    return steps <= {"read_parquet", "getitem"}


def _names(labels: Any) -> tuple[str, ...] | None:
    labels = list(labels)
    return tuple(map(str, labels)) if all(isinstance(label, str) for label in labels) else None


def _dtypes(frame: Any) -> pd.Series:
    return frame.dtypes if frame.ndim == 2 else pd.Series([frame.dtype], index=[frame.name])


def _frame_values(frame: pd.DataFrame | pd.Series) -> np.ndarray:
    if frame.ndim == 1:
        return _frame_values(frame.to_frame("y" if frame.name is None else frame.name))[:, 0]
    boxed = np.flatnonzero(frame.dtypes == np.dtype(object))
    if len(boxed):  # numbers beside None or pd.NA, or decimals
        frame = frame.copy(deep=False)
        for position in boxed:
            column = frame.iloc[:, position]
            if types.infer_dtype(column) in _BOXED_NUMBERS:
                frame.isetitem(position, column.mask(column.isna(), np.nan).astype(float))
    require_numeric(dict(frame.dtypes.items()))
    if frame.dtypes.nunique() == 1 and isinstance(frame.dtypes.iloc[0], np.dtype):
        return frame.to_numpy()
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _partition_values(frame: Any, optimise: bool, values_of: Callable[[Any], np.ndarray]) -> da.Array:
    partitions = frame.to_delayed(optimize_graph=optimise)
    name = "values-" + tokenize([partition.key for partition in partitions], values_of.__name__)
    rest = (0,) * (frame.ndim - 1)
    graph = dict(partitions[0].__dask_graph__())
    graph.update({(name, i, *rest): (values_of, part.key) for i, part in enumerate(partitions)})
    chunks = ((np.nan,) * len(partitions), *((len(frame.columns),) for _ in rest))
    return da.Array(graph, name, chunks, dtype=float)


def _memory_values(value: Any, role: str) -> np.ndarray:
    from scipy import sparse

    if sparse.issparse(value):
        raise TypeError(f"{role} is sparse, and sparse input is not supported; pass {role}.toarray().")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported; pass the real and imaginary parts of {role} apart.")
    if array.dtype.kind == "O":
        try:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
        except ValueError as error:
            raise InputError(f"{role} holds text ({error}). {WAY_OUT_OF_TEXT}") from None
    require_numeric({role: array.dtype})
    return array


def _guard_stores(array: da.Array) -> Array:
    """Read a plain `da.from_zarr` straight from its store; under any other graph, put the guards in."""
    graph: Any = array.__dask_graph__()
    layers = dict(graph.layers)
    origins = {}
    for name, layer in layers.items():
        source = layer.get(name) if isinstance(layer, MaterializedLayer) else None
        if isinstance(source, zarr.Array) and source.ndim in (1, 2):
            source = StoredArray.of(source, unpack=False)
        if isinstance(source, StoredArray):
            origins[name] = source
    if f"original-{array.name}" in origins:
        return origins[f"original-{array.name}"]
    if not origins:
        return array
    layers.update({name: MaterializedLayer({name: source}) for name, source in origins.items()})
    return da.Array(HighLevelGraph(layers, graph.dependencies), array.name, array.chunks, dtype=array.dtype)


def _one_column(y: Array) -> Array:
    if y.ndim == 1:
        return y
    if y.ndim != 2 or y.shape[1] != 1:
        raise InputError(f"y should be a 1d array, a number for each row; got shape {y.shape}.")
    from sklearn.exceptions import DataConversionWarning

    message = "A column-vector y was passed when a 1d array was expected. Its one column is used."
    warnings.warn(message, DataConversionWarning, stacklevel=4)
    return _only_column(y)
