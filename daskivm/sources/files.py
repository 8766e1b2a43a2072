"""Paths and URLs of Zarr stores, Parquet, Feather and CSV, opened lazily."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl

import dask.array as da
import fsspec
import zarr
from fsspec import AbstractFileSystem

from daskivm.errors import InputError, NoRows, either, is_about_access, listed, require_choice, warn_user
from daskivm.sources.choice import Choice, copy_of
from daskivm.sources.formats import zarr_groups
from daskivm.sources.formats.arrow_files import open_arrow
from daskivm.sources.formats.csv_files import open_csv
from daskivm.sources.formats.csv_layout import CsvOptions
from daskivm.sources.storage.file import File, is_local
from daskivm.sources.storage.listing import TABLE_SUFFIXES, info_of, list_files, suffixes_of, with_typed_keys
from daskivm.sources.storage.remote import cause, may_pass

PathLike = str | os.PathLike[str]

_PACKAGES = {
    "http": "aiohttp requests",
    "https": "aiohttp requests",
    "s3": "s3fs",
    "gs": "gcsfs",
    "gcs": "gcsfs",
    "az": "adlfs",
    "abfs": "adlfs",
}
_ON_THE_WEB = re.compile(r"(^|::)https?://")
_USUAL_COMPRESSION = 4  # a file that unpacks to far more counts as larger than it is


@dataclass(frozen=True)
class Dataset:
    X: Any
    y: Any
    stored_bytes: float  # of the arrays, or of a table's files
    is_table: bool
    local_paths: list[str]
    weight: Any
    groups: Any
    copies: dict[str, Iterator[Any]]  # each column's values as they are stored, a piece at a time
    files: Sequence[str] = ()  # the `File.identity` of each of a table's


def open_dataset(
    path: PathLike | Sequence[PathLike],
    target: str | None = "y",
    features: Sequence[str] | None = None,
    *,
    exclude: Sequence[str] = (),
    array: str = "X",
    beside: Sequence[str] = (),
    format: str | None = None,
    storage_options: dict[str, Any] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
) -> tuple[Any, Any]:
    """Open a Zarr store, or Parquet, Feather or CSV files, without loading them.

    Parameters
    ----------
    path : path, URL or a list of them
        For tables also a folder or a glob.
    target : str or None
        The name of y, or None to open X alone.
    features, exclude : sequence of str
        Columns to take, in this order, and to leave out. By default, all but the target are taken.
    array : str
        The 2-D array of a Zarr group. Without one, the group's 1-D arrays are the columns.
    beside : sequence of str
        1-D arrays of a Zarr group that join its matrix as columns. They may hold text or dates.
    format : str, optional
        "zarr", "parquet", "feather" or "csv"; by default the content decides.
    storage_options : dict, optional
        Passed to fsspec.
    encoding, delimiter, decimal : str, optional
        Of a CSV file; by default detected.
    skip_rows : int, optional
        The lines above a CSV file's header; by default detected.

    Returns
    -------
    X, y
        Dask arrays from a store, or a Dask DataFrame and Series from tables.

    Examples
    --------
    >>> import pandas as pd
    >>> from daskivm import open_dataset
    >>> pd.DataFrame({"shop": ["east", "west"], "sales": [3.5, 4.0]}).to_csv("sales.csv", index=False)
    >>> X, y = open_dataset("sales.csv", target="sales")
    >>> list(X.columns), y.compute().tolist()
    (['shop'], [3.5, 4.0])
    """
    chosen = None if features is None else _as_list(features)
    choice = Choice(target, chosen, _as_list(exclude), beside=_as_list(beside))
    options = CsvOptions(encoding, delimiter, decimal, skip_rows)
    dataset = locate_dataset(path, choice, array, format, storage_options or {}, options)
    return dataset.X, dataset.y


def _as_list(names: Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def locate_dataset(
    path: PathLike | Sequence[PathLike],
    choice: Choice,
    array: str,
    kind: str | None,
    storage_options: dict[str, Any],
    csv_options: CsvOptions,
    seen: Collection[str] = (),
) -> Dataset:
    """A table's files are skipped if their `File.identity` was `seen`."""
    urls = [os.fspath(url) for url in ([path] if isinstance(path, str | os.PathLike) else path)]
    urls = [url.replace(" ", "%20") if _ON_THE_WEB.search(url) else url for url in urls]  # no space ends one
    if not urls:
        raise InputError("No path was given.")
    if kind is not None:
        require_choice("format", kind, ("zarr", "parquet", "feather", "csv"))
    try:
        filesystem, first = _filesystem(urls[0], storage_options)
        if kind == "zarr" or (kind is None and _is_zarr(filesystem, first)):
            return _zarr_dataset(urls, storage_options, choice, array)
        return _table_dataset(urls, storage_options, choice, kind, csv_options, set(seen))
    except Exception as error:
        if not is_about_access(error):
            raise
        why = cause(error, storage_options)
        raise InputError(
            f"Could not open {urls[0]}: {why}. Check the path and the storage options."
        ) from None


