"""One cross-validated stack, for the mean or the log-variance: the index, smooth terms and trees."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskivm.kernels.clusters import INDEPENDENT, paired_z_value
from daskivm.kernels.losses import HuberLoss, Loss
from daskivm.links.bases import TREND_MARGIN
from daskivm.links.stack import Stack
from daskivm.links.terms import BASE
from daskivm.links.trees import CrossFittedTrees
from daskivm.solvers.blocks import plain_regression
from daskivm.solvers.boosting import Boosting
from daskivm.solvers.selection import first_seen, ranked
from daskivm.stages.adaptive.corrections.check import Lead, by_weight, columns_of, suspects
from daskivm.stages.adaptive.corrections.smooth import SmoothTerms
from daskivm.stages.adaptive.corrections.trees import (
    HEAD_START,
    ProblemAt,
    StackProblem,
    Start,
    grow,
    working_residual,
)
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Role

FEW_COLUMNS = 16  # up to this many, each gets terms and trees; of more, some would fit by chance
# In log-likelihood a row. If five times the rows gained less, five times more are not worth their time.
# A size under half the sample's is too small to tell.
_LEAST_GAIN = 0.002


class Members(NamedTuple):
    rounds: int  # in which the smooth terms take in interactions
    trees: Boosting | None
    problem_at: ProblemAt | None = None  # the same problem at other rows


class Stacked(NamedTuple):
    stack: Stack
    values: np.ndarray  # held out
    by_fold: np.ndarray  # (folds, n), the smooth terms' part, as fitted without each fold
    z_value: float  # of the held-out gain over the index

    @property
    def gains(self) -> bool:
        """Whether it beats the index by one standard error. Trees face the same rule."""
        return self.z_value > 1


class _Blend(NamedTuple):
    constant: float
    shares: np.ndarray
    values: np.ndarray


class _Tried(NamedTuple):
    gain: float  # over the blend without trees
    blend: _Blend
    trees: CrossFittedTrees | None
    values: np.ndarray


def fit_stack(
    state: FitState, role: Role, loss: Loss, base: np.ndarray, leads: list[Lead], members: Members
) -> Stacked:
    """The stack on a `base` (n, m): the mean's indices; or the mean, then the indices' log-variance."""
    problem, fold = StackProblem(state.sample_for(role).rows, base, loss), state.fold
    start = _smooth_member(state, role, problem, leads, members.rounds)
    stack, held_out = start.stack, [base @ start.stack.shares, start.by_fold[fold, np.arange(len(fold))]]
    # The index is not held out, so each member gives back its part of that, by generalised cross-validation.
    # A degree of freedom counts twice, since its column was chosen.
    leverage = min(2 * state[role].fit.degrees / len(fold), 1 / 2)
    fair = [member - leverage * working_residual(loss, member) for member in held_out]
    chosen = _blend(loss, fair)
    tried = [_Tried(0.0, chosen, None, held_out[1])]
    sizes = grow(state, role, problem, start, members.trees, members.problem_at) if members.trees else ()
    for trees, rows in sizes:
        grown = trees.predict(problem.rows, base, state.fold_units) if trees else 0
        values = HEAD_START * held_out[1] + grown
        blend = _blend(loss, [*fair, values - HEAD_START * leverage * working_residual(loss, values)])
        tried.append(_Tried(_per_row(loss, blend, chosen), blend, trees, values))
        if 2 * rows >= len(fold) and tried[-1].gain < tried[-2].gain + _LEAST_GAIN:
            break
    tried.sort(key=lambda trial: -trial.gain)
    if (trees := tried[0].trees) and _z_value(loss, tried[0].blend, chosen) > 1:
        chosen, stack, held_out = tried[0].blend, replace(stack, trees=trees), [*held_out, tried[0].values]
    constant, shares, _ = chosen
    of_trees = shares[2:].sum()
    of_terms = shares[1] + HEAD_START * of_trees
    return Stacked(
        stack=stack.weighted(constant, shares[0], of_terms, of_trees),
        values=constant + shares @ held_out,
        by_fold=of_terms * start.by_fold,
        z_value=_z_value(loss, chosen, _blend(loss, fair[:1])),
    )


def _smooth_member(
    state: FitState, role: Role, problem: StackProblem, leads: list[Lead], rounds: int
) -> Start:
    (_, base, loss), stein, own = problem, state[role].stein, 0 if role is MEAN else 1
    sample, index = stein.sample, base[:, own]
    in_leads = np.array([j for j in columns_of(leads) if j in sample.varying], dtype=int)
    columns = first_seen(np.append(in_leads, by_weight(state[role].function)))
    favoured = columns.tolist() if role is MEAN else []  # among squares, a free spline would follow a few
    few = len(sample.varying) <= FEW_COLUMNS
    if few and not sample.draw.screened:  # screening chose its columns by these rows, and no fold shows that
        columns = first_seen(np.append(columns, _by_score(sample.z, sample.eligible, loss, index)))
    wanted: list[tuple[int, ...]] = [(j,) for j in columns[:FEW_COLUMNS].tolist()]
    wanted += [lead.columns for lead in leads if rounds]
    # Each fold takes one undamped step, which a huge square in a sparse corner would throw far off.
    bounded = loss if isinstance(loss, HuberLoss) else loss.bounded()
    clusters = INDEPENDENT if state.interleaved else sample.sampling
    terms = SmoothTerms(stein, bounded, base, clusters)
    fit = terms.choose(index, columns, wanted, suspects(state, role, leads), rounds, favoured)
    staying = None if sample.draw.complete else [BASE, *state[role].function.columns.tolist()]
    smooth = terms.cross_fit(fit, state.fold, staying)
    bounds = value_bounds(smooth.by_fold.mean(axis=0))
    stack = Stack(np.eye(base.shape[1])[own], smooth.terms, smooth.coefficients, bounds)
    for_trees = sample.varying if few else np.union1d(columns, stack.term_columns)
    return Start(stack, np.clip(smooth.by_fold, *bounds), _by_score(sample.z, for_trees, loss, index))


def _per_row(loss: Loss, blend: _Blend, rival: _Blend) -> float:
    """The gain in log-likelihood. Huber's loss is one only over its dispersion."""
    unit = loss.derivatives(rival.values).dispersion if isinstance(loss, HuberLoss) else 1.0
    return (loss.total(rival.values) - loss.total(blend.values)) / unit / len(blend.values)


