"""From the last state of a fit to what outlives it: the model, and the findings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.kernels.batch import OUTLINE_ROWS, evenly
from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.model.background import MEAN_SCORE
from daskivm.model.distribution import Forecast, Noise
from daskivm.model.extent import Extent
from daskivm.model.findings import Findings
from daskivm.model.pockets import Pocket
from daskivm.model.predictor import Model
from daskivm.stages.adaptive.corrections.calibration import IndexCalibration, calibrate_index, inlier_rms
from daskivm.stages.adaptive.findings.beyond_mean import follow_mean
from daskivm.stages.adaptive.findings.cautions import cautions
from daskivm.stages.adaptive.findings.combinations import find_combinations
from daskivm.stages.adaptive.findings.drivers import find_drivers
from daskivm.stages.adaptive.findings.held_out import fingerprint, on_held_out_rows
from daskivm.stages.adaptive.findings.horizons import find_horizons
from daskivm.stages.adaptive.findings.noise import fit_noise
from daskivm.stages.adaptive.findings.pockets import find_pockets
from daskivm.stages.adaptive.findings.predicted import Predicted
from daskivm.stages.adaptive.findings.stability import checked_index
from daskivm.stages.adaptive.findings.support import find_support
from daskivm.stages.adaptive.findings.tails import Strata, recalibrated
from daskivm.stages.adaptive.findings.verdict import judge, unseen_ratio
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState

_STAND_INS = 12  # each costs a prediction; so many quantiles hold nine tenths of a normal column's variance
FOLLOWS = 0.7  # the share of the log deviation's variance that the mean must explain


@one_blas_thread()
def conclude(state: FitState) -> tuple[Model, Findings]:
    sample, by_index = state.sample, calibrate_index(state)
    log_variance = state.corrected_spread.values if state.corrected_spread else by_index.log_variance
    widened = log_variance + 2 * np.log(sample.widening)
    forecast = Forecast.of(state.functions(), sample.z, state.mean_values, widened)
    scale, support = inlier_rms(state, log_variance), find_support(sample)
    noise = fit_noise(sample.batch.y, forecast, scale, support, sample.sampling, sample.selection_penalty(1))
    # With jumps the indices follow the variance itself, which one law for all rows cannot. And a spread that
    # is reported as constant must be predicted so.
    if state.jumps or not (state.spread.varies or state.corrected_spread):
        noise = replace(noise, gives_std=False)
    model = _model(state, by_index, log_variance, noise)
    predicted = Predicted.of(state, model, log_variance)
    coverages, baseline = on_held_out_rows(sample, noise, forecast, support, predicted.std(sample), scale)
    if state.loudest is not None and not state.is_exact:
        pockets, strata = find_pockets(Strata.of(state, by_index.link, log_variance), model)
        if pockets:
            model = _model(state, by_index, log_variance, noise, pockets)
        model = recalibrated(model, state, strata, scale)
    drivers, ranges = find_drivers(state, model, predicted)
    only_error = sample.draw.background is not None and not len(drivers.columns)  # of the mean, at most
    following = None if only_error else follow_mean(state, predicted)
    judgement = judge(state, log_variance, predicted, drivers)
    mean_index = checked_index(state, MEAN, state.mean.fit.values)
    variance_index = checked_index(state, SPREAD, by_index.log_variance)
    # An index that only describes a corrected mean gets its wider errors, and needs no caution.
    moving = {SPREAD: variance_index.moving} | ({MEAN: mean_index.moving} if state.index_is_mean else {})
    combinations = find_combinations(state, variance_index.reported, predicted.log_variance, ranges)
    clipped_share = np.mean(sample.scaling.clips(sample.batch.x, state.functions().index_places))
    as_if_new = replace(predicted, residual=predicted.residual / scale)
    squares = (as_if_new.residual * sample.widening) ** 2
    variance = max(float(sample.mean(squares)), TINY_DEVIATION**2)
    return model, Findings(
        verdict=judgement.verdict,
        pvalue=state.pvalue,
        cautions=cautions(state, judgement, moving, model.pockets),
        drivers=drivers,
        index_share=state.corrected_spread.index_share if state.corrected_spread else 1.0,
        follows_mean=following is not None and following.share > FOLLOWS,
        mean_index=mean_index.reported,
        variance_index=variance_index.reported,
        n_clipped=round(clipped_share * sample.n_rows) if state.n_clipped is None else state.n_clipped,
        std_range=predicted.std_range(sample),
        constant_std=sample.y_scale * float(np.sqrt(variance)),
        by_group=bool(sample.clustering.edges),
        by_run=sample.clustering.serial_rows is not None,
        target=sample.draw.table.target,
        r_squared=1 - variance / float(sample.mean((sample.y - sample.mean(sample.y)) ** 2)),
        gain=float(np.log(variance) + 1 - as_if_new.deviance(sample)) / 2,
        combinations=[] if only_error else combinations,
        following=following,
        unseen_ratio=None if len(drivers.columns) or state.is_exact else unseen_ratio(state),
        exact=state.is_exact,
        small_effects=_share_of_small_effects(state),
        only_shape=judgement.only_shape,
        coverages=() if state.is_exact else coverages,
        fingerprint=fingerprint(sample, model.columns),
        baseline=baseline,
    )


def _share_of_small_effects(state: FitState) -> float | None:
    """The squared correlation of the fitted mean with the background's score, if the mean uses that."""
    sample, functions = state.sample, state.functions()
    column = sample.draw.table.n_columns + MEAN_SCORE
    if column not in functions.columns_at(functions.mean.columns):
        return None
    score = sample.inputs[:, np.searchsorted(sample.draw.columns, column)]
    return float(np.corrcoef(sample.resampled(score), sample.resampled(state.mean_values))[0, 1] ** 2)


