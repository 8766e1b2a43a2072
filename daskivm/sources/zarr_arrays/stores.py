"""Wrappers that make a Zarr store's reads patient, and its silences heard."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from daskivm.errors import redacted
from daskivm.sources.storage.file import is_local
from daskivm.sources.storage.remote import retried_async

_BLOSC_HEADER = 16  # bytes


class PatientStore(WrapperStore):
    """Retries each request by itself."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.inner = store

    @property
    def read_only(self) -> bool:
        return True

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried_async(partial(self.inner.get, key, prototype, byte_range))

    if hasattr(Store, "get_ranges"):  # a wrapper's own would pass by `get`
        get_ranges = getattr(Store, "get_ranges")  # noqa: B009 (older versions of Zarr lack it)

    def __str__(self) -> str:
        return redacted(str(self.inner))

    __repr__ = __str__


class WatchedStore(PatientStore):
    """Notes the keys that were asked for and not found; Zarr itself reads those as the fill value."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.absent: set[str] = set()
        self.holds_blosc = False  # set once the metadata has been read

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None or not len(value):
            self.absent.add(key)
        elif self.holds_blosc and byte_range is None:
            require_whole_blosc(value.as_numpy_array(), key)
        return value


def require_whole_blosc(content: np.ndarray, key: str) -> None:
    """Blosc trusts the length in bytes 12 to 16 of its header, and would read past a shorter chunk."""
    if len(content) < _BLOSC_HEADER or len(content) < int.from_bytes(content[12:16].tobytes(), "little"):
        raise ValueError(f"{key} is cut short, at {len(content):,} bytes")


def anchored(store: Store) -> Store:
    """The bare store, under an absolute path, since a worker may sit in another folder."""
    if isinstance(store, PatientStore):
        return anchored(store.inner)
    if type(store) is LocalStore:
        return LocalStore(Path(store.root).absolute(), read_only=True)
    if type(store) is FsspecStore and is_local(getattr(store.fs, "sync_fs", store.fs)):
        return LocalStore(Path(store.path).absolute(), read_only=True)
    if type(store) is ZipStore and store.path is not None:
        return ZipStore(Path(store.path).absolute(), mode="r")
    return store
