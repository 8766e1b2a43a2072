"""One Zarr array: how it is laid out and packed, and reads of it with every silent failure made loud."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store

from daskivm.errors import InputError, is_about_access, listed, redacted
from daskivm.sources.storage.remote import cause, is_absent
from daskivm.sources.zarr_arrays.local_chunks import LocalChunks
from daskivm.sources.zarr_arrays.packing import Epoch, Packing, masks_zeros
from daskivm.sources.zarr_arrays.stores import PatientStore, WatchedStore, anchored

_LARGEST_WHOLE_SHARD = 64 * 2**20
ABSENT_ADVICE = (
    "Zarr leaves out chunks that hold only that value; if these held data, the result is wrong until you "
    "restore them."
)


@dataclass(frozen=True, repr=False)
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
    unpacks: bool
    transposed: bool
    masks_zeros: bool
    epoch: Epoch | None

    @classmethod
    def of(
        cls, array: zarr.Array, *, unpack: bool = True, transposed: bool = False, dates: bool = False
    ) -> "Variable":
        store = anchored(array.store)
        fresh = _attempt(
            zarr.open_array,
            PatientStore(store),
            path=array.path,
            mode="r",
            zarr_format=array.metadata.zarr_format,
        )
        array = array if isinstance(fresh, Exception) else fresh  # consolidated metadata may be stale
        unit = array.chunks
        if array.shards and np.prod(array.shards) * array.dtype.itemsize <= _LARGEST_WHOLE_SHARD:
            unit = array.shards
        order = slice(None, None, -1 if transposed else 1)
        unpack = unpack and array.dtype.kind in "fiub"
        packing, epoch = Packing.of(array) if unpack else None, Epoch.of(array) if unpack and dates else None
        dtype = packing.unpacked if packing else array.dtype
        rows, columns = (*array.shape[order], 1)[:2]
        unit_rows, unit_columns = (*unit[order], 1)[:2]
        return cls(
            store,
            array.path,
            array.metadata.zarr_format,
            array.shape,
            (rows, columns),
            (max(min(unit_rows, rows), 1), max(min(unit_columns, columns), 1)),
            np.dtype("datetime64[us]") if epoch else dtype,
            packing,
            unpack,
            transposed,
            unpack and masks_zeros(array),
            epoch,
        )

    @property
    def label(self) -> str:
        return redacted(f"{self.store}/{self.path}").rstrip("/")

    def __repr__(self) -> str:
        """Workers log their tasks."""
        return self.label

    def change_to(self, array: zarr.Array) -> str:
        """What that array, opened afresh, shows to have changed in its metadata."""
        if array.shape != self.stored_shape:
            return f"its shape was {self.stored_shape}, and is now {array.shape}"
        if self.unpacks and Packing.of(array) != self.packing:
            return "it has another scale, offset or fill value"
        return ""

    def unreachable(self, error: Exception) -> InputError | None:
        """The message for an error that is the network's or the server's, and not the data's."""
        if not is_about_access(error) or is_absent(error) or not hasattr(self.store, "fs"):
            return None
        why = cause(error, self.store.fs.storage_options)
        return InputError(
            f"Could not read {self.label}: {why}. Check the connection and the storage options."
        )

    @property
    def unit_bytes(self) -> int:
        return self.unit[0] * self.unit[1] * self.dtype.itemsize


@dataclass
class Reading:
    """The arrays that one task has open, and the chunks that it found absent."""

    _open: dict[int, tuple[Variable, WatchedStore, zarr.Array, LocalChunks | None]] = field(
        default_factory=dict
    )

    @property
    def absent(self) -> list[str]:
        return [f"{v.store}/{key}" for v, store, *_ in self._open.values() for key in store.absent]

    def rectangle(self, variable: Variable, rows: slice, columns: slice) -> np.ndarray:
        array, quick = self._array(variable)
        raw = _attempt(_slice, array if quick is None else quick, variable, rows, columns)
        if isinstance(raw, Exception) and quick:
            raw = _attempt(_slice, array, variable, rows, columns)
        if isinstance(raw, Exception):
            if refusal := variable.unreachable(raw):
                raise refusal
            unit = variable.unit[0]
            stripes = (slice(at, at + unit) for at in range(rows.start // unit * unit, rows.stop, unit))
            broken = (
                s for s in stripes if isinstance(_attempt(_slice, array, variable, s, columns), Exception)
            )
            rows = next(broken, rows)
            raise InputError(
                f"Could not read rows {rows.start:,} to {min(rows.stop, variable.shape[0]) - 1:,} of "
                f"{variable.label}: a chunk there is truncated, corrupt or out of reach ({cause(raw, {})}). "
                "Restore it."
            )
        values = variable.packing.unpack(raw) if variable.packing else raw
        if values.dtype.kind == "S":
            return np.char.decode(values, errors="replace")
        if values.dtype.kind in "Mm":  # as objects, nanoseconds would turn into integers
            return values.astype(f"{values.dtype.kind}8[us]")
        return variable.epoch.dates(values) if variable.epoch else values

    def _array(self, variable: Variable) -> tuple[zarr.Array, LocalChunks | None]:
        if id(variable) not in self._open:
            store = WatchedStore(variable.store)
            # Reading the metadata again proves that this process sees the store.
            array = _attempt(
                zarr.open_array, store, path=variable.path, mode="r", zarr_format=variable.zarr_format
            )
            if isinstance(array, Exception) and (refusal := variable.unreachable(array)):
                raise refusal
            if isinstance(array, Exception):
                raise InputError(
                    f"A worker cannot see the store {variable.label}. Put it where every worker finds it "
                    "under the same path or URL."
                )
            if change := variable.change_to(array):
                raise InputError(
                    f"{variable.label} has changed since it was opened: {change}. Open it again, once it is "
                    "written; or if it is not being written, make sure that every worker sees the same store."
                )
            store.holds_blosc = not array.shards and "Blosc" in repr(array.compressors[-1:])
            store.absent.clear()
            self._open[id(variable)] = variable, store, array, LocalChunks.of(array, variable.store)
        return self._open[id(variable)][2:]


def _slice(array: zarr.Array | LocalChunks, variable: Variable, rows: slice, columns: slice) -> np.ndarray:
    if len(variable.stored_shape) == 1:
        return np.asarray(array[(rows,)])[:, None]
    return np.asarray(array[columns, rows]).T if variable.transposed else np.asarray(array[rows, columns])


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
        f"value: {listed(unique)}. {ABSENT_ADVICE}"
    )
