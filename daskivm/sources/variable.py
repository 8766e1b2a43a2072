"""One Zarr array: how it is laid out and packed, and reads of it with every silent failure made loud."""

import base64
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore, WrapperStore, ZipStore

from daskivm.errors import InputError, listed

_LARGEST_WHOLE_SHARD = 64 * 2**20


@dataclass(frozen=True)
class Packing:
    """The CF conventions by which xarray stores numbers."""

    scale: float
    offset: float
    gaps: tuple[float, ...]

    @classmethod
    def of(cls, array: zarr.Array) -> "Packing | None":
        attributes: dict[str, Any] = dict(array.attrs)
        gaps = list(np.ravel(attributes.get("missing_value", [])))
        marker = attributes.get("_FillValue")
        if marker is None and "_ARRAY_DIMENSIONS" in attributes:  # xarray's way in format 2
            marker = array.metadata.fill_value
        if isinstance(marker, str):  # and its way for floats in format 3
            marker = float(marker) if len(marker) != 12 else struct.unpack("<d", base64.b64decode(marker))[0]
        if marker is not None and array.dtype.kind != "b":
            gaps.append(marker)
        packing = cls(
            float(attributes.get("scale_factor", 1)),
            float(attributes.get("add_offset", 0)),
            tuple(float(gap) for gap in gaps if not np.isnan(float(gap))),
        )
        return None if packing == cls(1, 0, ()) else packing

    def unpack(self, raw: np.ndarray) -> np.ndarray:
        values = raw.astype(float) * self.scale + self.offset
        values[np.isin(raw, np.array(self.gaps).astype(raw.dtype))] = np.nan
        return values


@dataclass(frozen=True)
class Variable:
    """One Zarr array, seen as rows by columns. It holds no open handle, so it travels to workers."""

    store: Store
    path: str
    zarr_format: Any
    stored_shape: tuple[int, ...]
    shape: tuple[int, int]
    unit: tuple[int, int]  # the rows and columns that are decoded together
    dtype: np.dtype
    packing: Packing | None
    transposed: bool

    @classmethod
    def of(cls, array: zarr.Array, *, unpack: bool = True, transposed: bool = False) -> "Variable":
        unit = array.chunks
        if array.shards and np.prod(array.shards) * array.dtype.itemsize <= _LARGEST_WHOLE_SHARD:
            unit = array.shards
        order = slice(None, None, -1 if transposed else 1)
        packing = Packing.of(array) if unpack else None
        rows, columns = (*array.shape[order], 1)[:2]
        unit_rows, unit_columns = (*unit[order], 1)[:2]
        return cls(
            _anchored(array.store),
            array.path,
            array.metadata.zarr_format,
            array.shape,
            (rows, columns),
            (max(min(unit_rows, rows), 1), max(min(unit_columns, columns), 1)),
            np.dtype(float) if packing else array.dtype,
            packing,
            transposed,
        )

    @property
    def label(self) -> str:
        return f"{self.store}/{self.path}".rstrip("/")

    @property
    def unit_bytes(self) -> int:
        return self.unit[0] * self.unit[1] * self.dtype.itemsize


def _anchored(store: Store) -> Store:
    """The same store under an absolute path, since a worker may sit in another folder."""
    if type(store) is LocalStore:
        return LocalStore(Path(store.root).absolute(), read_only=True)
    if type(store) is ZipStore and store.path is not None:
        return ZipStore(Path(store.path).absolute(), mode="r")
    return store


class _WatchedStore(WrapperStore):
    """Notes the keys that were asked for and not found; Zarr itself reads those as the fill value."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.absent: set[str] = set()

    @property
    def read_only(self) -> bool:
        return True

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None:
            self.absent.add(key)
        return value


@dataclass
class Reading:
    """The arrays that one task has open, and the chunks that it found absent."""

    _open: dict[int, tuple[Variable, zarr.Array, _WatchedStore]] = field(default_factory=dict)

    @property
    def absent(self) -> list[str]:
        return [f"{v.store}/{key}" for v, _, store in self._open.values() for key in store.absent]

    def rectangle(self, variable: Variable, rows: slice, columns: slice) -> np.ndarray:
        array = self._array(variable)
        raw = _attempt(_slice, array, variable.transposed, rows, columns)
        if isinstance(raw, Exception):
            unit = variable.unit[0]
            stripes = (slice(at, at + unit) for at in range(rows.start // unit * unit, rows.stop, unit))
            broken = (
                s
                for s in stripes
                if isinstance(_attempt(_slice, array, variable.transposed, s, columns), Exception)
            )
            rows = next(broken, rows)
            raise InputError(
                f"Could not read rows {rows.start:,} to {min(rows.stop, variable.shape[0]) - 1:,} of "
                f"{variable.label}: a chunk there is truncated, corrupt or out of reach ({raw!r}). "
                "Restore it."
            )
        return variable.packing.unpack(raw) if variable.packing else raw

    def _array(self, variable: Variable) -> zarr.Array:
        if id(variable) not in self._open:
            store = _WatchedStore(variable.store)
            # Reading the metadata again proves that this process sees the store.
            array = _attempt(
                zarr.open_array, store, path=variable.path, mode="r", zarr_format=variable.zarr_format
            )
            if isinstance(array, Exception) or array.shape != variable.stored_shape:
                raise InputError(
                    f"A worker cannot see the store {variable.label}, or sees another there. Put it where "
                    "every worker finds it under the same path or URL."
                )
            store.absent.clear()
            self._open[id(variable)] = variable, array, store
        return self._open[id(variable)][1]


def _slice(array: zarr.Array, transposed: bool, rows: slice, columns: slice) -> np.ndarray:
    if array.ndim == 1:
        return np.asarray(array[rows])[:, None]
    return np.asarray(array[columns, rows]).T if transposed else np.asarray(array[rows, columns])


def _attempt(action: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The result, or the error as a value.

    Each codec and file system has errors of its own. Some do not survive pickling, and an error chained to
    one would reach the client as a bare Exception.
    """
    try:
        return action(*arguments, **options)
    except MemoryError:
        raise
    except Exception as error:
        return error


def absent_chunks_message(keys: Sequence[str]) -> str:
    unique = sorted(set(keys))
    return (
        f"{len(unique):,} Zarr chunk{'s are' if len(unique) > 1 else ' is'} missing and read as the fill "
        f"value: {listed(unique)}. Zarr leaves out chunks that hold only that value; if these held data, "
        "the result is wrong until you restore them."
    )
