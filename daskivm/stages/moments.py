"""Truncated Stein moments over all rows."""

import copy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from daskivm.designs import Design, Gaussian, ScoreMatching
from daskivm.engine.executor import Executor
from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.engine.task import Job
from daskivm.errors import InputError, require_choice, require_number
from daskivm.kernels.block import Block, Kernel
from daskivm.kernels.truncated import first_order_sum, second_order_sum
from daskivm.sources.containers import as_table
from daskivm.stages.limits import require_dense_fits


def stein_moments(X: Any, weights: Any, *, design: Design, order: int, tau: float = np.inf) -> np.ndarray:
    """The mean of weights[i] * Psi_tau(S(x_i)), shape (d,), or of weights[i] * Psi_tau(H(x_i)), shape (d, d).

    Psi_tau sets each entry beyond tau to zero. Weights may be negative. This is one pass over X, after one
    for a sample if the design has yet to be fitted.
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
    kernel = WeightedMoment(fitted_design(design, passes, seed=0), order, tau)
    job = moment_job(kernel, order, passes.n_columns)
    if order == 2 and type(design) is Gaussian and design.standard:
        # The score is x itself: the kernel sees every NaN, and makes no temporary as large as the block.
        job = replace(job, block_rows=max(2**23, job.result_bytes // 32) // passes.n_columns, spots_gaps=True)
    return passes.reduce("stein moment", job) / passes.n_rows


@dataclass(frozen=True)
class WeightedMoment:
    """The kernel that sums y[i] times the truncated score."""

    design: Design
    order: int
    tau: float

    def __call__(self, block: Block) -> np.ndarray:
        return self.of_score(scores(self.design, block.x), block)

    def of_score(self, score: np.ndarray, block: Block) -> np.ndarray:
        if self.order == 1:
            return first_order_sum(score, block.y, self.tau)
        probe = _derivative(self.design, block.x[:2])
        if probe.ndim < 3 or len(probe) == 1:
            return second_order_sum(score, _derivative(self.design, block.x), block.y, self.tau)
        # A Jacobian for each row is large, so it is asked for a few rows at a time.
        step = max(2**21 // probe[0].size, 1)
        parts = (slice(start, start + step) for start in range(0, len(score), step))
        sums = (
            second_order_sum(score[p], _derivative(self.design, block.x[p]), block.y[p], self.tau)
            for p in parts
        )
        return reduce(np.add, sums)


def scores(design: Design, x: np.ndarray) -> np.ndarray:
    score = np.asarray(design.score(x), dtype=float)
    if score.shape != x.shape:
        raise InputError(f"The design's score must have the shape of x, {x.shape}; got {score.shape}.")
    return score


def _derivative(design: Design, x: np.ndarray) -> np.ndarray:
    return np.asarray(design.score_derivative(x), dtype=float)


def moment_job(kernel: Kernel, order: int, d: int) -> Job:
    """Blocks that stay near the cache at small d, and are tall enough to repay a d x d result at large d."""
    if order == 1:
        return Job(kernel, result_bytes=8 * d, block_rows=max(2**18 // d, 16))
    return Job(kernel, result_bytes=8 * d * d, block_rows=max(2**19 // d, min(8 * d, 2**22 // d), d // 4))


def require_design(design: Any) -> None:
    if isinstance(design, type) or not isinstance(design, Design):
        raise InputError(
            "design must be a law from daskivm.designs, such as Gaussian(), or an object with the methods "
            f"score and score_derivative; got {design!r}."
        )


def needs_fitting(design: Design) -> bool:
    return hasattr(design, "fit") and not (isinstance(design, ScoreMatching) and design.fitted)


def fit_design(design: Any, x: np.ndarray) -> Design:
    """The user's object is left as it was."""
    return copy.copy(design).fit(x) if needs_fitting(design) else design


def fitted_design(design: Design, passes: Passes, seed: int) -> Design:
    return fit_design(design, draw_sample(passes, seed).x) if needs_fitting(design) else design
