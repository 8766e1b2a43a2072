"""The findings of all the rows so far, from the old findings and the updated model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daskivm.engine.sample import capacity
from daskivm.model.distribution import Noise
from daskivm.model.findings import Findings, ReportedIndex
from daskivm.model.memory import Memory
from daskivm.model.predictor import Model
from daskivm.stages.adaptive.findings.beyond_mean import follow_mean
from daskivm.stages.adaptive.findings.combinations import find_combinations
from daskivm.stages.adaptive.findings.conclusion import FOLLOWS
from daskivm.stages.adaptive.findings.drivers import find_drivers
from daskivm.stages.adaptive.findings.predicted import Predicted
from daskivm.stages.adaptive.findings.uncertainty import report_index, rise_of
from daskivm.stages.adaptive.findings.verdict import judge, unseen_ratio
from daskivm.stages.adaptive.indices.dependence import LEVEL
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.updating.arrival import Arrival
from daskivm.stages.adaptive.updating.retesting import FEWEST_TO_START

_ENOUGH_TO_DESCRIBE = 500  # rows; a column's outer deciles are then good to a twentieth of their distance
# Times the first fit's rows. Knots and scales age slowly, but smooth terms gain from every row.
_OUTGROWN, _CORRECTIONS_OUTGROWN = 100, 20
# The fixed parts' share, times that of the rows which they lack. On real tables, a refit then gains a tenth.
_FIXED_OUTGROWN = 0.12
_OF_SPREAD = 0.25  # the share of a spread that atoms or a correction set; twice the rows mostly show more


def updated_findings(
    arrival: Arrival,
    state: FitState,
    model: Model,
    log_variance: np.ndarray,
    old: Findings,
    memory: Memory,
    is_typical: bool,
) -> Findings:
    """The findings under the updated `memory`. Only a large batch that `is_typical` redraws the drivers."""
    sample, share, predicted = state.sample, arrival.share, Predicted.of(state, model, log_variance)
    squares = (predicted.residual * sample.widening) ** 2
    old_variance = (old.constant_std / sample.y_scale) ** 2
    variance = (1 - share) * old_variance + share * float(sample.mean(squares))
    deviance = (1 - share) * (np.log(old_variance) + 1 - 2 * (old.gain or 0))
    deviance += share * predicted.deviance(sample)
    known = old.fingerprint
    new = replace(
        old,
        pvalue=state.pvalue,
        mean_index=_reported(state, MEAN, old.mean_index),
        variance_index=_reported(state, SPREAD, old.variance_index),
        n_clipped=old.n_clipped + (state.n_clipped or 0),
        constant_std=sample.y_scale * float(np.sqrt(variance)),
        r_squared=float(1 - variance / (memory.y_moments[1] - memory.y_moments[0] ** 2)),
        gain=float(np.log(variance) + 1 - deviance) / 2,
        unseen_ratio=old.unseen_ratio and old.unseen_ratio ** np.sqrt(1 - share).item(),
        coverages=(),
        holdout=None,
        fingerprint=known and known.joined(arrival.hashes(known)),
    )
    turned = state.spread.varies != bool(old.combinations)
    # A correction stays as it was fitted, so far fewer rows than fitted it would only describe it worse.
    is_large = 2 * len(sample) >= memory.origin.sampled
    is_enough = is_large or (len(sample) >= _ENOUGH_TO_DESCRIBE and not state.corrected_spread)
    if turned or (is_typical and is_enough):
        new = _described(arrival, state, model, predicted, new, afresh=turned or is_large)
    # The verdict stands unless the index has come or gone. No batch overrules a doubt about the mean.
    verdict, is_sure_of_mean = old.verdict, state.index_is_mean and not state.mean_in_doubt
    if old.exact or bool(state.spread.varies or state.corrected_spread) != (state.pvalue < LEVEL):
        verdict = "unclear"
    elif turned or (verdict == "unclear" and is_sure_of_mean and len(sample) >= FEWEST_TO_START):
        assert new.drivers is not None
        verdict = judge(state, log_variance, predicted, new.drivers).verdict
    new = replace(new, verdict=verdict, only_shape=old.only_shape and verdict == "unclear")
    return replace(new, cautions=[*memory.origin.cautions, *_cautions(state, model, new, memory)])


def _reported(state: FitState, role: Role, old: ReportedIndex) -> ReportedIndex:
    """The indices as reported, with their old signs. One that was asked for but is idle keeps its place."""
    sample, index = state.sample_for(role), state[role]
    if index.sums is None or (not index.varies and old.errors.max(initial=1) == 1):
        return old
    features, weights = old.by_feature
    places = np.searchsorted(sample.scaling.columns, features)
    directions = weights * sample.scaling.scale[places, None]
    guess = replace(index.function, columns=places, directions=directions) if len(places) else None
    in_use = directions[:, old.errors.max(axis=0, initial=0) < 1].sum(axis=1)
    rise = sample.covariance[:, places] @ in_use if in_use.any() else rise_of(sample, index.fit.values)
    return report_index(state.with_index(role, replace(index, guess=guess)), role, rise)


def _described(
    arrival: Arrival, state: FitState, model: Model, predicted: Predicted, old: Findings, *, afresh: bool
) -> Findings:
    """The drivers at the new rows. Those beyond the mean rest on one batch, so a small one leaves them."""
    sample = state.sample
    behind = arrival.memory.origin.sampled if state.corrected_spread else min(sample.n_rows, capacity(1))
    drivers, ranges = find_drivers(state, model, predicted, min(len(sample) / behind, 1))
    following = follow_mean(state, predicted) if afresh else old.following
    return replace(
        old,
        drivers=drivers,
        combinations=find_combinations(state, old.variance_index, predicted.log_variance, ranges),
        following=following,
        follows_mean=following is not None and following.share > FOLLOWS,
        std_range=predicted.std_range(sample),
        unseen_ratio=None if len(drivers.columns) or old.exact else old.unseen_ratio or unseen_ratio(state),
    )


def _cautions(state: FitState, model: Model, findings: Findings, memory: Memory) -> Iterator[str]:
    origin, rows, corrected = memory.origin, memory.rows, state.flexible_mean or state.corrected_spread
    has_point_mass = isinstance(noise := model.noise, Noise) and len(noise.atoms) and not len(noise.steps)
    fixed_share = min(origin.tree_share + _OF_SPREAD * (1 if has_point_mass else 1 - findings.index_share), 1)
    is_outgrown = rows > (_CORRECTIONS_OUTGROWN if corrected else _OUTGROWN) * origin.rows
    stepless_rows = rows - origin.rows - (memory.mean.sums.fisher.rows - origin.sampled)
    is_stale = fixed_share * (1 - origin.rows / rows) > _FIXED_OUTGROWN
    if model.background or is_outgrown or is_stale or stepless_rows > rows / 3:
        parts = "corrections, knots and scales" if corrected else "knots and scales"
        parts = "weights of the many small effects" if model.background else parts
        yield (
            f"An update keeps the {parts} fixed, and the first fit had only {origin.rows:,} of these "
            f"{rows:,} rows. Fit again on all of them for a better model."
        )
    if findings.pvalue < LEVEL and not (state.spread.varies or state.corrected_spread):
        yield (
            "The rows so far show that the spread varies, but an update starts an index only from a batch of "
            f"{FEWEST_TO_START} rows or more. Pass a larger batch, or fit again."
        )
