"""A finished fit's indices in the data's units, with standard errors."""

import numpy as np
from scipy import linalg

from daskivm.findings import ReportedIndex
from daskivm.solvers.scoring import QuadraticModel
from daskivm.stages.adaptive.state import FitState, Role

_UNDETERMINED = 1.0  # no entry of a unit vector can be less certain than this


def report_index(state: FitState, role: Role) -> ReportedIndex:
    sample, index = state.sample, state[role]
    function = index.function if index.varies else index.guess
    assert function is not None
    covariance = _covariance(state, role) if index.varies else None
    # Only the span is identified. Giving each index a column of its own keeps separate groups apart.
    anchors = np.sort(linalg.qr(function.directions.T, pivoting=True, mode="r")[1][: function.n_indices])
    turn = np.linalg.inv(function.directions[anchors])
    trend = (index.fit.values - index.fit.values.mean()) @ (function.index(sample.z) @ turn)
    turn *= np.where(trend < 0, -1, 1)  # the function rises along each index, on average
    scale = sample.scaling.scale[function.columns]
    deviation = np.sqrt(np.diagonal(sample.covariance)[function.columns])
    return ReportedIndex(
        sample.scaling.columns[function.columns],
        *orthonormal(function.directions, turn, scale.min() / scale, covariance),
        *orthonormal(function.directions, turn, deviation, covariance),
    )


def _covariance(state: FitState, role: Role) -> np.ndarray:
    """Of the flattened directions: the sandwich of the last pass, or else the sample's."""
    index = state[role]
    if index.covariance is not None:
        return index.covariance
    function, columns = index.function, index.function.columns
    sums = state.linearised(role).sums(columns, sandwich=True)
    model = QuadraticModel(function, sums, columns, state.sample.covariance)
    # The sandwich describes the optimum; a Stein estimate is also as far from that as the next step goes.
    step = None if state.settings.refine else model.step(penalty=0.0)
    if step is None:
        return model.sandwich(columns)
    distance = (step.function.directions_over(columns) - function.directions).ravel()
    return model.sandwich(columns) + np.outer(distance, distance)


def orthonormal(
    directions: np.ndarray, turn: np.ndarray, units: np.ndarray, covariance: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Q, the polar factor of diag(units) B turn with unit columns, and its standard errors; both (k, v).

    Q = diag(units) B M for some (v, v) matrix M. By the delta method, a change dB moves the span by
    (I - Q Q') diag(units) dB M; a turn within the span is no error.
    """
    scaled = units[:, None] * directions @ turn
    lengths = np.linalg.norm(scaled, axis=0)
    left, singular, right = np.linalg.svd(scaled / lengths, full_matrices=False)
    basis = left @ right
    if covariance is None:
        return basis, np.full(basis.shape, _UNDETERMINED)
    mixing = (turn / lengths) @ (right.T / singular) @ right
    jacobian = np.kron((np.eye(len(basis)) - basis @ basis.T) * units, mixing.T)
    variances = np.sum(jacobian @ covariance * jacobian, axis=1).reshape(basis.shape)
    return basis, np.minimum(np.sqrt(np.maximum(variances, 0)), _UNDETERMINED)
