"""Moves the model's scale, its law of residuals and its range toward the new rows', by their share of all."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.kernels.batch import evenly
from daskivm.kernels.robust import TINY_DEVIATION, TINY_VARIANCE
from daskivm.links.stack import SpreadCorrection
from daskivm.model.distribution import SCORES, Forecast, Noise
from daskivm.model.functions import widening
from daskivm.model.predictor import Calibration, Model
from daskivm.model.support import Support
from daskivm.stages.adaptive.corrections.calibration import TABLE_SIZE, above_quietest, index_bounds
from daskivm.stages.adaptive.findings.conclusion import stand_ins
from daskivm.stages.adaptive.findings.noise import fit_noise
from daskivm.stages.adaptive.findings.support import jittered
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import SPREAD, FitState
from daskivm.stages.adaptive.updating.arrival import Arrival
from daskivm.stages.adaptive.updating.retesting import FEWEST_TO_START
from daskivm.stages.evaluation import Evaluation

_MOST_NODES, _ROWS_A_NODE = 4, 50  # at which the scale is corrected along the link
_ENDS = (0.025, 0.975)  # the outer nodes' quantiles
_FEWEST_FOR_A_LAW, _JUDGING_ROWS = 100, 4000  # fewer cannot place a 90% interval; more only take time
_WORSENING = 1.1  # of a score; less may be chance


def log_variance_of(state: FitState, link: Calibration) -> np.ndarray:
    sample = state.sample
    return Snapshot.of(state).log_variance(sample.batch, sample.rows, state.mean_values, link)


def updated_model(arrival: Arrival, state: FitState, old: Model) -> tuple[Model, np.ndarray]:
    """Also its log-variance on the sample."""
    sample, features = state.sample, state.sample.scaling.columns
    in_pockets = np.prod([one.widening(sample.batch.x, features) for one in old.pockets], axis=0)
    link = _extended(state, old)
    unscaled = log_variance_of(state, link)
    assert old.calibration.loudest is not None
    # As in a fit, no variance may exceed every square seen.
    most = max(old.calibration.loudest, np.log(TINY_VARIANCE + np.max(state.residual**2)))
    state, link = _rescaled(arrival, state, link, unscaled, state.residual / in_pockets, most)
    log_variance = log_variance_of(state, link)
    before = np.searchsorted(features, old.functions.scaling.columns)
    read = np.union1d(before, state.functions().places_read).astype(int)
    functions, was_read = state.functions().over(read).for_new_rows(), np.isin(read, before)
    assert isinstance(old.noise, Noise) and old.stand_ins is not None and old.extent is not None
    noise = replace(old.noise.over(widening(was_read)), support=old.noise.support or old.support)
    support = _admitting(old.support, sample.batch.y)
    # The old rows' residuals shrink as the scale grows. Else one far row would widen every quantile.
    noise = noise.scaled(float(np.exp(sample.mean(unscaled - log_variance) / 2)))
    forecast = Forecast.of(
        functions, sample.z[:, read], state.mean_values, log_variance + 2 * np.log(in_pockets)
    )
    typical = stand_ins(state, read)
    typical[:, was_read] = old.stand_ins
    model = Model(
        functions=functions,
        calibration=replace(link, loudest=max(old.calibration.loudest, float(log_variance.max()))),
        noise=_mixed(arrival, state, noise, forecast, support),
        support=support,
        extent=old.extent.joined(sample.batch.x[:, read], functions.scaling, was_read),
        pockets=old.pockets,
        horizons=[
            one.beyond(sample.batch.x[:, np.searchsorted(features, one.feature)]) for one in old.horizons
        ],
        stand_ins=typical,
    )
    if _has_gone_stale(arrival, model, old):
        noise = fit_noise(
            sample.batch.y, forecast, 1.0, support, sample.sampling, sample.selection_penalty(1)
        )
        model = replace(model, noise=noise)
    return model, log_variance


def _has_gone_stale(arrival: Arrival, new: Model, old: Model) -> bool:
    """Whether the distribution got worse on the very rows taken in.

    Atoms and spacings were fitted to the old mean and spread, and may not suit the new ones.
    """
    assert isinstance(new.noise, Noise)
    if len(arrival.draw.batch) < _FEWEST_FOR_A_LAW or not (
        new.noise.hazards.margins or new.noise.spacings.margins
    ):
        return False

    def scores(model: Model) -> np.ndarray:
        rows = arrival.rows_of(model.columns)
        sums = Evaluation(model, np.arange(len(model.columns)), 1.0).compute(
            rows.take(evenly(len(rows), _JUDGING_ROWS))
        )
        return np.array([sums.figures()[name] for name in ("interval_score", "crps")])

    return bool(np.any(scores(new) > _WORSENING * scores(old)))


def _extended(state: FitState, old: Model) -> Calibration:
    """The table, over the values that the link now takes. Past its old ends it follows the link."""
    sample, function, link = state.sample_for(SPREAD), state.spread.function, old.calibration
    values = above_quietest(sample, state.spread.fit.values)
    bounds = index_bounds(sample, function.index(sample.z))
    low, high, offsets = link.fitted[0], max(link.fitted[-1], values.max()), link.log_variance - link.fitted
    if function.n_indices != old.functions.spread_index.n_indices:
        low, high, offsets = values.min(), values.max(), np.full(len(offsets), np.median(offsets))
    elif len(sample) < FEWEST_TO_START:  # so few cannot vouch for a quieter spread than any before
        bounds = link.index_bounds
    else:
        low, bounds = min(low, values.min()), np.sort(np.vstack([bounds, link.index_bounds]), axis=0)[[0, -1]]
    fitted = np.linspace(low, high, TABLE_SIZE)
    return Calibration(bounds, fitted, fitted + np.interp(fitted, link.fitted, offsets))


def _rescaled(
    arrival: Arrival, state: FitState, link: Calibration, h: np.ndarray, residual: np.ndarray, most: float
) -> tuple[FitState, Calibration]:
    """Near each of a few nodes, the variance is multiplied by the mean of u^2. The old rows' is 1."""
    sample, corrected = state.sample, state.corrected_spread
    squares = np.minimum(residual**2 * np.exp(-h), arrival.memory.origin.cutoff**2)
    values = state.spread.fit.values
    count = 1 if corrected else int(np.clip(len(values) // _ROWS_A_NODE, 1, _MOST_NODES))
    nodes = np.unique(np.quantile(values, np.linspace(*_ENDS, count), method="nearest"))
    hats = (sample.sampling.weigh(np.interp(values, nodes, hat)) for hat in np.eye(len(nodes)))
    shifts = np.log1p([arrival.share * (np.average(squares, weights=hat) - 1) for hat in hats])
    if not corrected:
        table = link.log_variance + np.interp(link.fitted, nodes, shifts)
        return state, replace(link, log_variance=np.minimum(table, most))
    old, shift = corrected.function, corrected.function.shift + shifts[0]
    function = SpreadCorrection(old.stack, np.minimum(old.bounds, most - shift), shift)
    return replace(state, corrected_spread=corrected._replace(function=function)), link


def _admitting(support: Support, y: np.ndarray) -> Support:
    """A bound that a new row passes was none."""
    low, high = support.bounds
    return replace(
        support, low=support.low if y.min() >= low else None, high=support.high if y.max() <= high else None
    )


def _mixed(arrival: Arrival, state: FitState, noise: Noise, forecast: Forecast, support: Support) -> Noise:
    """The law of e becomes a mixture of the old one and the new rows' own."""
    sample, y, share = state.sample, state.sample.batch.y, arrival.share
    u = (
        jittered(y, np.union1d(noise.steps, noise.atoms) if len(noise.steps) else noise.steps) - forecast.mean
    ) / forecast.std
    e = np.sort(
        sample.resampled(np.where(np.isin(y, noise.atoms), np.nan, noise.at(forecast, support).unbent(u)))
    )
    if not len(e := e[np.isfinite(e)]):
        return noise
    levels = (1 - share) * ndtr(SCORES) + share * np.searchsorted(e, noise.residuals) / len(e)
    residuals = np.interp(SCORES, ndtri(levels), noise.residuals)
    rows = noise.rows + arrival.draw.n_rows * sample.effective_size / len(sample)
    return replace(noise, residuals=residuals + TINY_DEVIATION * SCORES, rows=rows)
