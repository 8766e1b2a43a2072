"""Appendix A: the mean index from a first-order moment, and the mean link by local linear regression."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskivm.designs import Design
from daskivm.engine.passes import Passes
from daskivm.engine.sample import Sampler, capacity
from daskivm.engine.task import Job
from daskivm.errors import DataWarning, InputError
from daskivm.kernels.block import Block, Kernel, Range, stack, together
from daskivm.kernels.truncated import first_order_sum, truncate
from daskivm.links.local_linear import LocalLinearLink, fit_local_linear
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.limits import require_enough
from daskivm.stages.moments import moment_job, scores
from daskivm.stages.published.split import Part
from daskivm.stages.published.truncation import tally, warn_if_much_is_cut

_ENOUGH_FOR_A_LINK = 30_000


@dataclass(frozen=True)
class _MeanMoment:
    design: Design
    part: Part
    tau: float

    def __call__(self, block: Block) -> dict[str, Any] | None:
        x, y, _ = self.part.of(block)
        if not len(y):
            return None
        score = scores(self.design, x)
        moment = first_order_sum(score, truncate(y, self.tau), self.tau)
        return {"moment": moment} | tally(np.abs(y) > self.tau, score, self.tau)


def _link_rows(part: Part, sampler: Sampler, index: np.ndarray | None, block: Block) -> list[Block]:
    [kept] = sampler(block if index is None else block._replace(x=(block.x @ index)[:, None]))
    return [part.of(kept)]


def _response_range(block: Block) -> Range:
    return Range.of(block.y)


def mean_index(
    passes: Passes, design: Design, part: Part, link_part: Part | None, tau: float, penalty: float
) -> tuple[np.ndarray, Block | None]:
    """The unit mean index; also the link's sample, if enough whole rows fit to take it in the same pass."""
    kernels: dict[str, Kernel] = {"sums": _MeanMoment(design, part, tau), "y": _response_range}
    d = passes.n_columns
    if link_part and capacity(d) >= min(_ENOUGH_FOR_A_LINK, link_part.share * passes.n_rows):
        sampler = Sampler.bounded(link_part.share * passes.n_rows, d, part.seed)
        kernels["sample"] = partial(_link_rows, link_part, sampler, None)
    found = passes.reduce("mean index", moment_job(partial(together, kernels), 1, d))
    require_enough(passes, varies=found["y"].high > found["y"].low)
    sums = require_rows(found["sums"])
    warn_if_much_is_cut(sums, "mean_tau", tau)
    sample = stack(found["sample"]) if "sample" in found else None
    return thresholded_direction(sums["moment"] / sums["rows"], penalty, "mean"), sample


def mean_link(
    passes: Passes, index: np.ndarray, part: Part, sample: Block | None, bandwidth: float | None
) -> LocalLinearLink:
    if sample is None:
        sampler = Sampler.bounded(part.share * passes.n_rows, 1, part.seed)
        sample = stack(passes.reduce("mean link", Job(partial(_link_rows, part, sampler, index))))
        projected = sample.x[:, 0]
    else:
        projected = sample.x @ index
    require_rows(len(projected))
    return fit_local_linear(projected, sample.y, bandwidth)


def require_rows(found: Any) -> Any:
    if not found:
        raise InputError("One of the three parts of the rows is empty. Use more rows, or split=False.")
    return found


def thresholded_direction(moment: np.ndarray, penalty: float, which: str) -> np.ndarray:
    """The soft threshold of a first-order moment, at unit length."""
    shrunk = soft_threshold(moment, penalty)
    if not shrunk.any():
        warnings.warn(
            f"The penalty {penalty:.3g} and the truncation leave nothing of the {which} index's moment, so "
            "that index is only the column with the largest entry. Lower the penalty or raise tau.",
            DataWarning,
            stacklevel=4,
        )
        largest = np.abs(moment).argmax()
        shrunk[largest] = np.sign(moment[largest]) or 1.0
    shrunk /= np.abs(shrunk).max()
    return shrunk / np.linalg.norm(shrunk)
