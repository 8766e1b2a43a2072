"""What a fit or an update needs of its data and its memory."""

import math

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.errors import InputError, either, warn_user
from daskivm.kernels.batch import Batch
from daskivm.kernels.statistic import FLOAT_BYTES
from daskivm.model.memory import Origin
from daskivm.sources.table import Table

FEWEST_ROWS = 10  # each half of the test's split then has five
FEWEST_WEIGHTED_ROWS = 8  # each stands for several
_GB = 1e9
_DENSE_COPIES = 10  # d x d arrays alive at once: in a kernel, in the tree, and in the solver


def require_enough(passes: Passes, *, varies: bool = True) -> None:
    fewest = FEWEST_ROWS if passes.table.weight is None else FEWEST_WEIGHTED_ROWS
    if passes.n_rows < fewest:
        raise InputError(f"A fit needs at least {fewest} rows; got {passes.n_rows} sample(s).")
    if not varies:
        raise InputError(
            f"{passes.table.target} is constant, so it has no spread to explain. Check the target."
        )


def require_columns(d: int, n_indices: int) -> None:
    if n_indices > d:
        raise InputError(f"n_indices={n_indices} exceeds the columns of X (n_features = {d}).")


def require_groups(batch: Batch) -> None:
    if batch.group is not None and not np.ptp(batch.group, axis=0).all():
        raise InputError("All rows have the same group label, so nothing is independent. Check the groups.")


def require_same_rows(origin: Origin, table: Table) -> None:
    """Groups and weights cannot be guessed for rows that lack them."""
    groups = either("groups", "--group")
    if origin.grouped and table.groups is None:
        raise InputError(f"This model was fitted with groups, so new rows need theirs. Pass {groups}.")
    if table.groups is not None and not origin.grouped:
        raise InputError(f"This model was fitted without groups. Leave out {groups}, or fit again with them.")
    if table.n_groupings != origin.grouped:
        fitted = "two columns" if origin.grouped == 2 else "one column"
        raise InputError(f"This model was fitted with {fitted} of groups. Pass the same as {groups}.")
    if origin.mean_weight is not None and table.weight is None:
        warn_user("This model was fitted with weights, but these rows have none, so each gets a weight of 1.")


def widest_dense(memory: float) -> int:
    """The most columns whose d x d moment a task with this many bytes can compute and solve."""
    return int(math.sqrt(memory / (FLOAT_BYTES * _DENSE_COPIES)))


def require_dense_fits(d: int, memory: float, way_out: str) -> None:
    if d > widest_dense(memory):
        raise InputError(
            f"A dense {d:,} x {d:,} moment takes {FLOAT_BYTES * d * d / _GB:,.2f} GB, and "
            f"{_DENSE_COPIES} times that to solve, but a task has {memory / _GB:,.2f} GB of memory. "
            f"{way_out}, or use IndexVolatilityRegressor, which needs no such matrix."
        )
