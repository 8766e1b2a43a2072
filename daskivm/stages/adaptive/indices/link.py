"""Smooths a link on the sample for given directions, and compares such fits."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.errors import InputError
from daskivm.kernels.losses import HuberLoss, Loss
from daskivm.links.bases import TREND_MARGIN, Basis, RadialBasis, SplineBasis
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.blocks import plain_regression
from daskivm.solvers.penalties import Penalty
from daskivm.solvers.regression import pilot_start, regress
from daskivm.solvers.scoring import whitened
from daskivm.solvers.stepwise import select_groups
from daskivm.stages.adaptive.sample.rows import Sample

STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)  # backtracking; a direction that fails at a twentieth is given up
CLEAR = 10.0  # the chi-squared by which an index must pay for itself: chance gives it once in 600

WIDEST_START = 60  # columns; the refinement adds any others, and a wider start only gathers noise
AIC = 2.0  # the charge for each degree of freedom of a link
_ALIKE = 0.98  # a cosine; starts this close are refined to the same optimum
_TIE = 1e-3  # a chi-squared; so that rounding cannot decide between starts
_KNOT_FACTOR = 1.4  # times the cube root of the rows: ample for most links
MOST_SPENT = 0.7  # degrees of freedom a coefficient; beyond it, the knots limit a spline (Wood's check of k)
_MOST_KNOTS = 160  # a step costs their cube
ROWS_A_PARAMETER = 10  # the usual least for a regression
_ROUNDS_TO_COMPARE = 2  # of IRLS: enough to rank starts, which are refined afterwards
ROUNDS_TO_CONVERGE = 4


@dataclass(frozen=True, eq=False)
class Fit:
    """A function, its values on the sample, and the effective degrees of freedom of its link."""

    function: IndexFunction
    values: np.ndarray
    link_degrees: float
    dense: bool = False  # its columns are shrunk, not selected

    @property
    def degrees(self) -> float:
        """The link's, and the k v - v^2 of a span of v directions in k columns."""
        return self.link_degrees + self.function.directions.size - self.function.n_indices**2

    def charge(self, sample: Sample, score: np.ndarray) -> float:
        """The chi-squared that the fit must earn: AIC's for the link, and the selection penalty a column.

        Both grow by the design effects under the rows' `score`.
        """
        effects = sample.sampling.design_effects(score, sample.z, self.function.columns)
        for_columns = (
            AIC if self.dense else sample.selection_penalty(self.function.n_indices)
        ) * effects.sum()
        return AIC * (1 + (self.link_degrees - 1) * effects.max(initial=1)) + for_columns


def advantage(sample: Sample, loss: Loss, fit: Fit, rival: Fit) -> float:
    """The quasi-likelihood ratio statistic of `fit` against `rival`, less the difference of their charges."""
    totals = [loss.total(candidate.values) for candidate in (fit, rival)]
    score, _, dispersion = loss.derivatives((fit, rival)[int(np.argmin(totals))].values)
    return 2 * (totals[1] - totals[0]) / dispersion + rival.charge(sample, score) - fit.charge(sample, score)


def constant_fit(sample: Sample, loss: Loss) -> Fit:
    return smoothed(sample.z, loss, np.empty(0, dtype=int), np.empty((0, 0)), None, ROUNDS_TO_CONVERGE)


def link_fit(sample: Sample, loss: Loss, directions: np.ndarray) -> Fit | None:
    """The link for fixed directions of shape (d, v). None if they are dependent."""
    columns = sample.eligible[directions[sample.eligible].any(axis=1)]
    white = whitened(directions[columns], sample.covariance[np.ix_(columns, columns)])
    return None if white is None else smoothed(sample.z, loss, columns, white, None, _ROUNDS_TO_COMPARE)


def best_start(sample: Sample, loss: Loss, candidates: list[np.ndarray]) -> Fit | None:
    """The candidate that fits best. One that nearly repeats a sparser one is not tried."""
    best = None
    tried: list[np.ndarray] = []
    for directions in sorted(candidates, key=lambda directions: np.count_nonzero(directions.any(axis=1))):
        white = whitened(directions, sample.covariance)
        if white is None:
            continue
        if all(np.linalg.svd(white.T @ sample.covariance @ other)[1][-1] < _ALIKE for other in tried):
            tried.append(white)
            fit = link_fit(sample, loss, white)
            if fit is not None and (best is None or advantage(sample, loss, fit, best) > _TIE):
                best = fit
    return best


