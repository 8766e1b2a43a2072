"""Gives each category its column of z: the held-out effects of its levels in the sample's mixed model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.model.levels import LevelEffects
from daskivm.solvers.level_effects import held_out_where_few
from daskivm.solvers.level_tests import LevelTest, level_test, stretches
from daskivm.stages.adaptive.indices.mixed_model import MixedModel, Places
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Role
from daskivm.stages.adaptive.indices.stein import Stein
from daskivm.stages.adaptive.sample.rows import Sample


def mixed_model(state: FitState, role: Role, interactions: Sequence[Places] = ()) -> MixedModel:
    """The mixed model of y, or of the log-variance of the present residuals."""
    plain = state.plain.sample
    loss = state.mean_loss if role is MEAN else state.first_spread_loss.unfloored()
    terms = [*((place,) for place in plain.factors), *interactions]
    start = state.mean.fit.values if role is MEAN and state.mean.varies else None
    return MixedModel(plain, loss, terms, start)


def with_levels(state: FitState, role: Role, model: MixedModel | None = None) -> FitState:
    """The role's sample gets the effects from all rows if they are known, or else the mixed model's.

    A category may enter an index only if it passes a test as a whole, at the level of a single column.
    One that is nested in the clusters cannot be tested by them. A cluster's own mean serves its later rows
    even if it is chance, so that goes by row; its spread must at least last from one stretch to the next.
    """
    plain, seed = state.plain.sample, state.settings.seed
    if not plain.factors:
        return state
    if known := state.effects.get(role):
        return with_effects_of(state, role, known.levels, known.barred)
    model = model or mixed_model(state, role)
    fold = folds(plain.batch.position, FOLDS, seed, Purpose.CROSS_FIT)
    score, weight, _ = model.fit.derivatives
    cross_fitted, levels, barred = model.cross_fitted(fold), [], []
    for place in plain.factors:
        tables = cross_fitted.get((place,), np.tile(model.effects((place,)), (FOLDS + 1, 1)))
        effects, code = tables[-1], plain.level_codes(place)
        cluster = None
        if place in plain.nested:
            cluster = plain.place_in_file if role is MEAN else stretches(code, plain.place_in_file)
        noise = model.deleted_scores(place) if role is MEAN else None  # effects on a log seldom dwarf others
        test = category_test(plain, code, score + weight * effects[code], cluster, noise)
        if place not in plain.indicators and not passes_as_a_column(plain, test.pvalue):
            barred.append(place)
        by_fold = held_out_where_few(effects, tables[:-1], np.bincount(code, minlength=len(effects)))
        errors, inflation = model.errors(place, test.design_effect)
        feature, scale = int(plain.scaling.columns[place]), deviation(plain, by_fold[fold, code])
        levels.append(LevelEffects(feature, effects, errors, scale, by_fold, seed, inflation=inflation))
    return with_effects_of(state, role, levels, barred)


def with_effects_of(
    state: FitState,
    role: Role,
    levels: Sequence[LevelEffects],
    barred: list[int],
    first_covariance: np.ndarray | None = None,
) -> FitState:
    sample = replace(state.plain.sample.with_levels(levels, barred), first_covariance=first_covariance)
    return state.with_index(role, replace(state[role], stein=Stein(sample, None, state.settings.seed)))


def passes_as_a_column(sample: Sample, pvalue: float) -> bool:
    return bool(pvalue <= chdtrc(1, sample.selection_penalty(1)))


def deviation(sample: Sample, values: np.ndarray) -> float:
    """A scale for effects: their deviation, or 1 if all the sample's rows have the same."""
    found = float(np.sqrt(sample.mean((values - sample.mean(values)) ** 2)))
    return found if found > TINY_DEVIATION else 1.0


def least_pvalue(sample: Sample, w: np.ndarray) -> float:
    """The least p-value of "w has one mean at every level", over categories of three levels or more."""
    places, score = set(sample.factors) - set(sample.indicators), sample.sampling.weigh(w)
    return min(
        (category_test(sample, sample.level_codes(place), score).pvalue for place in places), default=1.0
    )


def category_test(
    sample: Sample,
    code: np.ndarray,
    score: np.ndarray,
    cluster: np.ndarray | None = None,
    noise: np.ndarray | None = None,
) -> LevelTest:
    """The `level_test` by this `cluster`, or else the sample's. Of two ways, the warier one counts."""
    sampling, ways = sample.sampling, [cluster]
    if cluster is None and sampling.dependent and sampling.cluster is not None:
        ways = list(sampling.cluster)
    centred = score - sampling.weigh(np.full(len(score), score.mean()))
    return max(level_test(code, centred, way, noise) for way in ways)
