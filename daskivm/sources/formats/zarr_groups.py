"""Finds X and y in a Zarr group: one 2-D array and a 1-D one, or a 1-D variable for each column."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import dask.array as da
import fsspec
import numpy as np
import zarr
from fsspec import AbstractFileSystem
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore, ZipStore

from daskivm.errors import InputError, listed
from daskivm.sources.choice import Choice, place_of_target, places_of
from daskivm.sources.columns.arrays import require_numeric
from daskivm.sources.storage.file import File, is_local
from daskivm.sources.storage.listing import info_of
from daskivm.sources.storage.remote import cause
from daskivm.sources.zarr_arrays.stored import StoredArray
from daskivm.sources.zarr_arrays.stores import PatientStore
from daskivm.sources.zarr_arrays.variable import Variable

MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_SMALLEST_CHUNK = 8 * 2**20


def folder_in_zip(file: File) -> str | None:
    """Where the store's root lies in a zip file; None if it holds no store."""
    with file.open() as stream:
        if not zipfile.is_zipfile(stream):
            raise InputError(f"{file} is not a whole zip file. Copy it again.")
        members = [PurePosixPath(name) for name in zipfile.ZipFile(stream).namelist()]
    roots = ["/".join(member.parent.parts) for member in members if member.name in MARKERS]
    return min(roots, key=len, default=None)


def open_group(filesystem: AbstractFileSystem, path: str, url: str, options: dict[str, Any]) -> zarr.Group:
    local, inner = is_local(filesystem), ""
    store: Any
    if path.lower().endswith(".zip") and (info := info_of(filesystem, path)) and info["type"] == "file":
        inner = folder_in_zip(File(filesystem, path, info)) or ""
        by_protocol = {url.partition("://")[0]: options}
        store = ZipStore(path, mode="r") if local else _remote_store(f"zip://::{url}", by_protocol)
    else:
        store = LocalStore(path, read_only=True) if local else _remote_store(url, options)
    try:
        node = zarr.open(store if local else PatientStore(store), path=inner, mode="r")
        if isinstance(node, zarr.Group) and node.metadata.consolidated_metadata:
            # A consolidated copy may be stale. It serves only where the store cannot be listed.
            fresh = zarr.open_group(node.store, path=inner, mode="r", use_consolidated=False)
            node = fresh if "http" not in filesystem.protocol else node
    except (FileNotFoundError, ValueError, KeyError) as error:
        raise InputError(
            f"No readable Zarr store was found at {url} ({type(error).__name__}). Check the path."
        ) from None
    if not isinstance(node, zarr.Group):
        raise InputError(f"{url} is a single Zarr array. Name the group that holds both X and the target.")
    return node


def _remote_store(url: str, options: dict[str, Any]) -> FsspecStore:
    if "::" not in url:
        return FsspecStore.from_url(url, options, read_only=True)
    # A chain, such as a cache, drives the file system under it in the blocking way.
    filesystem, path = fsspec.url_to_fs(url, **options)
    return FsspecStore(AsyncFileSystemWrapper(filesystem, asynchronous=True), read_only=True, path=path)


def open_zarr(group: zarr.Group, label: str, choice: Choice, matrix: str) -> tuple[da.Array, da.Array | None]:
    """`matrix` names the 2-D array. The target is an array of its own, or a named column of that one."""
    x, target = _array(group, matrix), _array(group, choice.target)
    if x is not None and x.ndim > 2:
        raise _not_a_table(matrix, x, label)
    if x is not None and x.ndim == 2:
        features, y = _from_matrix(group, x, target, choice, label)
    else:
        features, y = _from_variables(group, choice, label, matrix)
    return _lazy(features), None if y is None else _lazy(y)


def _not_a_table(name: str, array: zarr.Array, label: str) -> InputError:
    return InputError(
        f"{name!r} in {label} has shape {array.shape}, but a table has two dimensions. Stack the others into "
        "rows, with xarray's stack or Dask's reshape, and pass that array."
    )


def open_vector(group: zarr.Group, label: str, name: str, matrix: str) -> zarr.Array | da.Array | None:
    """An array of its own, of any type, or else a column that is found as a target would be."""
    array = _array(group, name)
    return open_zarr(group, label, Choice(name), matrix)[1] if array is None else array


