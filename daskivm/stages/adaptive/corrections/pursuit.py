"""Projection pursuit: a mean may be a sum of two indices, which terms in a few columns cannot follow."""

from dataclasses import replace

from daskivm.kernels.losses import HuberLoss
from daskivm.stages.adaptive.corrections.check import standardised_scores
from daskivm.stages.adaptive.indices.link import CLEAR, Fit, advantage, best_start, constant_fit
from daskivm.stages.adaptive.indices.refinement import ROUGH_TOLERANCE, refined
from daskivm.stages.adaptive.indices.start import stein_directions
from daskivm.stages.adaptive.indices.stein import Stein


def pursue(stein: Stein, loss: HuberLoss, first: Fit) -> list[Fit]:
    """One index or two. The second is fitted to what the first leaves, and then both are refined."""
    sample, left = stein.sample, replace(loss, y=loss.y - first.values)
    flat = constant_fit(sample, left)
    moments = stein.on_sample(standardised_scores(sample, left.derivatives(flat.values))).start
    start = best_start(sample, left, stein_directions(stein, moments, 1))
    second = start and refined(sample, left, start, ROUGH_TOLERANCE)[0]
    # A term follows one column better than an index does, and can be finished on all rows.
    if second is None or len(second.function.columns) < 2 or advantage(sample, left, second, flat) < CLEAR:
        return [first]
    first = refined(sample, replace(loss, y=loss.y - second.values), first, ROUGH_TOLERANCE)[0]
    return [first, refined(sample, replace(loss, y=loss.y - first.values), second, ROUGH_TOLERANCE)[0]]
