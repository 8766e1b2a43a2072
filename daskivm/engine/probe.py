"""A checksum of a few rows of a store, so that a pass notices if it reads other data than an earlier one."""

from collections.abc import Hashable

import numpy as np

from daskivm.errors import InputError
from daskivm.kernels.batch import Batch
from daskivm.kernels.row_hash import scramble

_EVERY = 61  # rows; any chunk is taller, and it costs a pass under 1%


def probe_of(batch: Batch) -> np.ndarray:
    """For each column of x, then y. Whole numbers add exactly, in any order."""
    some = batch.take(slice(-int(batch.position[0]) % _EVERY, None, _EVERY))
    bits = np.column_stack([some.x, some.y]).view(np.uint64)
    return np.sum(
        (bits ^ bits >> np.uint64(32)) * scramble(some.position.astype(np.uint64) + np.uint64(1))[:, None],
        axis=0,
    )


class Probes:
    def __init__(self, n_columns: int) -> None:
        self._n_columns = n_columns
        self._seen: dict[Hashable, np.ma.MaskedArray] = {}

    def compare(self, rows: Hashable, columns: np.ndarray, probe: np.ndarray, has_y: bool) -> None:
        seen = self._seen.setdefault(rows, np.ma.masked_all(self._n_columns + 1, np.uint64))
        places = np.append(columns, [-1] * has_y).astype(int)
        if np.ma.filled(seen[places] != probe[: len(places)], False).any():
            raise InputError(
                "The store has changed between two passes over it, so a fit would blend old and new data. "
                "Fit again once it is written, or fit a copy."
            )
        seen[places] = probe[: len(places)]
