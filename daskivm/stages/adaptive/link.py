"""Smooths a link on the sample for given directions, and compares such fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskivm.kernels.losses import Loss, MeanLoss
from daskivm.links.bases import Basis, RadialBasis, SplineBasis
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.scoring import whitened
from daskivm.solvers.smoothing import choose_smoothing
from daskivm.stages.adaptive.sample import Sample

STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
_MEAN_MARGIN = 0.1  # the mean's trend runs on this far past the sample's range; the spread's does not
_MOST_KNOTS = 160
_COST_A_DEGREE = 2.0
_ALIKE = 0.98  # a cosine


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
        return _COST_A_DEGREE * self.link_degrees + sample.cost(self.function.n_indices) * len(
            self.function.columns
        )


def advantage(sample: Sample, loss: Loss, fit: Fit, rival: Fit) -> float:
    """How much better `fit` is than `rival` after their charges, as a chi-squared."""
    totals = [loss.total(one.values) for one in (fit, rival)]
    dispersion = loss.terms((fit, rival)[int(np.argmin(totals))].values).dispersion
    return 2 * (totals[1] - totals[0]) / dispersion + rival.charge(sample) - fit.charge(sample)


def constant_fit(sample: Sample, loss: Loss) -> Fit:
    return smoothed(sample.z, loss, np.empty(0, dtype=int), np.empty((0, 0)), None, 4)


def link_fit(sample: Sample, loss: Loss, directions: np.ndarray) -> Fit | None:
    """The link for fixed directions, a row for each working column. None if they are dependent."""
    columns = np.flatnonzero(directions.any(axis=1))
    white = whitened(directions[columns], sample.covariance[np.ix_(columns, columns)])
    return None if white is None else smoothed(sample.z, loss, columns, white, None, 2)


def best_start(sample: Sample, loss: Loss, candidates: list[np.ndarray]) -> Fit | None:
    """The candidate that fits best. One that nearly repeats a sparser one is not tried."""
    best = None
    tried: list[np.ndarray] = []
    for directions in sorted(candidates, key=lambda directions: np.count_nonzero(directions.any(axis=1))):
        white = whitened(directions, sample.covariance)
        if white is None:
            continue
        if all(np.linalg.svd(white.T @ sample.covariance @ other)[1][-1] < _ALIKE for other in tried):
            tried.append(white)
            fit = link_fit(sample, loss, white)
            if fit is not None and (best is None or advantage(sample, loss, fit, best) > 1e-3):
                best = fit
    return best


def relinked(sample: Sample, loss: Loss, fit: Fit, rounds: int = 2) -> Fit:
    """The same directions, with the link fitted again on a basis laid over the present indices."""
    function = fit.function
    knots = len(function.basis.knots) if isinstance(function.basis, SplineBasis) else None
    if knots and is_cramped(sample, loss, fit):
        knots = min(2 * knots, _most_knots(sample))
    return smoothed(sample.z, loss, function.columns, function.directions, fit.values, rounds, knots)


def is_cramped(sample: Sample, loss: Loss, fit: Fit) -> bool:
    """Whether the knots, not the penalty, may limit the mean link. What it misses would pass for spread."""
    basis = fit.function.basis
    if not (isinstance(loss, MeanLoss) and isinstance(basis, SplineBasis)):
        return False
    return len(basis.knots) < min(fit.link_degrees / 0.7, _most_knots(sample))


def _most_knots(sample: Sample) -> int:
    return min(len(sample) // 10, _MOST_KNOTS)


def _basis(index: np.ndarray, loss: Loss, knots: int | None) -> Basis:
    n, v = index.shape
    if v == 1:
        knots = knots or int(np.clip(1.4 * n ** (1 / 3), 4, 60))
        return SplineBasis.over(index, knots, _MEAN_MARGIN if isinstance(loss, MeanLoss) else 0.0)
    return RadialBasis.over(index) if v else RadialBasis.constant()


def smoothed(
    z: np.ndarray,
    loss: Loss,
    columns: np.ndarray,
    directions: np.ndarray,
    values: np.ndarray | None,
    rounds: int,
    knots: int | None = None,
) -> Fit:
    """Penalised, reweighted least squares, from earlier `values` or else from the loss's pilot response."""
    index = z[:, columns] @ directions
    basis = _basis(index, loss, knots)
    rows = basis.at(index)
    coefficients = weight = None
    for _ in range(rounds):
        if values is None:
            response = loss.pilot()
            fresh = loss.terms(response).weight
            dispersion = float(np.average((response - np.average(response, weights=fresh)) ** 2 * fresh))
        else:
            score, fresh, dispersion = loss.terms(values)
            response = values + score / fresh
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
    for length in STEP_LENGTHS:
        tried = old + length * (new - old)
        if loss.total(rows.value(tried)) + tried @ penalty @ tried / 2 <= before:
            return tried
    return old
