"""Appendix A: the mean index from a first-order moment, and the mean link by local linear regression."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from daskivm.designs import Design
from daskivm.engine.passes import Passes
from daskivm.engine.sample import Sampler, capacity
from daskivm.errors import DataWarning, InputError
from daskivm.kernels.batch import Batch
from daskivm.kernels.statistic import Footprint, Range, Statistic, Sums
from daskivm.kernels.truncated import first_order_sum, rows_beyond, truncate
from daskivm.links.local_linear import LocalLinearLink, fit_local_linear
from daskivm.solvers.threshold import soft_threshold
from daskivm.stages.limits import require_enough
from daskivm.stages.moments import moment_footprint, scores
from daskivm.stages.published.split import Part
from daskivm.stages.published.truncation import Tally, warn_if_much_is_cut

_ENOUGH_FOR_A_LINK = 30_000  # rows; more would improve a curve too little to repay a pass


@dataclass(frozen=True, eq=False)
class _LinkSample(Statistic[list[Batch]]):
    """A sample of the link's rows: whole, or as their values of `index`."""

    part: Part
    sampler: Sampler
    index: np.ndarray | None = None

    def compute(self, batch: Batch) -> list[Batch]:
        if self.index is not None:
            batch = replace(batch, x=(batch.x @ self.index)[:, None])
        return [self.part.of(kept) for kept in self.sampler.compute(batch)]


@dataclass(frozen=True, eq=False)
class _MeanSums(Sums):
    y_range: Range
    link_sample: list[Batch]
    tally: Tally
    moment: np.ndarray  # (d,), the sum of Psi(y) Psi(S)


@dataclass(frozen=True, eq=False)
class _MeanMoment(Statistic[_MeanSums]):
    design: Design
    part: Part
    tau: float
    link_sample: _LinkSample | None

    def compute(self, batch: Batch) -> _MeanSums:
        rows, tally, moment = self.part.of(batch), Tally(), np.zeros(batch.x.shape[1])
        if len(rows):
            score = scores(self.design, rows.x)
            moment = first_order_sum(score, truncate(rows.y, self.tau), self.tau)
            tally = Tally.of(np.abs(rows.y) > self.tau, score[rows_beyond(score, self.tau)], self.tau)
        sample = self.link_sample.compute(batch) if self.link_sample else []
        return _MeanSums(Range.of(batch.y), sample, tally, moment)

    def footprint(self, width: int) -> Footprint:
        return moment_footprint(1, width)


def mean_index(
    passes: Passes, design: Design, part: Part, link_part: Part | None, tau: float, penalty: float
) -> tuple[np.ndarray, Batch | None]:
    """The unit mean index; also the link's sample, if enough whole rows fit to take it in the same pass."""
    d, link_sample = passes.n_columns, None
    if link_part and capacity(d) >= min(_ENOUGH_FOR_A_LINK, link_part.share * passes.n_rows):
        link_sample = _LinkSample(link_part, Sampler.bounded(link_part.share * passes.n_rows, d, part.seed))
    sums = passes.reduce("mean index", _MeanMoment(design, part, tau, link_sample))
    require_enough(passes, varies=sums.y_range.high > sums.y_range.low)
    require_rows(sums.tally.rows)
    warn_if_much_is_cut(sums.tally, "mean_tau", tau)
    sample = Batch.concatenate(sums.link_sample) if link_sample else None
    return thresholded_direction(sums.moment / sums.tally.rows, penalty, "mean"), sample


def mean_link(
    passes: Passes, index: np.ndarray, part: Part, sample: Batch | None, bandwidth: float | None
) -> LocalLinearLink:
    if sample is None:
        sampler = Sampler.bounded(part.share * passes.n_rows, 1, part.seed)
        sample = Batch.concatenate(passes.reduce("mean link", _LinkSample(part, sampler, index)))
        projected = sample.x[:, 0]
    else:
        projected = sample.x @ index
    require_rows(len(projected))
    return fit_local_linear(projected, sample.y, bandwidth)


def require_rows(count: int) -> None:
    if not count:
        raise InputError("One of the three parts of the rows is empty. Use more rows, or split=False.")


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
