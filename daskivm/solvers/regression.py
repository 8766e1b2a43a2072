"""The one scoring loop: it minimises loss(offset + D theta) + theta' P theta / 2 over some rows."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from daskivm.kernels.clusters import INDEPENDENT, ClusterSums, Sampling
from daskivm.kernels.losses import LEAST_DISPERSION, Derivatives, Loss
from daskivm.solvers.normal_equations import Gram
from daskivm.solvers.penalties import Penalty, Solution, solve, solve_at

MOST_STEPS = 25  # a good start needs under ten; this bounds the time lost on a fit that zigzags
_HALVINGS = 14  # of a step; a logistic loss that is nearly a hinge may need them all
_SETTLED = 0.02  # of the sampling error: a smaller step ends the fit
_STALE = 0.02  # of the weights, or the dispersion; a smaller change is not worth a new solution


class Objective(Protocol):
    """A loss of the fitted values at n rows."""

    def total(self, values: np.ndarray, /) -> float: ...

    def derivatives(self, values: np.ndarray, /) -> Derivatives: ...

    def safe_share(self, move: np.ndarray) -> float: ...


class Products(Protocol):
    """A design matrix D of shape (n, p), known only by its products."""

    def value(self, coefficients: np.ndarray) -> np.ndarray:
        """D theta."""

    def cross(self, values: np.ndarray | sparse.csr_array) -> np.ndarray:
        """D' values."""

    def gram(self, weights: np.ndarray) -> Gram:
        """D' diag(weights) D."""


class Regression(NamedTuple):
    solution: Solution
    values: np.ndarray  # (n,), with the offset
    derivatives: Derivatives  # there; the dispersion allows for the degrees of freedom spent
    gram: Gram  # at the `weight` of those

    @property
    def coefficients(self) -> np.ndarray:
        return self.solution.coefficients


def cluster_sums(
    design: Products, score: np.ndarray, sampling: Sampling, *more: np.ndarray
) -> ClusterSums | None:
    """Sums by cluster of the score times each column of the design, then times any `more` columns."""
    if sampling.cluster is None:
        return None
    by_cluster = sampling.spread_out(score)
    return sampling.gathered(np.hstack([design.cross(by_cluster).T, *(by_cluster.T @ part for part in more)]))


def pilot_start(loss: Loss) -> tuple[np.ndarray, Derivatives]:
    """A constant, with derivatives under which the first step smooths the loss's pilot response."""
    response, weight = loss.pilot(), loss.information
    values = np.full(len(weight), np.average(response, weights=weight))
    score = weight * (response - values)
    dispersion = float(np.mean(loss.sampling.weigh(score * (response - values))))
    return values, Derivatives(score, weight, dispersion)


def regress(
    loss: Objective,
    design: Products,
    penalty: Penalty,
    start: np.ndarray,
    *,
    derivatives: Derivatives | None = None,
    coefficients: np.ndarray | None = None,
    strengths: np.ndarray | None = None,
    clusters: Sampling = INDEPENDENT,
    most_steps: int = MOST_STEPS,
) -> Regression:
    """Penalised Fisher scoring from the values `start`: theta = (D'WD + P)^-1 D'(W eta + score).

    If those are the values of some `coefficients`, whatever else they hold is an offset. Unless their
    `strengths` are given, the penalties are chosen afresh, allowing for the `clusters`, until a step is
    within the sampling error.
    """
    offset = 0.0 if coefficients is None else start - design.value(coefficients)
    values, solution, (score, weight, dispersion) = start, None, derivatives or loss.derivatives(start)
    gram, is_factored = design.gram(weight), False
    for _ in range(most_steps):
        moment = design.cross(weight * (values - offset) + score)
        if strengths is None:
            by_cluster = cluster_sums(design, score, clusters)
            solution = solve(gram, moment, penalty, dispersion, by_cluster, solution)
        elif solution and is_factored:
            solution = solution._replace(coefficients=solution.inverse @ moment)
        else:
            solution = solve_at(gram, moment, penalty, strengths)
        move = offset + design.value(solution.coefficients) - values
        if coefficients is None:
            coefficients = solution.coefficients
            if (share := loss.safe_share(move)) < 1:
                coefficients = solution.inverse @ design.cross(weight * values + share * score)
                move = design.value(coefficients) - values
        else:
            length = _step_length(loss, penalty, solution, coefficients, values, move)
            coefficients, move = coefficients + length * (solution.coefficients - coefficients), length * move
        values, spent = values + move, solution.degrees_of_freedom
        assumed, (score, fresh, dispersion) = dispersion, loss.derivatives(values)
        dispersion = max(dispersion * len(values) / max(len(values) - spent, 1), LEAST_DISPERSION)
        size = weight @ move**2 / (spent * dispersion)
        if size < _SETTLED:
            break
        if size < 1 and abs(assumed / dispersion - 1) < _STALE:
            strengths = solution.strengths
        if not (is_factored := np.abs(fresh - weight).sum() <= _STALE * weight.sum()):
            weight, gram = fresh, design.gram(fresh)
    assert solution is not None and coefficients is not None
    solution = solution._replace(coefficients=coefficients)
    return Regression(solution, values, Derivatives(score, weight, dispersion), gram)


def _step_length(
    loss: Objective,
    penalty: Penalty,
    aim: Solution,
    present: np.ndarray,
    values: np.ndarray,
    move: np.ndarray,
) -> float:
    """The longest share of the way to the `aim` that lowers the penalised loss; zero if none does."""

    def objective(length: float) -> float:
        rough = penalty.rough(present + length * (aim.coefficients - present))
        return loss.total(values + length * move) + aim.strengths @ rough**2 / 2

    before, lengths = objective(0.0), loss.safe_share(move) / 2 ** np.arange(_HALVINGS)
    return next((length for length in lengths.tolist() if objective(length) <= before), 0.0)
