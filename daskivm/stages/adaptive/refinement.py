"""Refines one index function on the sample, by Fisher scoring with a choice of columns at each step."""

import numpy as np

from daskivm.kernels.fisher import Linearisation
from daskivm.kernels.losses import Loss
from daskivm.solvers.scoring import LocalModel, candidate_columns
from daskivm.stages.adaptive.link import STEP_LENGTHS, Fit, is_cramped, relinked
from daskivm.stages.adaptive.sample import Sample

_MOST_STEPS = 25
_DRIFT = 5e-3  # when the indices have turned this far (1 - cos), the knots are laid again


def refined(sample: Sample, loss: Loss, fit: Fit, tolerance: float = 1.0) -> tuple[Fit, float]:
    """Step until what is left to gain, a chi-squared, is below `tolerance`. Also returns the whole gain."""
    point = Linearisation(fit.function, sample.z, loss)
    cost = sample.cost(fit.function.n_indices)
    everything = np.arange(len(sample.covariance))
    laid_for, gained, last_gain = fit.function.directions_over(everything), 0.0, 0.0
    for _ in range(_MOST_STEPS):
        columns = candidate_columns(point.function, point.screening_sums(), sample.covariance, cost)[0]
        local = LocalModel(point.function, point.sums(columns), columns, sample.covariance)
        moved, _, gain = line_search(sample, point, local, cost)
        if moved is point:
            break
        same_columns = np.array_equal(moved.function.columns, point.function.columns)
        point, gained = moved, gained + gain
        fit = Fit(point.function, point.values, local.smoothing.degrees_of_freedom)
        directions = fit.function.directions_over(everything)
        drift = len(directions.T) - np.trace(laid_for.T @ sample.covariance @ directions)
        if drift > _DRIFT or is_cramped(sample, loss, fit):
            fit, laid_for = relinked(sample, loss, fit, 1), directions
            point = Linearisation(fit.function, sample.z, loss)
        elif left_to_gain(gain, last_gain) < tolerance and gain < tolerance * (20 if same_columns else 1):
            break
        last_gain = gain
    return fit, gained


def left_to_gain(gain: float, last_gain: float) -> float:
    """Gains shrink geometrically, so two tell the next. A first step is taken to leave a tenth."""
    return gain * min(gain / last_gain, 1.0) if last_gain > 0 else gain / 10


def line_search(
    sample: Sample, point: Linearisation, local: LocalModel, cost: float | None, allowance: float = 0.0
) -> tuple[Linearisation, float, float]:
    """The longest step that lowers the sample's criterion, with the gain predicted and the gain made.

    The criterion may rise by `allowance`. If no step passes, the result is `point` itself.
    """

    def criterion(at: Linearisation) -> float:
        theta = at.function.coefficients
        fitness = (2 * at.total + theta @ local.smoothing.penalty @ theta) / local.dispersion
        return fitness + (cost or 0.0) * len(at.function.columns)

    for length in STEP_LENGTHS:
        step = local.step(cost, length)
        if step is not None:
            moved = Linearisation(step.function, sample.z, point.loss)
            gain = criterion(point) - criterion(moved)
            if gain > -allowance:
                return moved, step.gain, gain
    return point, 0.0, 0.0
