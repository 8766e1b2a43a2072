"""The CF conventions by which xarray stores numbers, decoded as it does."""

import base64
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import zarr

from daskivm.errors import InputError

_BASE64_FLOAT = 12  # characters


@dataclass(frozen=True)
class Packing:
    scale: float
    offset: float
    gaps: tuple[float, ...]
    dtype: np.dtype  # `_Unsigned` says that the stored integers are of the other sign

    @classmethod
    def of(cls, array: zarr.Array) -> "Packing | None":
        attributes: dict[str, Any] = dict(array.attrs)
        stored, marker = array.dtype, attributes.get("_FillValue", _fill_as_gap(array))
        kind = {("i", "true"): "u", ("u", "false"): "i"}.get((stored.kind, str(attributes.get("_Unsigned"))))
        dtype = np.dtype(f"{kind}{stored.itemsize}") if kind else stored
        if isinstance(marker, str):  # xarray's way for floats in format 3
            marker = (
                float(marker)
                if len(marker) != _BASE64_FLOAT
                else struct.unpack("<d", base64.b64decode(marker))[0]
            )
        gaps = []
        if marker is not None and stored.kind != "b":
            gaps.append(np.array(marker).astype(stored).astype(dtype) if kind else marker)
        for value in np.ravel(attributes.get("missing_value", [])):
            if not isinstance(value, str):  # text, such as "N/A", matches no number
                gaps.append(value)
        scale, offset = (
            float(np.ravel(attributes.get(*default))[0])
            for default in (("scale_factor", 1), ("add_offset", 0))
        )
        packing = cls(
            scale, offset, tuple(float(gap) for gap in gaps if gap is not None and not np.isnan(gap)), dtype
        )
        return None if packing == cls(1, 0, (), stored) else packing

    @property
    def unpacked(self) -> np.dtype:
        """Single precision holds small whole numbers exactly, in half the memory."""
        is_exact = (
            (self.scale, self.offset) == (1, 0) and self.dtype.kind in "iu" and self.dtype.itemsize <= 2
        )
        return np.dtype(np.float32 if is_exact else float)

    def unpack(self, raw: np.ndarray) -> np.ndarray:
        raw = raw.astype(self.dtype, copy=False)
        values = raw.astype(self.unpacked)
        if (self.scale, self.offset) != (1, 0):
            values = values * self.scale + self.offset
        stored = raw if raw.dtype.kind == "f" or values.dtype == float else values
        for gap in np.array(self.gaps, stored.dtype if stored.dtype.kind == "f" else float):
            np.copyto(values, np.nan, where=stored == gap)
        return values


@dataclass(frozen=True)
class Epoch:
    """Dates stored as counts, in units such as "days since 2000-01-01"."""

    unit: str
    origin: pd.Timestamp

    @classmethod
    def of(cls, array: zarr.Array) -> "Epoch | None":
        unit, since, origin = str(array.attrs.get("units", "")).partition(" since ")
        if not since:
            return None
        with suppress(ValueError):
            if array.attrs.get("calendar", "standard") in ("standard", "gregorian", "proleptic_gregorian"):
                pd.Timedelta(1, unit := unit.strip().lower())
                return cls(unit, pd.to_datetime(origin, utc=True).tz_localize(None))
        raise InputError(
            f"The dates in {array.basename!r} have units or a calendar that cannot be read. Decode them with "
            "xarray and pass them in a dict, or leave them out."
        )

    def dates(self, counts: np.ndarray) -> np.ndarray:
        counts = np.where(counts == np.iinfo(np.int64).min, np.nan, counts)  # as xarray writes NaT
        step = pd.Timedelta(1, self.unit) / pd.Timedelta(1, "us")
        return self.origin.as_unit("us").to_datetime64() + np.round(counts * step).astype("timedelta64[us]")


def _fill_as_gap(array: zarr.Array) -> Any:
    """The fill value if it is a gap: in format 2, as xarray takes it, or if it is a negative integer."""
    fill: Any = array.metadata.fill_value
    is_marker = array.dtype.kind == "i" and fill is not None and fill < 0
    return fill if is_marker or "_ARRAY_DIMENSIONS" in array.attrs else None


def masks_zeros(array: zarr.Array) -> bool:
    """Zarr's default fill value is 0, so other writers than xarray ask for this by accident."""
    return "_FillValue" not in array.attrs and array.dtype.kind != "b" and _fill_as_gap(array) == 0
