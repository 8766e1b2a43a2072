"""Finds the Zarr arrays behind a Dask or xarray object, so that lost chunks do not pass for data."""

import os
from contextlib import suppress
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from daskivm.errors import warn_user
from daskivm.sources.stored import StoredArray
from daskivm.sources.variable import ABSENT_ADVICE


def guard_stores(array: da.Array) -> StoredArray | da.Array:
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
    if f"original-{array.name}" in origins and _only_slices(layers[array.name]):
        return origins[f"original-{array.name}"]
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
    """For arrays whose reads cannot be watched, by a listing. Not all stores give one."""
    for array in {str(one.store_path): one for one in held_by(holder, zarr.Array)}.values():
        present = 0
        with suppress(Exception):
            present = array.nchunks_initialized
        if 0 < present < array.nchunks:
            warn_user(
                f"{array.nchunks - present:,} of the Zarr chunks of {array.store_path} are missing and read "
                f"as the fill value. {ABSENT_ADVICE}"
            )
