"""The one form in which rows travel, from a task's reader to a statistic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from daskivm.kernels.joined import Joined

LEAST_WEIGHT = 1e-30  # of the mean; a weight's square must not vanish
OUTLINE_ROWS = 4000  # enough to place a column's quantiles or a spline's knots
_CACHED_ROWS = 4096  # a few dozen columns of so many stay in the cache


def is_sparse(block: Any) -> bool:
    """SciPy's kinds, or another library's that can become one."""
    return hasattr(block, "tocsr")


def as_block(block: Any) -> np.ndarray | sparse.csr_array:
    if not is_sparse(block):
        return block if isinstance(block, Joined) else dense(block)
    rows = sparse.csr_array(block.tocsr())
    return rows if rows.has_canonical_format else rows.tocoo().tocsr()  # repeated entries add


def side_by_side(parts: Sequence[Any]) -> Any:
    """Sparse if any part is."""
    parts = list(map(as_block, parts))
    if len(parts) == 1:
        return parts[0]
    if any(map(is_sparse, parts)):
        return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")
    return Joined(parts)


def dense(block: Any) -> np.ndarray:
    """A masked entry becomes NaN."""
    if isinstance(block, np.ma.MaskedArray) and np.ma.is_masked(block):
        return np.ma.filled(block.astype(float if block.dtype.kind in "fiub" else object), np.nan)
    return np.asarray(block.tocsr().toarray() if is_sparse(block) else block)


@np.errstate(all="ignore")
def surely_finite(values: np.ndarray | sparse.csr_array) -> bool:
    """One BLAS product: far quicker than `isfinite`, and wrong only to the safe side, on overflow."""
    if isinstance(values, Joined):
        return all(map(surely_finite, values.parts))
    values = values if isinstance(values, np.ndarray) else values.data
    if values.dtype.kind in "iub":
        return True
    return bool(np.isfinite(np.ones(len(values), values.dtype) @ values).all())


def gaps_in(x: np.ndarray | sparse.csr_array) -> np.ndarray | sparse.csr_array:
    """Whether each entry is NaN or infinite."""
    if isinstance(x, Joined):
        return np.hstack(list(map(gaps_in, x.parts)))
    if isinstance(x, np.ndarray):
        return ~np.isfinite(x)
    return sparse.csr_array((~np.isfinite(x.data), x.indices, x.indptr), x.shape)


def evenly(n: int, most: int) -> slice:
    """At most so many of n rows, at even steps."""
    return slice(None, None, -(-n // most))


def batches(n: int) -> list[slice]:
    return [slice(start, start + _CACHED_ROWS) for start in range(0, n, _CACHED_ROWS)]


def weighted(values: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    """Values of shape (n,) or (n, k), times the rows' weights."""
    return values if weight is None else (values.T * weight).T


@dataclass(frozen=True, eq=False)
class Batch:
    """n aligned rows, as a rule in float64. Never write to them: they may be the user's memory."""

    x: np.ndarray  # (n, d); finite unless gaps are kept; sparse or `Joined` only if the statistic takes that
    y: np.ndarray  # (n,); zeros in a pass that does not read y
    position: np.ndarray  # (n,), each row's place in the whole table
    weight: np.ndarray | None = None  # (n,), positive, of mean one over the table; None if all are alike
    group: np.ndarray | None = None  # (n, ways), the hashes of each row's labels; None without groups
    factors: np.ndarray | None = None  # (n, q): numbers found earlier for each row, to multiply columns by

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: np.ndarray | slice) -> "Batch":
        return Batch(**{name: values[rows] for name, values in self._present().items()})

    def where(self, keep: np.ndarray) -> "Batch":
        """The rows marked in `keep`, with no copy if that is all of them."""
        return self if keep.all() else self.take(keep)

    def with_columns(self, places: np.ndarray | slice) -> "Batch":
        return replace(self, x=self.x[:, places])

    def only_factors(self, factors: np.ndarray) -> "Batch":
        """These rows with `factors` in place of their columns, which makes them cheap to send."""
        return replace(self, x=np.empty((len(self), 0)), factors=factors)

    @staticmethod
    def concatenate(batches: Sequence["Batch"]) -> "Batch":
        names = batches[0]._present()
        return Batch(**{name: np.concatenate([getattr(batch, name) for batch in batches]) for name in names})

    def _present(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in vars(self).items() if values is not None}
