"""Finds the Zarr arrays behind a Dask or xarray object, so that lost chunks do not pass for data."""

import os
from contextlib import suppress
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from daskivm.errors import warn_user
from daskivm.sources.zarr_arrays.stored import StoredArray
from daskivm.sources.zarr_arrays.variable import ABSENT_ADVICE


def _origins(array: da.Array) -> dict[str, StoredArray]:
    """The stores in its graph, by the names of their layers."""
    graph: Any = array.__dask_graph__()
    origins = {}
    for name, layer in graph.layers.items():
        source = layer.get(name) if isinstance(layer, MaterializedLayer) else None
        if isinstance(source, zarr.Array) and source.ndim in (1, 2):
            source = StoredArray.of(source, unpack=False)
        if isinstance(source, StoredArray):
            origins[name] = source
    return origins


def plain_store(array: da.Array) -> StoredArray | None:
    """The store behind a plain `da.from_zarr` or its transpose. Tasks can read that for themselves."""
    graph: Any = array.__dask_graph__()
    read = [name for name, layer in graph.layers.items() if f"original-{name}" in graph.layers]
    if len(read) != 1 or not _only_slices(graph.layers[read[0]]):
        return None
    is_transposed = read[0] != array.name
    if is_transposed:
        # Dask names an array by its operation and its input, so only a true transpose has this name.
        if (
            array.ndim != 2
            or graph.dependencies[array.name] != {read[0]}
            or graph.layers[array.name].annotations
        ):
            return None
        if da.Array(graph, read[0], array.chunks[::-1], meta=meta_from_array(array)).T.name != array.name:
            return None
    stored = _origins(array).get(f"original-{read[0]}")
    return stored.transposed() if stored and is_transposed else stored


def guard_stores(array: da.Array) -> StoredArray | da.Array:
    """The array's `plain_store`; under any other graph, the guards are put in."""
    if stored := plain_store(array):
        return stored
    graph: Any = array.__dask_graph__()
    layers, origins = dict(graph.layers), _origins(array)
    warn_of_absent_chunks([layer for name, layer in layers.items() if name not in origins])
    if not origins:
        return array
    layers.update(
        {
            name: MaterializedLayer({name: source}, layers[name].annotations)
            for name, source in origins.items()
        }
    )
    return da.Array(HighLevelGraph(layers, graph.dependencies), array.name, array.chunks, dtype=array.dtype)


def _only_slices(layer: Any) -> bool:
    """False in any doubt: the user may have given a function of their own to take the chunks."""
    function = getattr(getattr(layer, "task", None), "func", None)
    return not layer.annotations and getattr(function, "__module__", None) in (
        "dask.array.core",
        "dask.array.chunk",
    )


def held_by(holder: Any, kinds: Any) -> list[Any]:
    """The objects of those kinds in it. Pickling is the one public way to visit them, where it works."""
    found = []

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, kinds):
                found.append(value)
            return 0 if isinstance(value, zarr.Array | np.ndarray | pd.DataFrame | StoredArray) else None

    with open(os.devnull, "wb") as nowhere, suppress(Exception):
        Finder(nowhere).dump(holder)
    return found


def warn_of_absent_chunks(holder: Any) -> None:
    """Lists the stores of arrays whose reads cannot be watched. Not all stores give a listing."""
    for array in {str(stored.store_path): stored for stored in held_by(holder, zarr.Array)}.values():
        present = 0
        with suppress(Exception):
            present = array.nchunks_initialized
        if 0 < present < array.nchunks:
            warn_user(
                f"{array.nchunks - present:,} of the Zarr chunks of {array.store_path} are missing and read "
                f"as the fill value. {ABSENT_ADVICE}"
            )
