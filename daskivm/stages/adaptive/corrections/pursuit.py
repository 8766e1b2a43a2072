"""Projection pursuit: a mean may be a sum of several indices, which terms in a few columns cannot follow."""

from dataclasses import replace

import numpy as np

from daskivm.kernels.losses import HuberLoss
from daskivm.stages.adaptive.corrections.check import standardised_scores
from daskivm.stages.adaptive.indices.link import CLEAR, Fit, advantage, best_start, constant_fit
from daskivm.stages.adaptive.indices.refinement import ROUGH_TOLERANCE, refined
from daskivm.stages.adaptive.indices.start import stein_directions
from daskivm.stages.adaptive.indices.stein import Stein

_MOST_INDICES = 3  # each costs as much as the first; the terms and trees take what is left


def pursue(stein: Stein, loss: HuberLoss, first: Fit) -> list[Fit]:
    """Each further index is fitted to what the others leave, as the first was to y; then backfitting."""
    sample, fits = stein.sample, [first]
    while len(fits) < _MOST_INDICES:
        left = _without(loss, fits)
        flat = constant_fit(sample, left)
        moments = stein.on_sample(standardised_scores(sample, left.derivatives(flat.values))).start
        start = best_start(sample, left, stein_directions(stein, moments, 1))
        further = start and refined(sample, left, start, ROUGH_TOLERANCE)[0]
        if further is None or advantage(sample, left, further, flat) < CLEAR:
            break
        fits.append(further)
        for k, fit in enumerate(fits):
            fits[k] = refined(sample, _without(loss, fits[:k] + fits[k + 1 :]), fit, ROUGH_TOLERANCE)[0]
    return fits


def _without(loss: HuberLoss, fits: list[Fit]) -> HuberLoss:
    return replace(loss, y=loss.y - np.sum([fit.values for fit in fits], axis=0))
