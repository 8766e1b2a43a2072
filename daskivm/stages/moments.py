"""Truncated Stein moments over all rows."""

import copy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from daskivm.designs import Design, ScoreMatching
from daskivm.engine.executor import Executor
from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.errors import InputError, require_choice, require_number
from daskivm.kernels.batch import Batch
from daskivm.kernels.statistic import FLOAT_BYTES, Footprint, Statistic
from daskivm.kernels.truncated import first_order_sum, second_order_sum
from daskivm.sources.containers import as_table
from daskivm.stages.limits import require_dense_fits

# Entries of x in a batch. Fewer would keep a score in the cache, but leave threads waiting for Python's lock.
_FIRST_ORDER_ENTRIES = 2**19
_SECOND_ORDER_ENTRIES = 2**21
_MOST_ENTRIES = 2**22
_JACOBIAN_ENTRIES = 2**21  # a Jacobian for each row is large, so it is asked for a few rows at a time
_FEWEST_ROWS = 16
_ROWS_A_COLUMN = 8  # adding up d x d results then costs little beside the products
_WIDTH_OVER_LEAST_ROWS = 4  # a batch may always take a quarter of the memory that its result does


def stein_moments(X: Any, weights: Any, *, design: Design, order: int, tau: float = np.inf) -> np.ndarray:
    """A weighted, truncated Stein moment, in one pass over X.

    Parameters
    ----------
    X, weights : arrays of shape (n, d) and (n,)
        In memory, in Dask or in Zarr. Weights may be negative.
    design : design
        The law of x. One that has yet to be fitted takes one more pass, for a sample.
    order : 1 or 2
        Of the score: S, or H = S S' - grad S.
    tau : float
        Psi_tau sets each entry of a score beyond tau to zero.

    Returns
    -------
    ndarray of shape (d,) or (d, d)
        The mean of weights[i] * Psi_tau(S(x_i)), or of weights[i] * Psi_tau(H(x_i)).

    Examples
    --------
    >>> import numpy as np
    >>> from daskivm import designs, stein_moments
    >>> X = np.array([[1.0, 2.0], [3.0, 9.0]])
    >>> stein_moments(X, np.ones(2), design=designs.Gaussian(), order=1, tau=5)
    array([2., 1.])
    """
    require_choice("order", order, (1, 2))
    require_number("tau", tau, zero=True, infinite=True)
    require_design(design)
    if weights is None:
        raise InputError("weights must hold a number for each row; got None.")
    table = replace(as_table(X, weights), target="weights")
    if order == 2:
        require_dense_fits(table.n_columns, Executor().memory_a_task(), "Choose fewer columns")
    passes = Passes(table, support=getattr(design, "support", None))
    return (
        passes.reduce("stein moment", TruncatedMoment(fitted_design(design, passes, 0), order, tau))
        / passes.n_rows
    )


@dataclass(frozen=True, eq=False)
class TruncatedMoment(Statistic[np.ndarray]):
    """The sum of y_i Psi_tau(S(x_i)), shape (d,), or of y_i Psi_tau(H(x_i)), shape (d, d)."""

    design: Design
    order: int
    tau: float

    def compute(self, batch: Batch) -> np.ndarray:
        return self.of(batch.x, batch.y)

    def footprint(self, width: int) -> Footprint:
        return moment_footprint(self.order, width)

    def of(
        self,
        x: np.ndarray,
        weights: np.ndarray,
        score: np.ndarray | None = None,
        beyond: np.ndarray | None = None,
    ) -> np.ndarray:
        """The sum with any `weights` for y. A `score` in hand, and its rows `beyond`, save finding them."""
        score = scores(self.design, x) if score is None else score
        if self.order == 1:
            return first_order_sum(score, weights, self.tau)
        probe = _derivative(self.design, x[:2])
        if probe.ndim <= 2 or len(probe) == 1:
            return second_order_sum(score, _derivative(self.design, x), weights, self.tau, beyond)
        step = max(_JACOBIAN_ENTRIES // probe[0].size, 1)
        parts = (slice(start, start + step) for start in range(0, len(score), step))
        sums = (
            second_order_sum(score[p], _derivative(self.design, x[p]), weights[p], self.tau) for p in parts
        )
        return reduce(np.add, sums)


def scores(design: Design, x: np.ndarray) -> np.ndarray:
    score = np.asarray(design.score(x), dtype=float)
    if score.shape != x.shape:
        raise InputError(f"The design's score must have the shape of x, {x.shape}; got {score.shape}.")
    return score


def _derivative(design: Design, x: np.ndarray) -> np.ndarray:
    return np.asarray(design.score_derivative(x), dtype=float)


def moment_footprint(order: int, d: int) -> Footprint:
    """Batches that are bounded in bytes, yet tall enough to repay a d x d result at large d."""
    if order == 1:
        return Footprint(FLOAT_BYTES * d, max(_FIRST_ORDER_ENTRIES // d, _FEWEST_ROWS))
    repaying = min(_ROWS_A_COLUMN * d, _MOST_ENTRIES // d)
    rows = max(_SECOND_ORDER_ENTRIES // d, repaying, d // _WIDTH_OVER_LEAST_ROWS)
    return Footprint(FLOAT_BYTES * d * d, rows)


def require_design(design: object) -> None:
    if isinstance(design, type) or not isinstance(design, Design):
        raise InputError(
            "design must be a law from daskivm.designs, such as Gaussian(), or an object with the methods "
            f"score and score_derivative; got {design!r}."
        )


def select_design(design: Design, columns: np.ndarray) -> Design:
    """The law of some columns, from a design that has the optional `select`."""
    return design.select(columns)  # type: ignore[attr-defined]


def needs_fitting(design: Design) -> bool:
    return hasattr(design, "fit") and not (isinstance(design, ScoreMatching) and design.fitted)


def fit_design(design: Any, x: np.ndarray) -> Design:
    """The user's object is left as it was."""
    return copy.copy(design).fit(x) if needs_fitting(design) else design


def fitted_design(design: Design, passes: Passes, seed: int) -> Design:
    return fit_design(design, draw_sample(passes, seed).batch.x) if needs_fitting(design) else design
