"""An order for the rows that follows their values, so that shuffling a table cannot change its folds."""

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.row_hash import scramble


def canonical_order(batch: Batch, is_number: np.ndarray) -> np.ndarray:
    """A fixed shuffle of the rows sorted by y. Ties go by a hash that no unit, name or column order alters.

    A cell's part in that hash comes from the ranks in y of the rows that share its value. A number that none
    shares adds its place in its column, counted from the nearer end.
    """
    order = np.argsort(batch.y)
    if not np.diff(batch.y[order]).all():
        of_y = scramble(np.searchsorted(batch.y[order], batch.y).astype(np.uint64) + 1)
        hashes = np.zeros(len(batch), dtype=np.uint64)
        for values, ordered in zip(batch.x.T, is_number, strict=True):
            distinct, cell, counts = np.unique(values, return_inverse=True, return_counts=True)
            place = np.arange(len(distinct), dtype=np.uint64)
            parts = np.where(ordered & (counts == 1), np.minimum(place, place[::-1]), np.uint64(0))
            np.add.at(parts, cell, of_y)
            hashes += scramble(parts)[cell]
        order = np.lexsort((hashes, batch.y))
    return order[np.random.default_rng(0).permutation(len(order))]
