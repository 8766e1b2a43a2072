"""What the corrections of the mean and of the spread share: the check, the trees, and what pays."""

import numpy as np

from daskivm.kernels.losses import Derivatives
from daskivm.kernels.robust import winsorized
from daskivm.links.index_function import IndexFunction
from daskivm.links.trees import CrossFittedTrees, Forest, tree_features
from daskivm.solvers.boosting import Boosting, boost
from daskivm.solvers.selection import ranked
from daskivm.stages.adaptive.corrections.check import Lead, find_leads, standardised_scores
from daskivm.stages.adaptive.indices.refinement import refined
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role

_CHECK_LEVEL = 0.002  # for each of five kinds of statistic; a false alarm costs only time
_PAYS = 2.0  # standard errors of the held-out gain
_SUSPECTS_A_KIND = 5  # room for a product of four, and one bystander
_ALL_COLUMNS = 16  # up to this many, the trees get every column; more would only add noise and time
_MOST_TREE_COLUMNS = 32  # and as many levels; it bounds the cost of a row


def pays(state: FitState, gains: np.ndarray, standard_errors: float = _PAYS) -> bool:
    """Whether the held-out loss falls: in all, and by a paired t test that no few rows can decide."""
    held = winsorized(gains)
    error = held.std() * np.sqrt(state.sample.sampling.design_effect(held) / len(held))
    return bool(gains.sum() > 0 and held.mean() > standard_errors * error)


def by_weight(function: IndexFunction) -> np.ndarray:
    """Its columns, the heaviest first."""
    return function.columns[ranked(np.linalg.norm(function.directions, axis=1))]


def suspects(state: FitState) -> np.ndarray:
    """Where an interaction may hide. One that the mean misses makes residuals large in its columns' tails."""
    stein, residual = state.stein, state.residual
    w = state.sample.sampling.weigh(state.transform(SPREAD, residual)(residual))
    curvature = np.einsum("ji,ji,i->j", stein.rough_t, stein.rough_t, w.astype(np.float32))
    in_tails = ranked(curvature / (np.diagonal(stein.covariance) + 1 / len(w)))
    kinds = in_tails, by_weight(state.mean.function), by_weight(state.spread.function)
    return np.array(list(dict.fromkeys(j for kind in kinds for j in kind[:_SUSPECTS_A_KIND])), dtype=int)


def _check(state: FitState, derivatives: Derivatives, role: Role) -> list[Lead]:
    """Where a fit with these derivatives misses something; nothing, at little cost, if it is right."""
    u = standardised_scores(state.sample, derivatives)
    columns = suspects(state) if role is MEAN else by_weight(state.spread.function)[:_SUSPECTS_A_KIND]
    return find_leads(state.stein, u, state.mean_values, columns, _CHECK_LEVEL)


def check_index(state: FitState, role: Role) -> list[Lead]:
    fit, loss = state[role].fit, state.loss(role)
    if not state.settings.refine:  # a Stein estimate's own error is no fault of the model
        fit = refined(state.sample, loss, fit)[0]
    return _check(state, loss.derivatives(fit.values), role)


def check_mean(state: FitState) -> list[Lead]:
    """Of whichever function gives the residuals."""
    if state.index_is_mean:
        return check_index(state, MEAN)
    return _check(state, state.correction_loss.derivatives(state.mean_values), MEAN)


def tree_columns(state: FitState, leads: list[Lead], in_use: list[int]) -> np.ndarray:
    """Of many columns, each needs a reason: held-out rows cannot expose one that was picked by chance."""
    sample = state.sample
    pointed_to = [j for lead in leads for j in lead.columns]
    others = sample.varying.tolist() if sample.table.n_columns <= _ALL_COLUMNS else []
    columns = np.array([j for j in dict.fromkeys([*pointed_to, *in_use, *others]) if j >= 0], dtype=int)
    alone = sample.alone[columns]
    return np.union1d(columns[alone][:_MOST_TREE_COLUMNS], columns[~alone][:_MOST_TREE_COLUMNS])


def grow(
    state: FitState,
    columns: np.ndarray,
    fitted: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    how: Boosting,
) -> tuple[list[Forest], np.ndarray]:
    """The forests, and their held-out values."""
    sample, seed = state.sample, state.settings.seed
    forests = boost(tree_features(sample.z, columns, fitted), target, weight, state.fold, how, seed)
    return forests, CrossFittedTrees(columns, forests, seed).held_out(sample.z, fitted, sample.units)
