"""Paths and URLs of Zarr stores, Parquet and CSV, opened lazily."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import dask
import dask.array as da
import fsspec
import zarr
from dask.utils import natural_sort_key
from fsspec import AbstractFileSystem

from daskivm.errors import InputError, is_about_access, require_choice
from daskivm.sources import zarr_groups
from daskivm.sources.choice import Choice, copy_of, places_of
from daskivm.sources.csv_files import open_csv
from daskivm.sources.csv_layout import CsvOptions

PathLike = str | os.PathLike[str]

_PACKAGES = {
    "http": "aiohttp requests",
    "https": "aiohttp requests",
    "s3": "s3fs",
    "gs": "gcsfs",
    "gcs": "gcsfs",
}
_PACKAGES |= {"az": "adlfs", "abfs": "adlfs"}
_TABLE_SUFFIXES = {".parquet", ".pq", ".parq", ".csv", ".tsv"}
_WORKBOOKS = {".xlsx", ".xls", ".xlsm", ".ods"}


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


def open_dataset(
    path: PathLike | Sequence[PathLike],
    target: str | None = "y",
    features: Sequence[str] | None = None,
    *,
    exclude: Sequence[str] = (),
    array: str = "X",
    format: str | None = None,
    storage_options: dict[str, Any] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
) -> tuple[Any, Any]:
    """Lazy (X, y): Dask arrays from a Zarr store, or a Dask DataFrame and Series from Parquet or CSV.

    Parameters
    ----------
    path : a path or fsspec URL. For tables also a folder, a glob or a list.
    target : the name of y, or None to open X alone.
    features, exclude : column names to take, in this order, and to leave out. By default, all but the target.
    array : the 2-D array of a Zarr group. Without one, the group's 1-D arrays are the columns.
    format : "zarr", "parquet" or "csv"; by default the content decides.
    storage_options : passed to fsspec.
    encoding, delimiter, decimal, skip_rows : of a CSV file (lines above the header); by default detected.
    """
    as_list = [[names] if isinstance(names, str) else names for names in (features, exclude)]
    choice = Choice(target, None if as_list[0] is None else list(as_list[0]), list(as_list[1] or ()))
    options = CsvOptions(encoding, delimiter, decimal, skip_rows)
    dataset = locate_dataset(path, choice, array, format, storage_options or {}, options)
    return dataset.X, dataset.y


def locate_dataset(
    path: PathLike | Sequence[PathLike],
    choice: Choice,
    array: str,
    kind: str | None,
    storage_options: dict[str, Any],
    csv_options: CsvOptions,
) -> Dataset:
    urls = [os.fspath(one) for one in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not urls:
        raise InputError("No path was given.")
    if kind is not None:
        require_choice("format", kind, ("zarr", "parquet", "csv"))
    with _explaining(urls[0]):
        filesystem, first = _filesystem(urls[0], storage_options)
        if kind == "zarr" or (kind is None and _is_zarr(filesystem, first)):
            return _zarr_dataset(urls, storage_options, choice, array)
        roots = [_filesystem(url, storage_options)[1] for url in urls]
        files = [
            file for url, root in zip(urls, roots, strict=True) for file in _files(filesystem, root, url)
        ]
        if kind == "parquet" or (kind is None and filesystem.cat_file(files[0], 0, 4)[:4] == b"PAR1"):
            frame, features = _open_parquet(filesystem, files, choice)
            copies = {name: _parquet_copies(filesystem, files, name) for name in choice.copied}
        else:
            frame, features = open_csv(filesystem, files, choice, csv_options)
            copies = {name: _chunks(frame[copy_of(name)]) for name in choice.copied}
        size = sum(size or float("inf") for size in filesystem.sizes(files))
    y, weight, groups = (
        None if name is None else frame[name] for name in (choice.target, choice.weight, choice.group)
    )
    local_paths = roots + files if "file" in filesystem.protocol else []
    return Dataset(frame[features], y, size, True, local_paths, weight, groups, copies)


@contextmanager
def _explaining(url: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_about_access(error):
            raise
        raise InputError(f"Could not open {url}: {error}. Check the path and the storage options.") from error


def _zarr_dataset(urls: list[str], storage_options: dict[str, Any], choice: Choice, array: str) -> Dataset:
    if len(urls) > 1:
        raise InputError("Only one Zarr store can be read at a time; join several with dask.array first.")
    filesystem, path = _filesystem(urls[0], storage_options)
    local = "file" in filesystem.protocol
    if local and not filesystem.exists(path):
        raise InputError(f"{urls[0]} does not exist. Check the path.")
    group = zarr_groups.open_group(filesystem, path, urls[0], storage_options)
    X, y = zarr_groups.open_zarr(group, urls[0], choice, array)
    weight, groups = (
        None if name is None else zarr_groups.open_vector(group, urls[0], name, array)
        for name in (choice.weight, choice.group)
    )
    copies = {name: _chunks(zarr_groups.open_vector(group, urls[0], name, array)) for name in choice.copied}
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
        raise InputError(f"Cannot open {url}: {error}. Check the address and the storage options.") from error


def _is_zarr(filesystem: AbstractFileSystem, path: str) -> bool:
    suffixes = [suffix.lower() for suffix in PurePosixPath(path).suffixes]
    if suffixes[-1:] == [".zip"] and filesystem.isfile(path):
        return zarr_groups.folder_in_zip(filesystem, path) is not None
    if suffixes[-1:] == [".zarr"] or _TABLE_SUFFIXES & set(suffixes):
        return suffixes[-1] == ".zarr"
    return any(filesystem.exists(f"{path.rstrip('/')}/{marker}") for marker in zarr_groups.MARKERS)


def _files(filesystem: AbstractFileSystem, path: str, url: str) -> list[str]:
    """In natural order, so that part 2 comes before part 10."""
    if PurePosixPath(path).suffix.lower() in _WORKBOOKS:
        raise InputError(f"{url} is a workbook. Save the sheet as CSV first.")
    if filesystem.isfile(path):
        return [path]
    if filesystem.isdir(path):
        # Writers keep their bookkeeping under names that start with _ or a dot.
        inside = {file: PurePosixPath(file).relative_to(path) for file in filesystem.find(path)}
        files = [file for file, rest in inside.items() if not any(part[0] in "._" for part in rest.parts)]
        files = [f for f in files if _TABLE_SUFFIXES & set(PurePosixPath(f.lower()).suffixes)] or files
    else:
        files = [file for file in filesystem.glob(path) if filesystem.isfile(file)]
    if not files:
        raise InputError(f"{url} does not exist, or holds no data files. Check the path.")
    return sorted(files, key=natural_sort_key)


def _open_parquet(filesystem: AbstractFileSystem, files: list[str], choice: Choice) -> tuple[Any, list[str]]:
    """All the chosen columns, and the names of the features among them."""
    import dask.dataframe as dd

    try:
        # Dask would turn decimals, which pandas boxes as objects, into text.
        with dask.config.set({"dataframe.convert-string": False}):
            frame = dd.read_parquet(files, filesystem=filesystem)
    except (OSError, ValueError) as error:
        raise InputError(f"Could not read {files[0]} as Parquet: {error}") from error
    known = list(frame.columns)
    features = choice.features_among(known, files[0])
    chosen = features | dict(zip(choice.vectors, places_of(choice.vectors, known, files[0]), strict=True))
    frame = frame[[known[place] for place in chosen.values()]]
    if list(frame.columns) != list(chosen):
        frame.columns = list(chosen)
    return frame, list(features)


def _parquet_copies(filesystem: AbstractFileSystem, files: list[str], name: str) -> Iterator[Any]:
    """As Arrow holds them: pandas would round large integers beside a gap."""
    from pyarrow.parquet import ParquetFile

    for path in files:
        with filesystem.open(path) as stream:
            file = ParquetFile(stream)
            known = file.schema_arrow.names
            for batch in file.iter_batches(columns=[known[places_of([name], known, path)[0]]]):
                yield batch.column(0)


def _chunks(lazy: Any) -> Iterator[Any]:
    """A lazy column's values, from first to last."""
    parts = (
        da.from_array(lazy, lazy.chunks, name=False) if isinstance(lazy, zarr.Array) else lazy
    ).to_delayed()
    return (part.compute() for part in parts)
