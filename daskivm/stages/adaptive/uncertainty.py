"""What a finished fit reports: its indices in the data's units with standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from daskivm.kernels.fisher import Linearisation
from daskivm.solvers.scoring import LocalModel, Step
from daskivm.stages.adaptive.estimate import Estimate

_UNDETERMINED = 1.0  # no entry of a unit vector can be less certain than this


@dataclass(frozen=True, eq=False)
class Index:
    """Orthonormal directions at the table's `columns`: in the units of X, and for standardised columns."""

    columns: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray
    standardised: np.ndarray
    standardised_errors: np.ndarray

    def dense(self, values: np.ndarray, d: int) -> np.ndarray:
        full = np.zeros((d, values.shape[1]))
        full[self.columns] = values
        return full


def report_index(estimate: Estimate, role: str, refined: bool) -> Index:
    sample, fit = estimate.sample, estimate.fits[role]
    function = fit.function if estimate.varies(role) else estimate.guesses[role]
    covariance = _covariance(estimate, role, refined) if estimate.varies(role) else None
    v = function.n_indices
    # Only the span is identified. Giving each index a column of its own keeps separate groups apart.
    anchors = np.sort(linalg.qr(function.directions.T, pivoting=True, mode="r")[1][:v])
    turn = np.linalg.inv(function.directions[anchors])
    trend = (fit.values - fit.values.mean()) @ (function.index(sample.z) @ turn)
    turn *= np.where(trend < 0, -1, 1)  # the function rises along each index, on average
    scale = sample.scaling.scale[function.columns]
    return Index(
        sample.scaling.columns[function.columns],
        *_orthonormal(function.directions, turn, scale.min() / scale, covariance),
        *_orthonormal(
            function.directions, turn, np.sqrt(np.diagonal(sample.covariance)[function.columns]), covariance
        ),
    )


def _covariance(estimate: Estimate, role: str, refined: bool) -> np.ndarray:
    if role in estimate.covariances:
        return estimate.covariances[role]
    sample, function = estimate.sample, estimate.fits[role].function
    sums = Linearisation(function, sample.z, estimate.loss(role)).sums(function.columns, sandwich=True)
    local = LocalModel(function, sums, function.columns, sample.covariance)
    covariance = local.covariance(function.columns)
    if refined:
        return covariance
    # The sandwich describes the optimum; a Stein estimate is also as far from that as the next step goes.
    step = local.step(0.0) or Step(function, 0.0)
    distance = (step.function.directions_over(function.columns) - function.directions).ravel()
    return covariance + np.outer(distance, distance)


def _orthonormal(
    directions: np.ndarray, turn: np.ndarray, units: np.ndarray, covariance: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest orthonormal columns after a change of units, with standard errors by the delta method."""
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
