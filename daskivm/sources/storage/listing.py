"""From a path, a folder or a glob to the files of a table.

pyarrow.dataset's discovery cannot serve. It takes no glob, passes over a partition named `_key=value` in
silence, and either fails on a README or drops a damaged file without a word.
"""

import re
from dataclasses import replace
from functools import partial
from glob import escape, has_magic, iglob
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from dask.utils import natural_sort_key
from fsspec import AbstractFileSystem

from daskivm.errors import InputError, listed, warn_user
from daskivm.sources.storage.file import File, is_local
from daskivm.sources.storage.remote import is_absent, retried

TABLE_SUFFIXES = {".parquet", ".pq", ".parq", ".feather", ".arrow", ".csv", ".tsv"}
_NOT_DATA = re.compile(
    r"(?i)(/(readme|licen[cs]e|notice)[^/]*|\.(md|rst|html?|pdf|png|ya?ml|toml|crc|log|py))$"
)
_WORKBOOKS = {".xlsx", ".xls", ".xlsm", ".ods"}
# Formats whose folders also hold files that are no longer part of the table.
_LOGGED = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/version-hint.text": "Iceberg"}
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def suffixes_of(path: str) -> list[str]:
    """A path's suffixes, without the query of a signed address."""
    return PurePosixPath((path.partition("?")[0] if "://" in path else path).lower()).suffixes


def info_of(filesystem: AbstractFileSystem, path: str) -> dict[str, Any] | None:
    """A path's details; None only if it is surely absent, which fsspec's `exists` says of any failure."""
    try:
        return retried(lambda: filesystem.info(path))
    except OSError as error:
        if is_absent(error):
            return None
        raise


def list_files(filesystem: AbstractFileSystem, path: str, url: str) -> list[File]:
    """The files in natural order, so part 2 comes before part 10. A path that exists is never a glob."""
    if _WORKBOOKS.intersection(suffixes_of(path)[-1:]):
        raise InputError(f"{url} is a workbook. Save the sheet as CSV first.")
    filesystem.invalidate_cache()
    info = None if url == "-" else info_of(filesystem, path)
    if url in ("-", "/dev/stdin") or (info and info["type"] == "other"):
        raise InputError(
            "Standard input and pipes cannot be read several times. Save the data to a file first."
        )
    if info and info["type"] != "directory":
        return [File(filesystem, path, info)]
    root = (
        path.rstrip("/") if info else "/".join(takewhile(lambda part: not has_magic(part), path.split("/")))
    )
    found = _walk(filesystem, root, path if not info else None) if info or root != path else {}
    _refuse_logged(filesystem, root, list(found), url)
    below = {name: name[len(root) :].strip("/").split("/") for name in found}
    # Writers keep their bookkeeping under names that start with _ or a dot, and may leave a part empty.
    names = [
        name for name, parts in below.items() if not any(map(_is_hidden, parts)) and found[name]["size"] != 0
    ]
    if not info and _is_hidden(path.rpartition("/")[2]):  # the glob asks for such names
        names = list(below)
    files = [
        File(filesystem, name, found[name], _keys(below[name][:-1]))
        for name in sorted(names, key=natural_sort_key)
    ]
    if not files:
        raise InputError(f"{url} does not exist, or holds no data files. Check the path.")
    return _tables_among(files, url) if info else files


def _walk(filesystem: AbstractFileSystem, root: str, pattern: str | None) -> dict[str, dict[str, Any]]:
    """The files below the root, through links too; or those that match, and those in partitions that do."""
    search = partial(filesystem.glob, pattern) if pattern else partial(filesystem.find, root)
    files = {}
    for name, info in retried(partial(search, detail=True)).items():
        if info.get("islink") or info["size"] is None:  # a listing may describe a link, or give no size
            info = info_of(filesystem, name) or info
        if info["type"] != "directory":
            files[name] = info
        elif pattern and "=" in name[len(root) :]:
            files |= _walk(filesystem, name, None)
        elif info.get("islink") and not (pattern or _is_hidden(name.rpartition("/")[2])):
            here, target = Path(root).resolve(), Path(name).resolve()
            if here.is_relative_to(target):
                raise InputError(f"{name} is a link to a folder that holds it. Remove the link.")
            if not target.is_relative_to(here):  # else its files are listed already
                files |= _walk(filesystem, name, None)
    # fsspec's glob does not look inside a linked folder.
    if pattern and is_local(filesystem):
        files |= {
            name: filesystem.info(name)
            for name in iglob(pattern)
            if Path(name).is_file() and name not in files
        }
    return files


def _tables_among(files: list[File], url: str) -> list[File]:
    """A folder's tables. Hive gives its parts no suffix. Any other file is plainly no data, or is named."""
    tables = {file.path for file in files if TABLE_SUFFIXES.intersection(suffixes_of(file.path))}
    others = [file for file in files if file.path not in tables and not _NOT_DATA.search(file.path)]
    if not tables:
        return others or files
    tables |= {file.path for file in others if file.marked_format()}
    if passed := [file for file in others if file.path not in tables]:
        warn_user(
            f"{len(passed):,} file(s) in {url} were left out, as neither name nor content shows a table: "
            f"{listed(passed)}. To read them too, name them or give a glob."
        )
    return [file for file in files if file.path in tables]


def _is_hidden(part: str) -> bool:
    return part.startswith((".", "_")) and "=" not in part


def _keys(folders: list[str]) -> dict[str, Any]:
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    return {key: None if value == _NO_KEY else value for key, value in pairs}


def _refuse_logged(filesystem: AbstractFileSystem, root: str, names: list[str], url: str) -> None:
    while "=" in root.rpartition("/")[2]:  # a partition of such a table
        root = root.rpartition("/")[0]
    formats = [name for marker, name in _LOGGED.items() if names and info_of(filesystem, f"{root}/{marker}")]
    formats += ["Delta" for name in names if "/_delta_log/" in name]
    formats += ["Iceberg" for name in names if name.endswith(".metadata.json") and "/metadata/" in name]
    # Iceberg keeps its files in `data`, beside its log.
    for table in {name.rpartition("/data/")[0] for name in names if "/data/" in name}:
        if info_of(filesystem, f"{table}/metadata") and filesystem.glob(
            f"{escape(table)}/metadata/*.metadata.json"
        ):
            formats.append("Iceberg")
    if formats:
        raise InputError(
            f"{url} is a {formats[0]} table, whose folder may hold files that were replaced. Read it with "
            "that format's library and pass the frame, or name its live files."
        )


def with_typed_keys(files: list[File]) -> list[File]:
    """A key is a number if all its values are."""
    text = {key for file in files for key, value in file.keys.items() if not _NUMBER.fullmatch(value or "0")}
    return [
        replace(file, keys={k: v if k in text else float(v or "nan") for k, v in file.keys.items()})
        for file in files
    ]