def from_straight_link(sample: Sample, loss: Loss, fit: Fit) -> Fit | None:
    """The link along a generalised linear fit, by backward elimination from all columns if they are few."""
    has_room = len(sample.eligible) <= min(WIDEST_START, len(sample) / 2)
    columns = sample.eligible if has_room else fit.function.columns
    if fit.function.n_indices > 1 or len(columns) < 2:
        return None
    design = np.vstack([np.ones(len(sample)), sample.z.T[columns]])
    full = plain_regression(loss, design, np.linalg.lstsq(design @ design.T, design @ fit.values)[0])
    (score, _, dispersion), gram, k = full.derivatives, np.asarray(full.gram), len(design)
    effects = sample.sampling.design_effects(score, sample.z, columns)
    prices = np.r_[0, dispersion * sample.selection_penalty(1) * effects]
    kept = select_groups(gram, gram @ full.coefficients, 1, np.arange(k), prices, k)
    directions = np.zeros((len(sample.places), 1))
    directions[columns] = kept[1:]
    return link_fit(sample, loss, directions)


def required(fit: Fit | None, v: int) -> Fit:
    if fit is None:
        raise InputError(
            f"X has fewer than {v} independent column(s) that vary, so there is no room for {v} index(es). "
            "Check for constant or collinear columns, or lower n_indices."
        )
    return fit


def relinked(sample: Sample, loss: Loss, fit: Fit, rounds: int = _ROUNDS_TO_COMPARE) -> Fit:
    """The same directions, with the link fitted again on a basis laid over the present indices."""
    function = fit.function
    knots = len(function.basis.knots) if isinstance(function.basis, SplineBasis) else 0
    if needs_more_knots(sample, loss, fit):
        knots = min(2 * knots, _MOST_KNOTS)
    fresh = smoothed(sample.z, loss, function.columns, function.directions, fit.values, rounds, knots)
    return replace(fresh, dense=fit.dense)


def needs_more_knots(sample: Sample, loss: Loss, fit: Fit) -> bool:
    """Whether the knots, not the penalty, may limit the mean link. What it misses would pass for spread."""
    basis = fit.function.basis
    if not (isinstance(loss, HuberLoss) and isinstance(basis, SplineBasis)):
        return False
    if len(basis.knots) >= min(fit.link_degrees / MOST_SPENT, _MOST_KNOTS):
        return False
    return len(_split(basis.knots, fit.function.index(sample.z), len(basis.knots) + 1)) > len(basis.knots)


def is_sharp(sample: Sample, fit: Fit) -> bool:
    """Whether a link outgrew its first knots. Its errors then crowd at its edges, where few rows lie."""
    return fit.link_degrees > MOST_SPENT * _first_knots(len(sample))


def _first_knots(n: int) -> int:
    return max(int(_KNOT_FACTOR * np.cbrt(n)), 4)


def _split(knots: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` knots, each new one halving the fullest interval. Among few rows a link would swing."""
    values = np.unique(index)
    while len(knots) < count:
        starts = np.searchsorted(values, knots)
        fullest = np.diff(starts).argmax()
        start, stop = starts[fullest : fullest + 2]
        if stop - start < 2 * ROWS_A_PARAMETER:
            break
        knots = np.insert(knots, fullest + 1, values[(start + stop) // 2])
    return knots


def _basis(index: np.ndarray, loss: Loss, knots: int) -> Basis:
    n, v = index.shape
    if v == 1:
        # The spread runs on too if a level lies at an end. A step could else take all its rows to where the
        # link is flat, and leave its coefficient free.
        tied = any(np.count_nonzero(index == end) > 1 for end in (index.min(), index.max()))
        margin = TREND_MARGIN if isinstance(loss, HuberLoss) or tied else 0.0
        basis = SplineBasis.over(index, _first_knots(n), margin)
        return SplineBasis(_split(basis.knots, index, knots)) if knots > len(basis.knots) else basis
    return RadialBasis.over(index) if v else RadialBasis.constant()


def smoothed(
    z: np.ndarray,
    loss: Loss,
    columns: np.ndarray,
    directions: np.ndarray,
    values: np.ndarray | None,
    rounds: int,
    knots: int = 0,
) -> Fit:
    """The link at these directions, after some `rounds` of scoring from any earlier `values`."""
    index = z[:, columns] @ directions
    basis = _basis(index, loss, knots)
    start, derivatives = pilot_start(loss) if values is None else (values, None)
    penalty = Penalty.on_roughness(basis.roughness)
    fit = regress(
        loss,
        basis.at(index),
        penalty,
        start,
        derivatives=derivatives,
        clusters=loss.sampling,
        most_steps=rounds,
    )
    function = IndexFunction(columns, directions, basis, fit.coefficients)
    return Fit(function, fit.values, fit.solution.degrees_of_freedom)
