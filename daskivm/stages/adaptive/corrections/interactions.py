"""Finds the slopes that differ by level, and the pairs of categories that act together, and fits them."""

from itertools import combinations

import numpy as np

from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.links.interactions import Interaction, Interactions
from daskivm.solvers.level_tests import level_test
from daskivm.stages.adaptive.corrections.check import STRICT_LEVEL, standardised_scores, suspects
from daskivm.stages.adaptive.indices.mixed_model import MixedModel, Places, level_centres
from daskivm.stages.adaptive.indices.state import MEAN, FitState

_ROWS_A_CELL = 3  # on average; with fewer, a held-out row seldom has another in its cell
_MOST_TERMS = 4  # each large one slows every product of the solver


def find_interactions(state: FitState) -> list[Places]:
    """The terms that pass an analysis of variance of the mean's scores: by cell, or of slopes by level.

    Two indicators, or one and a number, are left to the smooth terms. A slope in time would not last.
    """
    sample, plain = state.sample, state.plain.sample
    sizes = {place: len(factor.seen) for place, factor in sample.factors.items()}
    if not (categories := [j for j in sizes if 2 < sizes[j] <= len(sample) / _ROWS_A_CELL]):
        return []
    u = sample.sampling.weigh(
        standardised_scores(sample, state.correction_loss.derivatives(state.mean_values))
    )
    times = [*plain.clocks, *np.searchsorted(sample.scaling.columns, sample.draw.schema.trends)]
    if sample.nested:  # folds by row cannot tell a slope along a cluster's rows from their dependence
        times += [j for j in plain.varying if plain.is_sorted(plain.z[:, j])]
    numbers = [j for j in suspects(state, MEAN).tolist() if j in plain.varying and j not in times]
    codes, pvalues = {place: sample.level_codes(place) for place in sizes}, dict[Places, float]()
    for number in numbers:
        scores = u * sample.z[:, number]
        pvalues |= {(j, number): level_test(codes[j], scores - scores.mean()).pvalue for j in categories}
    for j, k in combinations(sizes, 2):
        if (j in categories or k in categories) and sizes[j] * sizes[k] <= len(sample) / _ROWS_A_CELL:
            pvalues[j, k] = level_test(codes[j] * (sizes[k] + 1) + codes[k], u).pvalue
    best = sorted(pvalues, key=pvalues.__getitem__)[:_MOST_TERMS]
    return [places for places in best if pvalues[places] < STRICT_LEVEL / len(pvalues)]


def fitted_interactions(state: FitState, model: MixedModel, terms: list[Places]) -> Interactions:
    """Those `terms` of the mixed model, as fitted without each fold and with all the rows.

    Where a category's levels lie within clusters, as a store's do among groups by store, a fold by cluster
    would leave a level no rows to learn from. Then the folds go by row.
    """
    sample, seed, found = state.sample, state.settings.seed, []
    by_row = any(place in sample.nested for term in terms for place in term)
    fold = folds(sample.batch.position, FOLDS, seed, Purpose.CROSS_FIT) if by_row else state.fold
    cross_fitted = model.cross_fitted(fold)
    for first, second in terms:
        tables = cross_fitted[first, second]
        if second in sample.factors:
            found.append(Interaction([first, second], [], tables[:-1], tables[-1]))
        else:
            intercepts = -tables * level_centres(sample, first, second)
            found.append(Interaction([first], [second], tables[:-1], tables[-1]))
            found.append(Interaction([first], [], intercepts[:-1], intercepts[-1]))
    return Interactions(found, seed, by_row)
