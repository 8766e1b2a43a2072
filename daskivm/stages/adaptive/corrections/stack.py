"""One cross-validated stack, for the mean or the log-variance: the index, smooth terms and trees."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from daskivm.kernels.clusters import INDEPENDENT
from daskivm.kernels.losses import HuberLoss, Loss
from daskivm.kernels.robust import TINY_VARIANCE, winsorized
from daskivm.links.bases import TREND_MARGIN
from daskivm.links.stack import Stack
from daskivm.links.terms import BASE
from daskivm.links.trees import CrossFittedTrees, tree_features
from daskivm.solvers.boosting import Boosting, boost
from daskivm.solvers.selection import first_seen, ranked
from daskivm.stages.adaptive.corrections.check import Lead, by_weight, suspects
from daskivm.stages.adaptive.corrections.smooth import SmoothTerms
from daskivm.stages.adaptive.indices.link import ROUNDS_TO_CONVERGE, step_length
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Role

_FEW_COLUMNS = 16  # up to this many, each gets bends and trees; of more, each needs a reason
# The share of the smooth terms that trees start from. From all, they inherit the terms' faults; from none,
# they must build a slope out of steps.
_HEAD_START = 0.5


class Members(NamedTuple):
    rounds: int  # in which the smooth terms take in interactions
    trees: Boosting | None


class Stacked(NamedTuple):
    stack: Stack
    values: np.ndarray  # held out
    by_fold: np.ndarray  # (folds, n), the smooth terms' part, as fitted without each fold
    z_value: float  # of the held-out gain over the index

    @property
    def gains(self) -> bool:
        """By the rule of one standard error, the simpler fit wins a near tie. Trees face the same rule."""
        return self.z_value > 1


class _Blend(NamedTuple):
    constant: float
    shares: np.ndarray
    values: np.ndarray


def fit_stack(
    state: FitState, role: Role, loss: Loss, base: np.ndarray, leads: list[Lead], members: Members
) -> Stacked:
    """`base`, shape (n, m), holds the mean's indices; or the mean, then the indices' log-variance."""
    stein, fold, own = state[role].stein, state.fold, 0 if role is MEAN else 1
    sample, index = stein.sample, base[:, own]
    in_leads = np.array([j for lead in leads for j in lead.columns if j in sample.varying], dtype=int)
    pointed_to = first_seen(np.append(in_leads, by_weight(state[role].function)))
    # Screening chose the other columns by these very rows, and no held-out row can expose that.
    others = pointed_to if sample.draw.screened else _by_score(sample.z, sample.eligible, loss, index)
    columns = first_seen(np.append(pointed_to, others))
    few = len(sample.varying) <= _FEW_COLUMNS
    wanted: list[tuple[int, ...]] = [(j,) for j in (columns if few else pointed_to[:_FEW_COLUMNS]).tolist()]
    wanted += [lead.columns for lead in leads if members.rounds]
    # Each fold takes one undamped step, which a huge square in a sparse corner would throw far off.
    bounded = loss if isinstance(loss, HuberLoss) else loss.bounded()
    terms = SmoothTerms(stein, bounded, base, fold, INDEPENDENT if state.interleaved else sample.sampling)
    values = terms.choose(index, columns, wanted, suspects(state, role), members.rounds)
    smooth = terms.cross_fit(
        values, None if sample.draw.complete else [BASE, *state[role].function.columns.tolist()]
    )
    bounds = value_bounds(smooth.by_fold.mean(axis=0))
    by_fold = np.clip(smooth.by_fold, *bounds)
    stack = Stack(np.eye(base.shape[1])[own], smooth.terms, smooth.coefficients, bounds)
    held_out = [index, by_fold[fold, np.arange(len(fold))]]
    if members.trees:
        read = _by_score(
            sample.z, sample.varying if few else np.union1d(pointed_to, stack.term_columns), loss, index
        )
        # Trees do not see the index: they would lean on it, and repeat its faults.
        features, targets = (
            tree_features(sample.z, read, base[:, :own]),
            _targets(loss, held_out[1], _HEAD_START * by_fold),
        )
        if forests := boost(features, targets, loss.information, fold, members.trees, state.settings.seed):
            trees = CrossFittedTrees(read, forests, state.settings.seed)
            stack = replace(stack, trees=trees)
            held_out.append(_HEAD_START * held_out[1] + trees.held_out(sample.z, base, state.fold_units))

    # The index is not held out, so each member gives back its part of that, by generalised cross-validation.
    # A degree of freedom counts twice, since its column was chosen.
    leverage = min(2 * state[role].fit.degrees / len(sample), 1 / 2)
    fair = np.array(
        [
            one - share * leverage * _residual(loss, one)
            for one, share in zip(held_out, (1, 1, _HEAD_START), strict=False)
        ]
    )
    alone, without_trees, whole = (_blend(loss, fair[:count]) for count in (1, 2, 3))
    constant, shares, _ = chosen = whole if _z_value(loss, whole, without_trees) > 1 else without_trees
    of_trees = shares[2:].sum()
    of_terms = shares[1] + _HEAD_START * of_trees
    return Stacked(
        stack=stack.weighted(constant, shares[0], of_terms, of_trees),
        values=constant + shares @ held_out[: len(shares)],
        by_fold=of_terms * by_fold,
        z_value=_z_value(loss, chosen, alone),
    )


def value_bounds(values: np.ndarray) -> np.ndarray:
    margin = TREND_MARGIN * np.ptp(values)
    return np.array([values.min() - margin, values.max() + margin])


def _residual(loss: Loss, values: np.ndarray) -> np.ndarray:
    """The working residual: the change of each value that its row alone calls for."""
    return loss.derivatives(values).score / loss.information


def _by_score(z: np.ndarray, columns: np.ndarray, loss: Loss, values: np.ndarray) -> np.ndarray:
    """The columns by their pull on the loss, so that their order in the table decides nothing."""
    columns = columns.astype(int)
    return columns[ranked(np.abs(loss.derivatives(values).score @ z)[columns])]


def _targets(loss: Loss, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """What each fold's trees must add to its start, up to a constant; shape (folds, n).

    For the mean that is from Huber's pseudo-observations about `values`. For the spread it is a factor.
    """
    if isinstance(loss, HuberLoss):
        left = values + _residual(loss, values) - starts
        return left - np.average(left.mean(axis=0), weights=loss.information)
    ratios = loss.squares * np.exp(-starts)
    return ratios / np.average(ratios.mean(axis=0), weights=loss.information)


def _blend(loss: Loss, members: np.ndarray) -> _Blend:
    """The constant, and the non-negative shares of the members' values (k, n), that minimise the loss."""
    weight = loss.information
    centres = np.average(members, axis=1, weights=weight)
    centred, blend = members.T - centres, _Blend(0.0, np.eye(len(members))[0], members[0])
    for _ in range(ROUNDS_TO_CONVERGE):
        response = blend.values + _residual(loss, blend.values)
        centre = np.average(response, weights=weight)
        shares = nnls(centred * np.sqrt(weight)[:, None], (response - centre) * np.sqrt(weight))[0]
        aim = centre - centres @ shares, shares, centre + centred @ shares
        length = step_length(loss, blend.values, aim[-1] - blend.values)
        blend = _Blend(*(old + length * (new - old) for old, new in zip(blend, aim, strict=True)))
    return blend


def _z_value(loss: Loss, blend: _Blend, rival: _Blend) -> float:
    """A paired t statistic of the fall in the loss, which no few rows can decide."""
    gains = winsorized(loss.by_row(rival.values) - loss.by_row(blend.values))
    variance = gains.var() * loss.sampling.design_effect(gains) / len(gains)
    return float(gains.mean() / np.sqrt(variance + TINY_VARIANCE))
