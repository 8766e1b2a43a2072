"""One file of a table, on any file system."""

import hashlib
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import IO, Any
from zipfile import BadZipFile

from fsspec import AbstractFileSystem

from daskivm.errors import InputError, is_about_access, redacted
from daskivm.sources.storage.remote import cause, retried

_READ_AHEAD = 2**18  # bytes; decompressors ask for little at a time
_MARKS = {b"PAR1": "parquet", b"ARRO": "feather"}
_STAMPS = ("ETag", "mtime", "LastModified", "Last-Modified")  # the best first
_DIGITS = 16
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, BadZipFile)


def is_local(filesystem: AbstractFileSystem) -> bool:
    return "file" in filesystem.protocol and not hasattr(filesystem, "fs")


def stamp_of(info: dict[str, Any]) -> list[str]:
    return [str(info.get(key)) for key in ("size", *_STAMPS)]


def has_time(info: dict[str, Any]) -> bool:
    return any(info.get(key) for key in _STAMPS)


def _differ(then: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether two files do, by size and their best other mark. A server may round a time to the second."""
    if then["size"] and now.get("size") not in (None, then["size"]):
        return True
    for key in _STAMPS:
        if (old := then.get(key)) and (new := now.get(key)):
            if isinstance(old, datetime) and isinstance(new, datetime):
                return abs((new - old).total_seconds()) >= 1
            return str(old).removeprefix("W/").strip('"') != str(new).removeprefix("W/").strip('"')
    return False


@dataclass(frozen=True, repr=False)
class File:
    filesystem: AbstractFileSystem
    path: str
    info: dict[str, Any]  # as it was listed
    keys: dict[str, Any] = field(default_factory=dict)  # from its key=value folders

    def __repr__(self) -> str:
        """Workers log their tasks."""
        return redacted(self.path)

    @property
    def size(self) -> float:
        return float("inf") if self.info["size"] is None else self.info["size"]

    @cached_property
    def identity(self) -> str:
        """A hash of its path, size and time; empty if it has no time, as its content may then be any."""
        if not has_time(self.info):
            return ""
        return hashlib.sha256(ascii([repr(self), *stamp_of(self.info)]).encode()).hexdigest()[:_DIGITS]

    def marked_format(self) -> str | None:
        """The format that the file's first bytes show."""
        with self.open() as stream:
            return _MARKS.get(stream.read(4))

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Faults of the file and of its format, while it is open, become an `InputError`."""
        try:
            self.filesystem.invalidate_cache(self.path)
            now = retried(lambda: self.filesystem.info(self.path))
            if _differ(self.info, now):
                raise InputError(
                    f"{self.path} has changed since it was opened. Open it again, once it is written."
                )
            local = is_local(self.filesystem)
            with (
                self.filesystem.open(self.path)
                if local
                else io.BufferedReader(_Ranges(self), _READ_AHEAD) as stream
            ):
                yield stream
            return
        except Exception as error:
            if not (is_about_access(error) or isinstance(error, _DAMAGE)):
                raise
            why = cause(error, self.filesystem.storage_options)
        # Raised out here, it is not chained to the first error, which may hold a credential or not pickle.
        raise InputError(f"Could not read {self.path}: {why}. Every worker must see it, whole.") from None


class _Ranges(io.RawIOBase):
    """Each read is one request, which is retried by itself."""

    def __init__(self, file: File) -> None:
        self._file, self._at = file, 0
        self._whole = self._fetch(None, None) if file.info["size"] is None else None

    def _fetch(self, start: int | None, end: int | None) -> bytes:
        return retried(lambda: self._file.filesystem.cat_file(self._file.path, start=start, end=end))

    def _size(self) -> int:
        return self._file.info["size"] if self._whole is None else len(self._whole)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size())[whence]
        return self._at

    def _take(self, count: int) -> bytes:
        start, end = self._at, min(self._at + count, self._size())
        if start >= end:
            return b""
        data = b"" if self._whole is not None else self._fetch(start, end)
        if len(data) > end - start:  # the server ignores ranges
            self._whole = data
        data = data if self._whole is None else self._whole[start:end]
        if len(data) < end - start:
            raise EOFError("it is shorter than was listed")
        self._at = end
        return data

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._take(self._size())