def value_bounds(values: np.ndarray) -> np.ndarray:
    margin = TREND_MARGIN * np.ptp(values)
    return np.array([values.min() - margin, values.max() + margin])


def _by_score(z: np.ndarray, columns: np.ndarray, loss: Loss, values: np.ndarray) -> np.ndarray:
    """The columns by their pull on the loss, so that their order in the table decides nothing."""
    columns = columns.astype(int)
    return columns[ranked(np.abs(loss.derivatives(values).score @ z)[columns])]


def _blend(loss: Loss, values: list[np.ndarray]) -> _Blend:
    """The constant, and the non-negative shares of the members' values (k, n), that minimise the loss."""
    used = list(range(len(values)))
    while True:  # backward elimination, from a start at the first member in use
        columns = np.array([*(values[k] for k in used), np.ones(len(values[0]))])
        fit = plain_regression(loss, columns, np.eye(len(columns))[0])
        shares, constant = fit.coefficients[:-1], fit.coefficients[-1]
        if np.all(shares >= 0):
            return _Blend(constant, np.eye(len(values))[:, used] @ shares, fit.values)
        del used[shares.argmin()]


def _z_value(loss: Loss, blend: _Blend, rival: _Blend) -> float:
    return paired_z_value(loss.by_row(rival.values) - loss.by_row(blend.values), loss.sampling)
