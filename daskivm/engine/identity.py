"""What tells one table from another without reading it: its form, tasks and values, and its files' stamps."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask.base import tokenize

from daskivm.engine.probe import reorders
from daskivm.engine.tokens import token_of
from daskivm.errors import InputError, if_loaded
from daskivm.sources.storage.file import File, has_time, stamp_of
from daskivm.sources.table import Table
from daskivm.sources.zarr_arrays.stored import StoredArray

_LOCAL_STORE = re.compile(r"(?:file|zip)://(.*)")  # as a store spells itself, even inside a wrapper
_REQUESTS = 16  # at once
_STAMPED = (np.ndarray, pd.DataFrame, pd.Series, StoredArray, zarr.Array, File, str)


def identity_of(table: Table) -> str:
    """Dask's own names are no part of it, as many are drawn anew in each run."""
    arrays = {role: array for role, array in table.arrays.items() if role not in table.frames}
    graphs = [dict(array.__dask_graph__()) for array in arrays.values() if isinstance(array, da.Array)]
    graphs += [frame.graph for frame in table.frames.values()]
    if any(map(reorders, graphs)):
        raise InputError(
            "A checkpoint needs rows in a fixed order, and a shuffle or a join gives none. Write the "
            "table to files first."
        )
    forms = {
        role: (array.chunks, array.dtype) if isinstance(array, da.Array) else _stamp(array)
        for role, array in arrays.items()
    }
    frames = {
        role: (frame.dtypes.astype(str).to_dict(), frame.in_memory, len(frame.keys))
        for role, frame in table.frames.items()
    }
    distributed = if_loaded("distributed")
    known: dict[int, tuple[Any, object]] = {}  # holding a value keeps its id its own

    def stamp(value: Any) -> object:
        """Many tasks may share a store or an array, which is then listed or hashed once."""
        if distributed and isinstance(value, distributed.Future):
            return value.key  # all that is known of data on a cluster
        if isinstance(value, _STAMPED) and id(value) not in known:
            found = _stamp(value)
            known[id(value)] = value, None if found is None else tokenize(found)
        return known.get(id(value), (None, None))[1]

    tasks = [sorted(token_of(item, stamp) for item in graph.items()) for graph in graphs]
    return tokenize(table.names, table.target, table.date_order, forms, frames, tasks)


def _stamp(value: Any) -> object:
    match value:
        case StoredArray():
            return value.columns, [
                (variable.shape, variable.unit, _listing(variable.store, variable.path))
                for variable in value.variables
            ]
        case zarr.Array():
            return _listing(value.store, value.path)
        case File():
            return value.path, stamp_of(value.info)
        case str():
            return _local_listing(Path(value)) if os.path.isfile(value) else None
    return value


def _listing(store: Any, path: str) -> object:
    """Each chunk's size and time, where the store can tell them."""
    if found := _LOCAL_STORE.search(str(store)):
        local = Path(found[1])
        return _local_listing(local / path if local.is_dir() else local)
    if not hasattr(store, "fs"):
        return path
    # The store's own file system is asynchronous, and belongs to Zarr's event loop.
    options = store.fs.storage_options | {"asynchronous": False, "skip_instance_cache": True}
    filesystem = type(store.fs)(*store.fs.storage_args, **options)
    root = f"{store.path}/{path}".rstrip("/")
    with suppress(OSError):
        files = filesystem.find(root, detail=True)
        if files and all(map(has_time, files.values())):
            return sorted((name, stamp_of(info)) for name, info in files.items())

    def asked(key: str) -> object:
        with suppress(FileNotFoundError):
            return stamp_of(filesystem.info(f"{root}/{key}"))
        return None

    # A web server lists no times, so each chunk is asked for its own.
    array = zarr.open_array(store, path=path, mode="r")
    grid = [
        -(-length // step) for length, step in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return root, list(pool.map(asked, map(array.metadata.encode_chunk_key, np.ndindex(*grid))))


def _local_listing(root: Path) -> list[tuple[str, int, int]]:
    paths = [os.path.join(folder, name) for folder, _, names in os.walk(root) for name in names] or [
        str(root)
    ]
    return sorted(
        (path, (found := os.stat(path)).st_size, found.st_mtime_ns) for path in paths if os.path.exists(path)
    )
