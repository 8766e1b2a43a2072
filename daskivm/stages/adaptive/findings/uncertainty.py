"""A finished fit's indices in the data's units, with standard errors."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from daskivm.model.findings import ReportedIndex
from daskivm.solvers.fisher import FisherSums
from daskivm.solvers.scoring import QuadraticModel
from daskivm.stages.adaptive.indices.state import SPREAD, FitState, Role

_LEAST_BEND = 2.0  # degrees of freedom; with one, the errors beside an indicator were 5% too small
_UNDETERMINED = 1.0  # no entry of a unit vector can be less certain than this


def report_index(state: FitState, role: Role, values: np.ndarray) -> ReportedIndex:
    """The indices that the fit uses, then any more that were asked for. `values` rise along the former."""
    sample, index = state.sample, state[role]
    function, v = index.function, index.function.n_indices
    if role is SPREAD and not v and state.settings.n_indices is None:
        return ReportedIndex.none()
    asked = index.guess if index.guess and index.guess.n_indices > v else function
    columns = np.union1d(function.columns, asked.columns)
    used, scale = np.isin(columns, function.columns), sample.scaling.scale[columns]
    estimate = _estimate(state, role, values) if v else None
    reported = []
    for units in (scale.min() / scale, sample.deviations[columns]):
        basis, errors = np.zeros((2, len(columns), asked.n_indices))
        if estimate:
            basis[used, :v], errors[used, :v] = estimate(units[used])
        if asked is not function:
            basis[:, v:] = _beside(basis[:, :v], units[:, None] * asked.directions_over(columns))
            errors[:, v:] = _UNDETERMINED * (basis[:, v:] != 0)
        reported += [basis, errors]
    return ReportedIndex(sample.scaling.columns[columns], *reported)


def _estimate(
    state: FitState, role: Role, values: np.ndarray
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """`orthonormal`, for any units."""
    sample, function = state.sample, state[role].function
    turn = _anchored(function.directions)
    trend = sample.sampling.weigh(values - sample.mean(values)) @ (function.index(sample.z) @ turn)
    turn *= np.where(trend < 0, -1, 1)
    alone = 0.0
    if len(function.columns) == function.n_indices:
        # Two errors must cover the 1 - cos of a column that fell just short of being selected.
        alone = sample.selection_penalty(1) / (4 * max(np.linalg.eigvalsh(information(state, role))[0], 1))
    return partial(orthonormal, function.directions, turn, covariance(state, role), alone)


def information(state: FitState, role: Role) -> np.ndarray:
    """Shape (v, v): the chi-squared that all rows set against adding unit noise to the indices."""
    point, sample = state.linearised(role), state.sample
    _, weight, dispersion = point.derivatives
    return point.slope.T * weight @ point.slope / dispersion * sample.n_rows / len(sample)


def _anchored(directions: np.ndarray) -> np.ndarray:
    """Only the span is identified. This turn gives each index its own column, to keep groups apart."""
    anchors = np.sort(linalg.qr(directions.T, pivoting=True, mode="r")[1][: directions.shape[1]])
    return np.linalg.inv(directions[anchors])


def _beside(basis: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the part of the directions' span that is orthogonal to `basis`."""
    spare = directions @ np.linalg.svd(basis.T @ directions)[2][basis.shape[1] :].T
    spare = spare @ _anchored(spare)
    return linalg.polar(spare / np.linalg.norm(spare, axis=0))[0]


def sandwich_model(state: FitState, role: Role, sums: FisherSums, columns: np.ndarray) -> QuadraticModel:
    """The floor of the spread's loss bends its link a little, which smoothing may miss; so it is free to.

    That widens only the errors of columns, such as indicators, whose effect a bend could mimic.
    """
    index, bend = state[role], _LEAST_BEND * (role is SPREAD)
    return QuadraticModel(
        index.function, sums, columns, state.sample.covariance, index.fit.dense, least_bend=bend
    )


def covariance(state: FitState, role: Role) -> np.ndarray:
    """Of the flattened directions: the sandwich of the last pass, or else the sample's."""
    index = state[role]
    if index.covariance is not None:
        return index.covariance
    function, columns = index.function, index.function.columns
    sums = state.linearised(role).sums(columns, sandwich=True)
    model = sandwich_model(state, role, sums, columns)
    # The sandwich describes the optimum; a Stein estimate is also as far from that as the next step goes.
    step = None if state.settings.refine else model.step(penalty=0.0)
    if step is None:
        return model.sandwich(columns)
    distance = (step.function.directions_over(columns) - function.directions).ravel()
    return model.sandwich(columns) + np.outer(distance, distance)


def orthonormal(
    directions: np.ndarray, turn: np.ndarray, covariance: np.ndarray, alone: float, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Q, the polar factor of diag(units) B turn with unit columns, and its standard errors; both (k, v).

    Q = diag(units) B M for some (v, v) matrix M. By the delta method, a change dB moves the span by
    (I - Q Q') diag(units) dB M; a turn within the span is no error. With as many indices as columns the
    span cannot move, so the errors are of the second order, `alone`.
    """
    scaled = units[:, None] * directions @ turn
    lengths = np.linalg.norm(scaled, axis=0)
    left, singular, right = np.linalg.svd(scaled / lengths, full_matrices=False)
    basis = left @ right
    mixing = (turn / lengths) @ (right.T / singular) @ right
    jacobian = np.kron((np.eye(len(basis)) - basis @ basis.T) * units, mixing.T)
    variances = np.sum(jacobian @ covariance * jacobian, axis=1).reshape(basis.shape)
    return basis, np.minimum(np.sqrt(np.maximum(variances, alone**2)), _UNDETERMINED)
