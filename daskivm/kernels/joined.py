"""Arrays side by side that keep their own types. One column of floats would make int8 eight times larger."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np


class Joined:
    """Arrays side by side, shape (n, d). It is indexed as an array is, and `astype` makes it one."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self.parts = parts
        self._edges = np.cumsum([0, *(part.shape[1] for part in parts)])
        self.shape = len(parts[0]), int(self._edges[-1])
        self.dtype = np.result_type(*parts)
        self.strides = max(parts, key=lambda part: part.shape[1]).strides

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "np.ndarray | Joined":
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if isinstance(columns, slice):
            return self._between(rows, *columns.indices(self.shape[1])[:2])
        values = np.empty((len(self), len(columns)), self.dtype)
        for part, (first, last) in zip(self.parts, pairwise(self._edges), strict=True):
            inside = (columns >= first) & (columns < last)
            values[:, inside] = part[:, columns[inside] - first]
        return values[rows]

    def _between(self, rows: Any, start: int, stop: int) -> "np.ndarray | Joined":
        parts = [
            part[rows, max(start - first, 0) : stop - first]
            for part, (first, last) in zip(self.parts, pairwise(self._edges), strict=True)
            if first < stop and start < last
        ]
        if not parts:
            return self.parts[0][rows, :0]
        return parts[0] if len(parts) == 1 else Joined(parts)

    def astype(self, dtype: Any) -> np.ndarray:
        return np.concatenate(self.parts, axis=1, dtype=dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.astype(dtype or self.dtype)
