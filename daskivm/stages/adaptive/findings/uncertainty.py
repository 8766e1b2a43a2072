"""A finished fit's indices in the data's units, with standard errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from daskivm.links.index_function import IndexFunction
from daskivm.model.findings import Projection, ReportedIndex
from daskivm.stages.adaptive.findings.views import View, by_column, by_term
from daskivm.stages.adaptive.indices.sandwich import covariance
from daskivm.stages.adaptive.indices.state import SPREAD, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

_UNDETERMINED = 1.0  # no entry of a unit vector can be less certain than this
# In standard errors of the sample. Trees cut at a few hundred places in a column, so their error at an edge
# stops falling with the rows. In simulations it biased a coefficient by up to twice as many.
_TREES_BIAS = 4.0


class _Estimate(NamedTuple):
    """v directions over k features that the fit uses, and any spare ones that were asked for."""

    directions: np.ndarray  # (k, v), oriented
    moves: np.ndarray  # (k, v, r): their sampling error is the sum of these, times standard normals
    alone: float  # the least error
    spare: np.ndarray | None  # (k, asked)


def rise_of(sample: Sample, values: np.ndarray) -> np.ndarray:
    """The covariance of each column with fitted values, up to a factor."""
    return sample.sampling.weigh(values - sample.mean(values)) @ sample.z


def report_index(state: FitState, role: Role, rise: np.ndarray) -> ReportedIndex:
    """The indices that the fit uses, turned to point along `rise`; then any more that were asked for."""
    sample, index = state.sample_for(role), state[role]
    function, v = index.function, index.function.n_indices
    if role is SPREAD and not v and state.settings.n_indices is None:
        return ReportedIndex.none()
    asked = index.guess if index.guess and index.guess.n_indices > v else function
    places = np.union1d(function.columns, asked.columns)
    estimate = _estimate(state, role, rise, places, None if asked is function else asked)
    leading = np.hstack([estimate.directions, asked.directions_over(places)])
    terms, weights = _reported(by_term(sample, places), estimate)
    projection = Projection(sample.scaling.columns[places], weights / sample.scaling.scale[places, None])
    return replace(
        terms, by_column=_reported(by_column(sample, places, leading), estimate)[0], projection=projection
    )


def _estimate(
    state: FitState, role: Role, rise: np.ndarray, places: np.ndarray, spare: IndexFunction | None
) -> _Estimate:
    sample, function = state.sample_for(role), state[role].function
    (k, v), alone = function.directions.shape, 0.0
    directions, moves = np.zeros((len(places), v)), np.zeros((len(places), v, k * v))
    if v:
        turn = _anchored(function.directions)
        trend = rise[function.columns] @ function.directions @ turn
        turn *= np.where(trend < 0, -1, 1)
        variances, axes = np.linalg.eigh(_with_trees_error(state, role, covariance(state, role)))
        root = (axes * np.sqrt(np.maximum(variances, 0))).reshape(k, v, -1)
        used = np.isin(places, function.columns)
        directions[used], moves[used] = function.directions @ turn, turn.T @ root
    if k == v > 0:
        # Two errors must cover the 1 - cos of a column that fell just short of being selected.
        alone = sample.selection_penalty(1) / (4 * max(np.linalg.eigvalsh(information(state, role))[0], 1))
    return _Estimate(directions, moves, alone, spare.directions_over(places) if spare else None)


def _with_trees_error(state: FitState, role: Role, sampling: np.ndarray) -> np.ndarray:
    """The covariance of the directions, with the bias that trees in the mean give to their columns."""
    mean, function, sample = state.corrected_mean, state[role].function, state.sample
    if role is not SPREAD or mean is None or mean.stack.trees is None:
        return sampling
    shared = np.repeat(np.isin(function.columns, mean.columns), function.n_indices)
    beyond_sample = np.diagonal(sampling) * (sample.n_rows / len(sample) - 1)
    bias = _TREES_BIAS * min(state.tree_share, 1)  # trees that add little can err by little
    return sampling + np.diag(np.where(shared, bias**2 * beyond_sample, 0))


def _reported(view: View, estimate: _Estimate) -> tuple[ReportedIndex, np.ndarray]:
    """The index in X's units and standardised; and the weights on z, shape (k, v), that give the former."""
    plain, weights = _orthonormal(view, view.in_units, estimate)
    return ReportedIndex(view.rows, *plain, *_orthonormal(view, view.standardised, estimate)[0]), weights


def _orthonormal(
    view: View, units: np.ndarray, estimate: _Estimate
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Q, the polar factor of A B with unit columns, with its standard errors; and W, such that Q = A W.

    A is the view's loading in these `units`, and Q = A B M for some (v, v) matrix M. By the delta method, a
    change dB moves the span by (I - Q Q') A dB M; a turn within the span is no error. The levels' own errors
    add to that. With as many indices as columns the span cannot move, so its errors are of the second order.
    """
    loading, (directions, moves, alone, spare) = units[:, None] * view.loading, estimate
    mixing = _polar_mixing(loading @ directions)
    weights = directions @ mixing
    basis = loading @ weights
    shifts = np.tensordot(loading, mixing.T @ moves, 1)
    shifts -= np.tensordot(basis, np.tensordot(basis.T, shifts, 1), 1)
    own = (units[:, None] * view.errors @ weights) ** 2
    # The diagonal of (I - Q Q') diag(own) (I - Q Q'), for each index, with no matrix of terms by terms.
    inner = np.einsum("ta,tj,tb->abj", basis, own, basis)
    leverage = np.sum(basis**2, axis=1, keepdims=True)
    of_levels = own * (1 - 2 * leverage) + np.einsum("ta,abj,tb->tj", basis, inner, basis)
    variances = np.maximum(np.sum(shifts**2, axis=2) + of_levels, alone**2)
    errors = np.sqrt(variances) * (leverage > 0)
    if spare is not None:  # the part of the span that was asked for which is orthogonal to the fitted one
        spare = spare @ np.linalg.svd(basis.T @ loading @ spare)[2][basis.shape[1] :].T
        spare = spare @ _anchored(loading @ spare)
        spare = spare @ _polar_mixing(loading @ spare)
        weights = np.hstack([weights, spare])
        errors = np.hstack([errors, _UNDETERMINED * (loading @ spare != 0)])
    return (loading @ weights, np.minimum(errors, _UNDETERMINED)), weights


def _polar_mixing(directions: np.ndarray) -> np.ndarray:
    """M, such that directions @ M is the orthonormal basis nearest to the directions at unit length."""
    lengths = np.linalg.norm(directions, axis=0)
    _, singular, right = np.linalg.svd(directions / lengths, full_matrices=False)
    return (right.T / singular) @ right / lengths[:, None]


def information(state: FitState, role: Role) -> np.ndarray:
    """The chi-squared that all rows set against adding unit noise to the indices, shape (v, v)."""
    point, sample = state.linearised(role), state.sample
    _, weight, dispersion = point.derivatives
    return point.slope.T * weight @ point.slope / dispersion * sample.n_rows / len(sample)


def _anchored(directions: np.ndarray) -> np.ndarray:
    """The rotation of the span that gives each index a column of its own, to keep groups apart."""
    anchors = np.sort(linalg.qr(directions.T, pivoting=True, mode="r")[1][: directions.shape[1]])
    return np.linalg.inv(directions[anchors])