@contextmanager
def _known_formats(group: zarr.Group) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"Zarr {zarr.__version__} cannot read an array in {group.store_path} "
            f"({' '.join(cause(error, {}).split()):.200}). Upgrade Zarr, install the codec's package, or "
            "write the store with the usual codecs, types and chunks."
        ) from None


def _array(group: zarr.Group, name: str | None) -> zarr.Array | None:
    with _known_formats(group):
        node = group.get(name) if name and ".." not in name else None
    return node if isinstance(node, zarr.Array) else None


def _arrays(group: zarr.Group) -> dict[str, zarr.Array]:
    with _known_formats(group):
        return dict(sorted(group.arrays()))


def _dimensions(array: zarr.Array) -> tuple[Any, ...]:
    names: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names or [None] * array.ndim)


def _require_numbers(arrays: dict[str, zarr.Array]) -> None:
    dated = {name for name, array in arrays.items() if " since " in str(array.attrs.get("units", ""))}
    require_numeric(
        {name: np.dtype("datetime64") if name in dated else a.dtype for name, a in arrays.items()}
    )


def _vector(array: zarr.Array, name: str) -> StoredArray:
    _require_numbers({name: array})
    if array.shape[1:] not in ((), (1,)) or array.ndim == 0:
        raise InputError(f"The target {name!r} must hold one number a row; its shape is {array.shape}.")
    return StoredArray((Variable.of(array),), np.arange(1), 1, (name,))


def _from_matrix(
    group: zarr.Group, x: zarr.Array, target: zarr.Array | None, choice: Choice, label: str
) -> tuple[StoredArray, StoredArray | None]:
    _require_numbers({x.basename: x})
    dimensions = _dimensions(x)
    transposed = dimensions[1] is not None and dimensions[1] == _row_dimension(group, x, target, choice)
    variable = Variable.of(x, transposed=transposed)
    names = _column_names(group, x, dimensions[0 if transposed else 1], variable.shape[1])
    known = names or [f"x{j}" for j in range(variable.shape[1])]
    y = None if target is None else _vector(target, str(choice.target))
    if y is None and choice.target is not None:
        others = [name for name in _arrays(group) if name != x.basename]
        place = place_of_target(choice.target, [*known, *others], label)
        if place >= len(known):
            return _from_matrix(group, x, _array(group, others[place - len(known)]), choice, label)
        y = StoredArray((variable,), np.array([place]), 1, (choice.target,))
    siblings = _siblings(group, variable.shape[0], dimensions[int(transposed)])
    choice, own = choice.resolved([*known, *siblings]), set(known)
    # A model knows its columns by name, so it finds again those that lie beside the matrix.
    asked = [name for name in choice.features or () if name not in own and _array(group, name) is not None]
    beside = _beside(group, [*choice.beside, *asked], siblings, variable.shape[0], label)
    unread = [name for name in siblings if name not in [*beside, *choice.vectors, *choice.exclude]]
    if choice.target in beside:
        raise InputError(f"The target {choice.target!r} cannot be a feature too. Take it out of beside.")
    if choice.features is not None:
        choice = replace(choice, features=list(dict.fromkeys([*choice.features, *beside])))
    choice = replace(
        choice, exclude=[name for name in choice.exclude if name in beside or name not in siblings]
    )
    chosen = choice.features_among([*known, *beside], label, has_target=target is None)
    named = names is not None or beside or len(chosen) < len(known) or choice.features is not None
    variables = (variable, *(Variable.of(array, dates=True) for array in beside.values()))
    columns = np.array(list(chosen.values()))
    return StoredArray(variables, columns, 2, tuple(chosen) if named else None, tuple(unread)), y


def _siblings(group: zarr.Group, length: int, dimension: str | None) -> list[str]:
    """The 1-D arrays along a matrix's rows, as far as the store can list them. An index is none."""
    with suppress(InputError, OSError):
        return [
            name
            for name, array in _arrays(group).items()
            if array.shape == (length,)
            and name not in (dimension, "feature_names")
            and (dimension is None or _dimensions(array)[0] in (dimension, None))
        ]
    return []


