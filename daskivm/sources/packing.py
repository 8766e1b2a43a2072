"""The CF conventions by which xarray stores numbers, decoded as it does."""

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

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
        stored, marker = array.dtype, attributes.get("_FillValue", _xarrays_fill(array))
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
            float(np.ravel(attributes.get(*one))[0]) for one in (("scale_factor", 1), ("add_offset", 0))
        )
        packing = cls(
            scale, offset, tuple(float(gap) for gap in gaps if gap is not None and not np.isnan(gap)), dtype
        )
        return None if packing == cls(1, 0, (), stored) else packing

    def unpack(self, raw: np.ndarray) -> np.ndarray:
        raw = raw.astype(self.dtype, copy=False)
        values = raw.astype(float) * self.scale + self.offset
        values[np.isin(raw, np.array(self.gaps, raw.dtype if raw.dtype.kind == "f" else float))] = np.nan
        return values


def _xarrays_fill(array: zarr.Array) -> Any:
    """In format 2, xarray takes an array's own fill value for a gap."""
    return array.metadata.fill_value if "_ARRAY_DIMENSIONS" in array.attrs else None


def masks_zeros(array: zarr.Array) -> bool:
    """Zarr's default fill value is 0, so other writers than xarray ask for this by accident."""
    return "_FillValue" not in array.attrs and array.dtype.kind != "b" and _xarrays_fill(array) == 0
