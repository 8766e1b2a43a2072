"""What tells one table from another without reading it: its form, its values in memory, its files' stamps."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask.base import tokenize

from daskivm.engine.probe import reorders
from daskivm.errors import InputError
from daskivm.sources.file import File, stamp_of
from daskivm.sources.guards import held_by
from daskivm.sources.listing import TABLE_SUFFIXES
from daskivm.sources.stored import StoredArray
from daskivm.sources.table import Table

_LOCAL_STORE = re.compile(r"(?:file|zip)://(.*)")  # as a store spells itself, even inside a wrapper


def identity_of(table: Table) -> str:
    """Dask's own names are no part of it, as many are drawn anew in each run."""
    arrays = {role: array for role, array in table.arrays.items() if role not in table.frames}
    graphs = [dict(one.__dask_graph__()) for one in arrays.values() if isinstance(one, da.Array)]
    graphs += [frame.graph for frame in table.frames.values()]
    if any(map(reorders, graphs)):
        raise InputError(
            "A checkpoint needs rows in a fixed order, and a shuffle or a join gives none. Write the "
            "table to files first."
        )
    forms = {
        role: (one.chunks, one.dtype) if isinstance(one, da.Array) else _stamp(one)
        for role, one in arrays.items()
    }
    frames = {
        role: (one.dtypes.astype(str).to_dict(), one.in_memory, len(one.keys))
        for role, one in table.frames.items()
    }
    kinds = np.ndarray | pd.DataFrame | pd.Series | StoredArray | zarr.Array | File | str
    held = {id(one): one for one in held_by(graphs, kinds)}.values()
    stamps = {tokenize(stamp) for one in held if (stamp := _stamp(one)) is not None}
    return tokenize(table.names, table.target, table.date_order, forms, frames, sorted(stamps))


def _stamp(value: Any) -> object:
    match value:
        case StoredArray():
            return value.columns, [
                (one.shape, one.unit, _listing(one.store, one.path)) for one in value.variables
            ]
        case zarr.Array():
            return _listing(value.store, value.path)
        case File():
            return value.path, stamp_of(value.info)
        case str():
            is_table = os.path.splitext(value)[1] in TABLE_SUFFIXES and os.path.isfile(value)
            return _local_listing(Path(value)) if is_table else None
    return value


def _listing(store: Any, path: str) -> object:
    """Each chunk's size and time, where the store can tell them."""
    if found := _LOCAL_STORE.search(str(store)):
        root = Path(found[1])
        return _local_listing(root / path if root.is_dir() else root)
    with suppress(AttributeError, OSError):
        files = store.fs.find(f"{store.path}/{path}".rstrip("/"), detail=True)
        return sorted((name, stamp_of(info)) for name, info in files.items())
    return path


def _local_listing(root: Path) -> list[tuple[str, int, int]]:
    paths = [os.path.join(folder, name) for folder, _, names in os.walk(root) for name in names] or [
        str(root)
    ]
    return sorted(
        (path, (found := os.stat(path)).st_size, found.st_mtime_ns) for path in paths if os.path.exists(path)
    )