def _beside(
    group: zarr.Group, names: list[str], siblings: list[str], length: int, label: str
) -> dict[str, zarr.Array]:
    found = {}
    for name in names:
        array = _array(group, name)
        if array is None:
            array = _array(group, siblings[places_of([name], siblings, label)[0]])
        if array is None or array.shape != (length,):
            raise InputError(
                f"{name!r} in {label} has shape {getattr(array, 'shape', ())}, but to join the matrix it "
                f"needs one value for each of its {length:,} rows."
            )
        found[name] = array
    return found


def _row_dimension(group: zarr.Group, x: zarr.Array, target: zarr.Array | None, choice: Choice) -> Any:
    """The dimension of the target or of an array beside the matrix; else the one opposite the columns."""
    if target is not None:
        return _dimensions(target)[0]
    first, second = _dimensions(x)
    choice = choice.resolved(())
    for name in [*choice.beside[:1], *(choice.features or ())[-1:], choice.fitted and choice.fitted.target]:
        if (vector := _array(group, name)) is not None and _dimensions(vector) in ((first,), (second,)):
            return _dimensions(vector)[0]
    if choice.fitted and x.shape[0] == choice.fitted.n_columns != x.shape[1]:
        return second
    labelled = [(c := _array(group, name)) is not None and c.dtype.kind in "UTOS" for name in (first, second)]
    return second if labelled == [True, False] else first


def _column_names(group: zarr.Group, x: zarr.Array, dimension: str | None, width: int) -> list[str] | None:
    names: Any = x.attrs.get("feature_names") or group.attrs.get("feature_names")
    coordinate = _array(group, dimension or "feature_names")
    if names is None and coordinate is not None and coordinate.dtype.kind in "UTOS":
        names = np.asarray(coordinate[:]).tolist()
    if names is not None and len(names) != width:
        raise InputError(f"The store lists {len(names)} feature names for {width} columns. Mend that list.")
    return names and [name.decode() if isinstance(name, bytes) else str(name) for name in names]


def _from_variables(
    group: zarr.Group, choice: Choice, label: str, matrix: str
) -> tuple[StoredArray, StoredArray | None]:
    everything = _arrays(group)
    choice = choice.resolved(list(everything))
    everything = everything or {name: a for name in choice.named if (a := _array(group, name))}
    matrices = [name for name, array in everything.items() if array.ndim == 2]
    if matrices and (choice.features is None or not set(choice.features) <= set(everything)):
        others = listed(map(repr, matrices))
        raise InputError(f"{label} has no 2-D array {matrix!r}. Name one of {others} (--array).")
    # xarray's index coordinates label the rows; they are features only if asked for.
    vectors = {
        n: a for n, a in everything.items() if a.ndim == 1 and (n != _dimensions(a)[0] or n in choice.named)
    }
    if cubes := [
        name for name, array in everything.items() if array.ndim > 2 and (name in choice.named or not vectors)
    ]:
        raise _not_a_table(cubes[0], everything[cubes[0]], label)
    if not vectors:
        raise InputError(f"{label} holds neither a 2-D array {matrix!r} nor 1-D arrays that can be listed.")
    known = list(vectors)
    chosen = {name: vectors[known[place]] for name, place in choice.features_among(known, label).items()}
    lengths = {array.shape[0]: name for name, array in chosen.items()}
    if len(lengths) > 1:
        sizes = listed(f"{name!r} has {length}" for length, name in lengths.items())
        raise InputError(f"The arrays in {label} differ in length: {sizes}. Choose the features by name.")
    variables = tuple(Variable.of(array, dates=True) for array in chosen.values())
    x = StoredArray(variables, np.arange(len(chosen)), 2, tuple(chosen))
    if choice.target is None:
        return x, None
    return x, _vector(vectors[known[place_of_target(choice.target, known, label)]], choice.target)


def _lazy(stored: StoredArray) -> da.Array:
    """A Dask array for the user. The estimators find the store behind it and read that directly."""
    first = stored.variables[0]
    is_matrix = len(first.stored_shape) == 2
    width, unit = first.unit[::-1] if is_matrix else (len(stored.columns), stored.unit_rows)
    rows = unit * max(_SMALLEST_CHUNK // (unit * width * stored.dtype.itemsize), 1)
    meta = np.empty((0,) * stored.ndim, stored.dtype)
    return da.from_array(stored, chunks=(rows, width)[: stored.ndim], name=False, meta=meta, fancy=False)