def _table_dataset(
    urls: list[str],
    storage_options: dict[str, Any],
    choice: Choice,
    kind: str | None,
    csv_options: CsvOptions,
    seen: set[str],
) -> Dataset:
    if choice.beside:
        way_out = either("features", "--features")
        raise InputError(
            f"Only a Zarr group has arrays beside a matrix. Choose a table's columns by {way_out}."
        )
    roots = [_filesystem(url, storage_options) for url in urls]
    files = with_typed_keys(
        [file for url, root in zip(urls, roots, strict=True) for file in list_files(*root, url)]
    )
    everything = files
    if skipped := [file for file in files if file.identity in seen]:
        warn_user(f"Skipped what the model has read before: {listed(map(repr, skipped), 3)}.")
        files = [file for file in files if file.identity not in seen]
        if not files:
            raise NoRows("No file is new.")
    size = sum(file.size for file in files)
    kind = kind or files[0].marked_format() or "csv"
    if kind == "csv":
        frame, features, copied = open_csv(files, choice, csv_options)
        copies = {name: _chunks(frame[copy_of(name)]) for name in copied}
    else:
        frame, features, copies, decoded = open_arrow(files, kind, choice)
        size = max(size, decoded / _USUAL_COMPRESSION)
    y, weight = (None if name is None else frame[name] for name in (choice.target, choice.weight))
    groups = {name: frame[name] for name in choice.groups} or None
    local_paths = [
        path
        for filesystem, path in [*roots, *((f.filesystem, f.path) for f in everything)]
        if is_local(filesystem)
    ]
    identities = [file.identity for file in files if file.identity]
    return Dataset(frame[features], y, size, True, local_paths, weight, groups, copies, identities)


def _zarr_dataset(urls: list[str], storage_options: dict[str, Any], choice: Choice, array: str) -> Dataset:
    if len(urls) > 1:
        raise InputError("Only one Zarr store can be read at a time; join several with dask.array first.")
    url, _, query = urls[0].partition("?") if urls[0].startswith("http") else (urls[0], "", "")
    if query:  # it must follow each key
        urls, storage_options = [url], storage_options | {"params": dict(parse_qsl(query)) or query}
    filesystem, path = _filesystem(urls[0], storage_options)
    local = is_local(filesystem)
    if local and not filesystem.exists(path):
        raise InputError(f"{urls[0]} does not exist. Check the path.")
    group = zarr_groups.open_group(filesystem, path, urls[0], storage_options)
    X, y = zarr_groups.open_zarr(group, urls[0], choice, array)
    weight = None if choice.weight is None else zarr_groups.open_vector(group, urls[0], choice.weight, array)
    groups = {name: zarr_groups.open_vector(group, urls[0], name, array) for name in choice.groups} or None
    copied = choice.resolved([name for name in choice.copied if name in group]).copied
    copies = {name: _chunks(zarr_groups.open_vector(group, urls[0], name, array)) for name in copied}
    return Dataset(X, y, X.nbytes, False, [path] if local else [], weight, groups, copies)


def _filesystem(url: str, options: dict[str, Any]) -> tuple[AbstractFileSystem, str]:
    try:
        return fsspec.url_to_fs(url, **options)
    except ImportError as error:
        protocol = url.partition("://")[0]
        advice = (
            f"Install it with: pip install {_PACKAGES[protocol]}" if protocol in _PACKAGES else str(error)
        )
        raise InputError(f"Reading {protocol}:// needs a package that is missing. {advice}") from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot open {url}: {cause(error, options)}. Check the address and the storage options."
        ) from None


def _is_zarr(filesystem: AbstractFileSystem, path: str) -> bool:
    suffixes = suffixes_of(path)
    if suffixes[-1:] == [".zip"] and (info := info_of(filesystem, path)) and info["type"] == "file":
        return zarr_groups.folder_in_zip(File(filesystem, path, info)) is not None
    if suffixes[-1:] == [".zarr"] or TABLE_SUFFIXES.intersection(suffixes) or ("://" in path and "?" in path):
        return suffixes[-1:] == [".zarr"]
    try:
        return any(info_of(filesystem, f"{path.rstrip('/')}/{marker}") for marker in zarr_groups.MARKERS)
    except OSError as error:  # a server may refuse outright a name below a file
        if may_pass(error):
            raise
        return False


def _chunks(lazy: Any) -> Iterator[Any]:
    """A lazy column's values, from first to last."""
    parts = (
        da.from_array(lazy, lazy.chunks, name=False) if isinstance(lazy, zarr.Array) else lazy
    ).to_delayed()
    return (part.compute() for part in parts)
