"""The whole method on the sample: mean index, test, variance indices, and their joint refinement."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.errors import InputError
from daskivm.links.bases import MOST_INDICES
from daskivm.stages.adaptive.cross_fit import cross_fit, held_out_values
from daskivm.stages.adaptive.dependence import LEVEL, independence_pvalue
from daskivm.stages.adaptive.estimate import MEAN, SPREAD, Estimate
from daskivm.stages.adaptive.link import Fit, advantage, best_start, constant_fit, relinked
from daskivm.stages.adaptive.refinement import refined
from daskivm.stages.adaptive.sample import Sample, Settings
from daskivm.stages.adaptive.start import stein_directions
from daskivm.stages.adaptive.stein import Evidence, Stein, Weights

Measure = Callable[[Estimate, Weights], Evidence]

_CLEAR = 10.0  # the chi-squared by which an index must pay for itself
_DECISIVE = 500.0
_MOST_ALTERNATIONS = 4


def on_sample(estimate: Estimate, weights: Weights) -> Evidence:
    return estimate.stein.on_sample(weights(estimate.residual if estimate.fits else estimate.sample.y))


@one_blas_thread()  # its products are small, and idle BLAS threads spin
def fit_sample(sample: Sample, settings: Settings, measure: Measure = on_sample) -> Estimate:
    """`measure` takes the Stein moments of a function of the present residual."""
    estimate = Estimate(Stein(sample, settings))
    mean_advantage = _fit_mean(estimate, settings, measure(estimate, Weights.for_mean(sample.y)))
    if settings.regressor is not None:
        estimate.regressor = cross_fit(sample, settings.regressor, settings.seed)
        estimate.regressor_values = held_out_values(sample, estimate.regressor)

    evidence = measure(estimate, Weights.for_spread(estimate.residual))
    estimate.pvalue = independence_pvalue(estimate.stein, evidence, estimate.fits[MEAN].function)
    _fit_spread(estimate, settings, evidence)

    if settings.refine and estimate.varies(SPREAD) and estimate.regressor is None:
        if mean_advantage < _DECISIVE:  # the loud rows may have drowned the mean
            _fit_mean(estimate, settings, estimate.stein.on_sample(_quieted_response(estimate)))
        _alternate(estimate)
    return estimate


def _fit_mean(estimate: Estimate, settings: Settings, evidence: Evidence) -> float:
    """Returns the index's advantage over a flat mean, which is kept if that is not clear."""
    sample, loss = estimate.sample, estimate.loss(MEAN)
    candidates = stein_directions(estimate.stein, evidence.start, 1) + _known_directions(estimate)
    fit = _improved(estimate, MEAN, settings, _required(best_start(sample, loss, candidates), 1))
    flat = constant_fit(sample, loss)
    lead = advantage(sample, loss, fit, flat)
    clear = lead > _CLEAR
    if not (
        clear or sample.complete or settings.refine
    ):  # these moments are of all rows, which can show more
        clear = independence_pvalue(estimate.stein, evidence, flat.function) < LEVEL
    estimate.fits[MEAN], estimate.guesses[MEAN] = fit if clear else flat, fit.function
    return lead


def _quieted_response(estimate: Estimate) -> np.ndarray:
    """Weights for the mean's moments, in which a row counts by the inverse of its spread."""
    variance = np.exp(estimate.fits[SPREAD].values)
    precision = 1 / (variance + np.quantile(variance, 0.25))
    quiet = (estimate.sample.y - np.average(estimate.sample.y, weights=precision)) * np.sqrt(precision)
    return Weights.for_mean(quiet)(quiet)


def _known_directions(estimate: Estimate) -> list[np.ndarray]:
    """The mean index: in many tables it drives the spread as well."""
    if MEAN not in estimate.fits or not estimate.varies(MEAN):
        return []
    return [estimate.fits[MEAN].function.directions_over(np.arange(len(estimate.stein.covariance)))]


def _fit_spread(estimate: Estimate, settings: Settings, evidence: Evidence) -> None:
    """Add variance indices one at a time. Each starts from what the earlier ones leave in the residuals."""
    sample, stein = estimate.sample, estimate.stein
    loss = estimate.loss(SPREAD)
    if estimate.pvalue >= LEVEL:
        v = settings.n_indices or 1
        guess = _required(best_start(sample, loss, stein_directions(stein, evidence.start, v)), v)
        estimate.fits[SPREAD], estimate.guesses[SPREAD] = constant_fit(sample, loss), guess.function
        return

    candidates = stein_directions(stein, evidence.start, 1) + _known_directions(estimate)
    start = _required(best_start(sample, loss, candidates), 1)
    estimate.fits[SPREAD] = _improved(estimate, SPREAD, settings, start)
    for v in range(2, (settings.n_indices or MOST_INDICES) + 1):
        larger = _with_indices(estimate, settings, evidence, v)
        if larger is None and settings.n_indices is None:
            return
        estimate.fits[SPREAD] = _required(larger, v)


def _with_indices(estimate: Estimate, settings: Settings, evidence: Evidence, v: int) -> Fit | None:
    """The spread with one more index. None if there is no room for it or, under "auto", no call for it."""
    sample, stein, automatic = estimate.sample, estimate.stein, settings.n_indices is None
    if automatic and settings.refine and estimate.regressor is None:
        _alternate(estimate)  # an error in the mean would pass for one more index
    smaller, residual = estimate.fits[SPREAD], estimate.standardised_residual
    leftover = stein.on_sample(Weights.for_spread(residual)(residual))
    if automatic and independence_pvalue(stein, leftover, estimate.fits[MEAN].function) > LEVEL:
        return None

    candidates = stein_directions(stein, evidence.start, v)
    if settings.refine:
        present = smaller.function.directions_over(np.arange(len(stein.covariance)))
        further = stein_directions(stein, leftover.start, 1) + _known_directions(estimate)
        candidates += [np.hstack([present, direction]) for direction in further]
    loss = estimate.loss(SPREAD)
    start = best_start(sample, loss, candidates)
    if start is None:
        return None
    larger = _improved(estimate, SPREAD, settings, start)
    return None if automatic and advantage(sample, loss, larger, smaller) < _CLEAR else larger


def _improved(estimate: Estimate, role: str, settings: Settings, start: Fit) -> Fit:
    """Refine a start, under the loss that its own residuals call for."""
    loss = replace(estimate, fits=estimate.fits | {role: start}).loss(role)
    if settings.refine:
        return refined(estimate.sample, loss, start, tolerance=5.0)[0]
    return relinked(estimate.sample, loss, start)


def _alternate(estimate: Estimate) -> None:
    """Better weights sharpen the mean, whose better residuals sharpen the spread."""
    for _ in range(_MOST_ALTERNATIONS):
        gains = {}
        for role in (MEAN, SPREAD):
            estimate.fits[role], gains[role] = refined(
                estimate.sample, estimate.loss(role), estimate.fits[role]
            )
        if gains[SPREAD] < 20:
            break


def _required(fit: Fit | None, v: int) -> Fit:
    if fit is None:
        raise InputError(
            f"X has fewer than {v} independent column(s) that vary, so there is no room for {v} index(es). "
            "Check for constant or collinear columns, or lower n_indices."
        )
    return fit