def _model(
    state: FitState,
    by_index: IndexCalibration,
    log_variance: np.ndarray,
    noise: Noise,
    pockets: Sequence[Pocket] = (),
) -> Model:
    """The model, over only the columns that it reads."""
    functions, sample = state.functions(), state.sample
    in_pockets = np.searchsorted(functions.scaling.columns, [pocket.feature for pocket in pockets])
    read = np.unique([*functions.places_read, *noise.columns, *in_pockets]).astype(int)
    directions = np.hstack([index.function.directions_over(read) for index in (state.mean, state.spread)])
    functions, x = functions.over(read).for_new_rows(), sample.batch.x[:, read]
    model = Model(
        functions=functions,
        calibration=replace(by_index.link, loudest=float(log_variance.max())),
        noise=noise.over(read),
        support=find_support(sample),
        extent=Extent.of(x, functions.scaling, directions),
        pockets=pockets,
        stand_ins=stand_ins(state, read),
        background=sample.draw.background and sample.draw.background.for_new_rows(),
    )
    return replace(model, horizons=list(find_horizons(model, x)))


def stand_ins(state: FitState, places: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of each feature. Levels go by their effect, on each role that reads them."""
    sample, functions = state.sample, state.functions()
    rows = sample.resampled(np.arange(len(sample)))
    x = sample.batch.x[np.ix_(rows[evenly(len(rows), OUTLINE_ROWS)], places)]
    found = _quantiles(np.sort(x, axis=0), _STAND_INS)
    readers = (
        (functions.mean_levels, functions.mean.columns),
        (functions.spread_levels, functions.spread_places),
    )
    for k in np.flatnonzero(np.isin(places, list(sample.factors))):
        codes, feature = x[:, k].astype(int), sample.scaling.columns[places[k]]
        roles = [levels for levels, read in readers if places[k] in read] or [functions.mean_levels]
        effects = [own.effects[codes] for levels in roles for own in levels if own.feature == feature]
        found[:, k] = np.hstack([_quantiles(codes[np.argsort(e)], _STAND_INS // len(roles)) for e in effects])
    return found


def _quantiles(ordered: np.ndarray, count: int) -> np.ndarray:
    return ordered[((np.arange(count) + 1 / 2) / count * len(ordered)).astype(int)]
