"""Moves the model's scale, its law of residuals and its range toward the new rows', by their share of all."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.kernels.robust import TINY_DEVIATION, TINY_VARIANCE
from daskivm.model.distribution import SCORES, Forecast, Noise
from daskivm.model.functions import widening
from daskivm.model.predictor import Calibration, Model
from daskivm.model.support import Support
from daskivm.stages.adaptive.corrections.calibration import TABLE_SIZE, above_quietest, index_bounds
from daskivm.stages.adaptive.findings.conclusion import stand_ins
from daskivm.stages.adaptive.findings.support import jittered
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import SPREAD, FitState
from daskivm.stages.adaptive.updating.arrival import Arrival
from daskivm.stages.adaptive.updating.retesting import FEWEST_TO_START

_REFERENCE_COPIES = 40  # the mean of a change over so many rows is good to a twentieth of its deviation


def log_variance_of(state: FitState, link: Calibration) -> np.ndarray:
    sample = state.sample
    return Snapshot.of(state).log_variance(sample.batch, sample.rows, state.mean_values, link)


def updated_model(arrival: Arrival, state: FitState, old: Model) -> tuple[Model, np.ndarray]:
    """The updated model, and its log-variance on the sample."""
    sample, features = state.sample, state.sample.scaling.columns
    assert isinstance(old.noise, Noise) and old.stand_ins is not None and old.extent is not None
    assert old.calibration.loudest is not None
    old_places = np.searchsorted(features, old.functions.scaling.columns)
    read = np.union1d(old_places, state.functions().places_read).astype(int)
    was_read, typical = np.isin(read, old_places), stand_ins(state, read)
    typical[:, was_read] = old.stand_ins

    def model_of(state: FitState, link: Calibration) -> Model:
        return replace(
            old, functions=state.functions().over(read).for_new_rows(), calibration=link, stand_ins=typical
        )

    in_pockets = np.prod([pocket.widening(sample.batch.x, features) for pocket in old.pockets], axis=0)
    link = _extended(state, old)
    # The standardised residuals of old and new rows together get a mean square of 1.
    u = state.residual / in_pockets * np.exp(-log_variance_of(state, link) / 2)
    new_square = sample.mean(np.minimum(u**2, arrival.memory.origin.cutoff**2))
    unshifted = model_of(state, link)
    rows = unshifted.reference_rows(_REFERENCE_COPIES)
    like_old = old.forecast(old.functions.rows_of(rows[:, was_read]))
    mean, std = unshifted.fitted(unshifted.functions.rows_of(rows))
    old_square = np.exp(2 * np.mean(np.log(like_old.std / std)))
    shift = np.log(old_square + arrival.share * (new_square - old_square))
    state, link = _shifted(state, link, shift, old.calibration.loudest)
    log_variance = log_variance_of(state, link)
    model = model_of(state, replace(link, loudest=max(old.calibration.loudest, float(log_variance.max()))))

    noise = replace(old.noise.over(widening(was_read)), support=old.noise.support or old.support)
    # The old rows' residuals shrink as the scale grows, and fall as the mean rises. Else one far row would
    # widen every quantile, or carry off those that crowd near a bound.
    rise = _rise(arrival, state, old, log_variance, (mean - like_old.mean) / std * np.exp(-shift / 2))
    noise = noise.scaled(float(np.sqrt(old_square / np.exp(shift))), -rise)
    support = old.support.admitting(arrival.draw.batch.y, arrival.draw.dropped_codes)
    widened = log_variance + 2 * np.log(in_pockets * sample.widening)
    forecast = Forecast.of(model.functions, sample.z[:, read], state.mean_values, widened)
    horizons = [horizon.beyond(sample.batch.x, features) for horizon in old.horizons]
    extent = old.extent.joined(sample.batch.x[:, read], model.functions.scaling, was_read)
    noise = _mixed(arrival, state, noise, forecast, support)
    model = replace(model, noise=noise, support=support, extent=extent, horizons=horizons)
    return _with_atoms_mixed(arrival, old, model, like_old), log_variance


def _rise(
    arrival: Arrival, state: FitState, old: Model, log_variance: np.ndarray, at_references: np.ndarray
) -> float:
    """How many deviations the mean has risen at the old rows, as far as two stand-ins for those agree.

    Reference rows may combine values that no row had, and the new rows may be unlike the old. A coarse y
    gets none: its quantiles are its steps, between which one shift for all rows would only move some wrongly.
    """
    assert isinstance(old.noise, Noise)
    if len(old.noise.steps):
        return 0.0
    before = old.functions.mean.predict(old.functions.rows(arrival.rows_of(old.columns).x))
    at_new = (state.mean_values - before) * np.exp(-log_variance / 2)
    return float(np.median([0, np.median(at_references), np.median(at_new)]))


def _with_atoms_mixed(arrival: Arrival, old: Model, new: Model, like_old: Forecast) -> Model:
    """Each atom keeps its mean chance p at the new rows, but for a Newton step on their surprise.

    A row's information is p (1 - p), so rows at which an atom is all but ruled out hardly move its odds.
    """
    assert isinstance(old.noise, Noise) and isinstance(new.noise, Noise)
    if not len(atoms := new.noise.atoms) or len(batch := arrival.draw.batch) < FEWEST_TO_START:
        return new
    before, after = (
        model.forecast(model.functions.rows(arrival.rows_of(model.columns).x)) for model in (old, new)
    )
    at_old, at_new = (old.noise.at(forecast, old.support).chances for forecast in (like_old, before))
    of_old = (1 - arrival.share) * np.mean(at_old * (1 - at_old), axis=1)
    of_new = arrival.share * np.mean(at_new * (1 - at_new), axis=1)
    taken = np.vstack([batch.y == atoms[:, None], ~np.isin(batch.y, atoms)])
    surprise = np.average(taken - at_new, axis=1, weights=batch.weight)
    wanted = at_new.mean(axis=1) + surprise * of_new / (of_old + of_new + TINY_VARIANCE)
    return replace(new, noise=new.noise.with_chances(wanted, after, new.support))


def _extended(state: FitState, old: Model) -> Calibration:
    """The table, over the values that the link now takes. Past its old ends it follows the link."""
    sample, function, link = state.sample_for(SPREAD), state.spread.function, old.calibration
    values = above_quietest(sample, state.spread.fit.values)
    bounds = index_bounds(sample, function.index(sample.z))
    low, high, offsets = link.fitted[0], max(link.fitted[-1], values.max()), link.log_variance - link.fitted
    if function.n_indices != old.functions.spread_index.n_indices:
        low, high, offsets = values.min(), values.max(), np.full(len(offsets), np.median(offsets))
    elif len(sample) < FEWEST_TO_START:  # so few cannot support a quieter spread than any before
        bounds = link.index_bounds
    else:
        low, bounds = min(low, values.min()), np.sort(np.vstack([bounds, link.index_bounds]), axis=0)[[0, -1]]
    fitted = np.linspace(low, high, TABLE_SIZE)
    return Calibration(bounds, fitted, fitted + np.interp(fitted, link.fitted, offsets))


def _shifted(
    state: FitState, link: Calibration, shift: float, loudest: float
) -> tuple[FitState, Calibration]:
    """Adds the shift to the log-variance's last layer. As in a fit, no variance exceeds every square seen."""
    most = max(loudest, np.log(TINY_VARIANCE + np.max(state.residual**2)))
    if (corrected := state.corrected_spread) is None:
        return state, replace(link, log_variance=np.minimum(link.log_variance + shift, most))
    old, shift = corrected.function, corrected.function.shift + shift
    function = replace(old, bounds=np.minimum(old.bounds, most - shift), shift=shift)
    return replace(state, corrected_spread=corrected._replace(function=function)), link


def _mixed(arrival: Arrival, state: FitState, noise: Noise, forecast: Forecast, support: Support) -> Noise:
    """The law of e becomes a mixture of the old one and the new rows' own."""
    sample, y, share = state.sample, state.sample.batch.y, arrival.share
    steps = np.union1d(noise.steps, noise.atoms) if len(noise.steps) else noise.steps
    u = (jittered(y, steps, arrival.memory.length) - forecast.mean) / forecast.std
    e = sample.resampled(np.where(np.isin(y, noise.atoms), np.nan, noise.at(forecast, support).unbent(u)))
    if not len(e := np.sort(e[np.isfinite(e)])):
        return noise
    levels = (1 - share) * ndtr(SCORES) + share * np.searchsorted(e, noise.residuals) / len(e)
    residuals = np.interp(SCORES, ndtri(levels), noise.residuals)
    rows = noise.rows + arrival.draw.n_rows * sample.effective_size / len(sample)
    return replace(noise, residuals=residuals + TINY_DEVIATION * SCORES, rows=rows)
