"""A fingerprint of a few rows, so that a pass notices if it reads other data than an earlier one."""

from collections.abc import Hashable
from types import FunctionType

import dask.array as da
import numpy as np
from dask.typing import Graph
from scipy import sparse

from daskivm.errors import DataChanged
from daskivm.kernels.batch import Batch
from daskivm.kernels.row_hash import MANTISSA_BITS, Purpose, uniform
from daskivm.sources.table import Table
from daskivm.sources.zarr_arrays.guards import held_by
from daskivm.sources.zarr_arrays.stored import StoredArray

_EVERY = 61  # rows; any chunk is taller, and so few cost a pass little
_BESIDE_X = 3  # y, the weights and the groups
_GAP = 1000.0  # beyond the arcsinh of any float
# Of a column's length. A graph may round otherwise each time, in single precision too.
_TOLERANCE = 1e-6
_SHUFFLERS = ("dask.dataframe.shuffle", "distributed.shuffle")


def reorders(graph: Graph) -> bool:
    """Whether a task calls on Dask's shuffle, which may give its rows in another order each time."""
    called = held_by(graph, FunctionType | type)
    return any((function.__module__ or "").startswith(_SHUFFLERS) for function in called)


def can_probe(table: Table) -> bool:
    """Data in memory needs none."""
    lazy = [array for array in table.arrays.values() if isinstance(array, da.Array)]
    if any(reorders(array.__dask_graph__()) for array in lazy):
        return False
    return bool(lazy) or any(isinstance(array, StoredArray) for array in table.arrays.values())


def probe_of(batch: Batch) -> np.ndarray:
    """Each column's arcsinh, summed under random weights by position and squared; shape (2, d + 3)."""
    some = batch.take(slice(-int(batch.position[0]) % _EVERY, None, _EVERY))
    absent = np.zeros(len(some))
    weight = absent if some.weight is None else some.weight
    group = absent if some.group is None else some.group.sum(axis=1) % 2**MANTISSA_BITS / 2**MANTISSA_BITS
    signs, beside = uniform(some.position, 0, Purpose.PROBE) - 1 / 2, np.column_stack([some.y, weight, group])
    return np.hstack([_sums(signs, some.x), _sums(signs, beside)])


def _sums(signs: np.ndarray, columns: np.ndarray | sparse.csr_array) -> np.ndarray:
    values = columns.astype(float)
    entries = values if isinstance(values, np.ndarray) else values.data
    entries[:] = np.where(np.isfinite(entries), np.arcsinh(entries), _GAP)
    return np.array([signs @ values, (values * values).sum(axis=0)])


class Probes:
    def __init__(self, n_columns: int) -> None:
        self._n_columns = n_columns
        self._seen: dict[Hashable, np.ndarray] = {}

    def compare(self, rows: Hashable, columns: np.ndarray, probe: np.ndarray, *, only_x: bool) -> None:
        seen = self._seen.setdefault(rows, np.full(self._n_columns + _BESIDE_X, np.nan))
        places = columns if only_x else np.append(columns, np.arange(-_BESIDE_X, 0))
        require_same(seen[places], probe[:, : len(places)])
        seen[places] = probe[0, : len(places)]


def require_same(earlier: np.ndarray, probe: np.ndarray) -> None:
    """`earlier` holds the first row of an earlier probe, or NaN."""
    if np.any(np.abs(earlier - probe[0]) > _TOLERANCE * np.sqrt(probe[1])):
        raise DataChanged(
            "The data has changed between two passes over it, so a fit would blend old and new rows. Fit "
            "again once it is written; or if it is computed anew each time, persist it first."
        )
