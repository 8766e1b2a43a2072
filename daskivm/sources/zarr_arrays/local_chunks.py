"""A quick way to read the usual Zarr array on a local disk: each chunk is decoded straight into its array.

Zarr's own way passes it through three fresh buffers, whose page faults cost more than the decoding.
"""

import os
import sys
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path

import numcodecs
import numpy as np
import pyarrow as pa
import zarr
from numcodecs.abc import Codec
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec
from zarr.storage import LocalStore

from daskivm.sources.zarr_arrays.stores import require_whole_blosc

# These two need no settings to decode.
_DECODERS = {ZstdCodec: numcodecs.Zstd, BloscCodec: numcodecs.Blosc}
_MARK = np.frombuffer(b"not overwritten.", np.uint8)  # a codec leaves the rest of too long a buffer as it was


@dataclass(frozen=True)
class LocalChunks:
    array: zarr.Array
    folder: Path
    codec: Codec | None

    @classmethod
    def of(cls, array: zarr.Array, store: Store) -> "LocalChunks | None":
        """None unless the chunks are plain numbers in row order, under at most one of the usual codecs."""
        if type(store) is not LocalStore or array.filters or array.shards or len(array.compressors) > 1:
            return None
        if array.metadata.zarr_format == 2:
            plain = array.order == "C"
        else:
            plain = array.serializer in (BytesCodec(endian=sys.byteorder), BytesCodec(endian=None))
        kinds = [_DECODERS.get(type(codec), type(codec)) for codec in array.compressors]
        if not (plain and array.dtype.kind in "fiu" and set(kinds) <= set(_DECODERS.values())):
            return None
        return cls(array, store.root / array.path, kinds[0]() if kinds else None)

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        """Raises if a chunk is absent or odd in any way. Zarr itself must then say what that means."""
        sizes = self.array.chunks
        along = [range(s.start // size, -(-s.stop // size)) for s, size in zip(box, sizes, strict=True)]
        start, stop = np.array([(s.start, s.stop) for s in box]).T
        values = np.empty(stop - start, self.array.dtype)
        for place in product(*along):
            corner = np.multiply(place, sizes)
            low, high = np.maximum(start, corner), np.minimum(stop, corner + sizes)
            piece = self._chunk(place)[tuple(map(slice, low - corner, high - corner))]
            if piece.shape == values.shape:
                return piece
            values[tuple(map(slice, low - start, high - start))] = piece
        return values

    def _chunk(self, place: tuple[int, ...]) -> np.ndarray:
        """A decoded chunk. Arrow's pool hands out again the buffers that the last chunk gave back."""
        key = self.array.metadata.encode_chunk_key(place)
        with pa.OSFile(os.fsencode(self.folder / key)) as file:
            content = np.frombuffer(file.read_buffer(), np.uint8)
        if isinstance(self.codec, numcodecs.Blosc):
            require_whole_blosc(content, key)
        if self.codec:
            size = prod(self.array.chunks) * self.array.dtype.itemsize
            stored, content = content, np.frombuffer(pa.allocate_buffer(size), np.uint8)
            content[-len(_MARK) :] = mark = _MARK[:size]
            self.codec.decode(stored, content)
            if np.array_equal(content[-len(_MARK) :], mark):
                raise ValueError("the chunk is too short")
        return content.view(self.array.dtype).reshape(self.array.chunks)
