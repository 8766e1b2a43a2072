"""Fits one index function to the sample: its link by smoothing, its directions by Fisher scoring."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskivm.kernels.fisher import Linearisation
from daskivm.kernels.losses import Loss, MeanLoss
from daskivm.links.bases import Basis, RadialBasis, SplineBasis
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.scoring import LocalModel, Step, candidate_columns, whitened
from daskivm.solvers.smoothing import choose_smoothing
from daskivm.stages.adaptive.sample import Sample

_MOST_STEPS = 25
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
_MEAN_MARGIN = 0.1  # the mean's trend runs on this far past the sample's range; the spread's does not
_COST_A_DEGREE = 2.0
_DRIFT = 2e-3  # when the indices have turned this far (1 - cos), the knots are laid again


@dataclass(frozen=True, eq=False)
class Fit:
    """A function, its values on the sample, and the degrees of freedom of its link."""

    function: IndexFunction
    values: np.ndarray
    link_degrees: float

    @property
    def degrees(self) -> float:
        return self.link_degrees + self.function.directions.size - self.function.n_indices**2

    def charge(self, sample: Sample) -> float:
        """The chi-squared that the fit must earn, its search for columns included."""
        return _COST_A_DEGREE * self.link_degrees + sample.cost(self.function.n_indices) * len(self.function.columns)


def advantage(sample: Sample, loss: Loss, fit: Fit, rival: Fit) -> float:
    """How much better `fit` is than `rival` after their charges, as a chi-squared."""
    totals = [loss.total(one.values) for one in (fit, rival)]
    score, weight = loss.terms((fit, rival)[int(np.argmin(totals))].values)
    dispersion = max(np.mean(score**2 / weight), 1e-18)
    return 2 * (totals[1] - totals[0]) / dispersion + rival.charge(sample) - fit.charge(sample)


def constant_fit(sample: Sample, loss: Loss) -> Fit:
    return _smoothed(sample, loss, np.empty(0, dtype=int), np.empty((0, 0)), None, 6)


def link_fit(sample: Sample, loss: Loss, directions: np.ndarray, rounds: int = 2) -> Fit | None:
    """The link for fixed directions, a row for each working column. None if they are dependent."""
    columns = np.flatnonzero(directions.any(axis=1))
    white = whitened(directions[columns], sample.covariance[np.ix_(columns, columns)])
    return None if white is None else _smoothed(sample, loss, columns, white, None, rounds)


def best_start(sample: Sample, loss: Loss, candidates: list[np.ndarray]) -> Fit | None:
    best = None
    for directions in candidates:
        fit = link_fit(sample, loss, directions)
        if fit is not None and (best is None or advantage(sample, loss, fit, best) > 1e-3):
            best = fit
    return best


def relinked(sample: Sample, loss: Loss, fit: Fit, rounds: int = 2) -> Fit:
    """The same directions, with the link fitted again on a basis laid over the present indices."""
    return _smoothed(sample, loss, fit.function.columns, fit.function.directions, fit.values, rounds)


def _basis(index: np.ndarray, loss: Loss) -> Basis:
    if index.shape[1] == 1:
        return SplineBasis.over(index, _MEAN_MARGIN if isinstance(loss, MeanLoss) else 0.0)
    return RadialBasis.over(index) if index.shape[1] else RadialBasis.constant()


def _smoothed(
    sample: Sample, loss: Loss, columns: np.ndarray, directions: np.ndarray, values: np.ndarray | None, rounds: int
) -> Fit:
    """Penalised, reweighted least squares, from earlier `values` or else from the loss's pilot response."""
    index = sample.z[:, columns] @ directions
    basis = _basis(index, loss)
    rows = basis.at(index)
    coefficients = weight = None
    for _ in range(rounds):
        if values is None:
            response = loss.pilot()
            fresh = loss.terms(response).weight
            dispersion = float(np.average((response - np.average(response, weights=fresh)) ** 2 * fresh))
        else:
            score, fresh = loss.terms(values)
            response, dispersion = values + score / fresh, float(np.mean(score**2 / fresh))
        if weight is None or not np.array_equal(weight, fresh):
            weight, gram = fresh, rows.gram(fresh)
        moment = rows.cross(weight * response)
        smoothing = choose_smoothing(gram, moment, basis.roughness, max(dispersion, 1e-18))
        proposed = smoothing.inverse @ moment
        if coefficients is not None and values is not None:
            proposed = _no_worse(loss, rows, smoothing.penalty, coefficients, values, proposed)
        coefficients, values = proposed, rows.value(proposed)
    assert coefficients is not None and values is not None
    return Fit(IndexFunction(columns, directions, basis, coefficients), values, smoothing.degrees_of_freedom)


def _no_worse(
    loss: Loss, rows: Any, penalty: np.ndarray, old: np.ndarray, values: np.ndarray, new: np.ndarray
) -> np.ndarray:
    before = loss.total(values) + old @ penalty @ old / 2
    for length in _STEP_LENGTHS:
        tried = old + length * (new - old)
        if loss.total(rows.value(tried)) + tried @ penalty @ tried / 2 <= before:
            return tried
    return old


def refined(sample: Sample, loss: Loss, fit: Fit, tolerance: float = 0.5) -> tuple[Fit, float]:
    """Step until the predicted gain, a chi-squared, is below `tolerance`. Also returns the gain in all."""
    point = Linearisation(fit.function, sample.z, loss)
    cost = sample.cost(fit.function.n_indices)
    everything = np.arange(len(sample.covariance))
    laid_for, gained = fit.function.directions_over(everything), 0.0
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
        if len(directions.T) - np.trace(laid_for.T @ sample.covariance @ directions) > _DRIFT:
            fit, laid_for = relinked(sample, loss, fit, 1), directions
            point = Linearisation(fit.function, sample.z, loss)
        elif gain < tolerance and (not step.changes_columns or gain < tolerance / 10):
            break
    return fit, gained


def line_search(
    sample: Sample, point: Linearisation, local: LocalModel, step: Step, cost: float, allowance: float = 0.0
) -> tuple[Linearisation | None, float]:
    """The longest part of the step that lowers the sample's criterion, and by how much."""

    def criterion(at: Linearisation) -> float:
        theta = at.function.coefficients
        return (2 * at.total + theta @ local.smoothing.penalty @ theta) / local.dispersion

    for length in _STEP_LENGTHS:
        function = step.taken(length)
        if function is not None:
            moved = Linearisation(function, sample.z, point.loss)
            gain = criterion(point) - criterion(moved) + cost * (len(point.function.columns) - len(function.columns))
            if gain > -allowance:
                return moved, gain
    return None, 0.0
