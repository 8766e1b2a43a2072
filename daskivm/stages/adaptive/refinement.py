"""Refines one index function on the sample, by Fisher scoring with a choice of columns at each step."""

import numpy as np

from daskivm.kernels.fisher import Linearisation
from daskivm.kernels.losses import Loss
from daskivm.solvers.scoring import LocalModel, Step, candidate_columns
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
        step = local.step(cost)
        moved, gain = line_search(sample, point, local, step, cost)
        if moved is None and step.changes_columns:  # far from the optimum, the model misjudges columns
            step = local.step(0.0)
            moved, gain = line_search(sample, point, local, step, 0.0)
        if moved is None:
            break
        point, gained = moved, gained + gain
        fit = Fit(point.function, point.values, local.smoothing.degrees_of_freedom)
        directions = fit.function.directions_over(everything)
        drift = len(directions.T) - np.trace(laid_for.T @ sample.covariance @ directions)
        if drift > _DRIFT or is_cramped(sample, loss, fit):
            fit, laid_for = relinked(sample, loss, fit, 1), directions
            point = Linearisation(fit.function, sample.z, loss)
        elif left_to_gain(gain, last_gain) < tolerance and gain < tolerance * (
            1 if step.changes_columns else 20
        ):
            break
        last_gain = gain
    return fit, gained


def left_to_gain(gain: float, last_gain: float) -> float:
    """Gains shrink geometrically, so two tell the next. A first step is taken to leave a tenth."""
    return gain * min(gain / last_gain, 1.0) if last_gain > 0 else gain / 10


def line_search(
    sample: Sample, point: Linearisation, local: LocalModel, step: Step, cost: float, allowance: float = 0.0
) -> tuple[Linearisation | None, float]:
    """The longest part of the step that lowers the sample's criterion, and by how much."""

    def criterion(at: Linearisation) -> float:
        theta = at.function.coefficients
        return (2 * at.total + theta @ local.smoothing.penalty @ theta) / local.dispersion

    for length in STEP_LENGTHS:
        function = step.taken(length)
        if function is not None:
            moved = Linearisation(function, sample.z, point.loss)
            gain = (
                criterion(point)
                - criterion(moved)
                + cost * (len(point.function.columns) - len(function.columns))
            )
            if gain > -allowance:
                return moved, gain
    return None, 0.0
