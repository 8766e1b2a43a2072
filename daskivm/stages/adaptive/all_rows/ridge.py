"""One role's ridge on all of a wide table's numbers, a pass at a time.

Its first direction is the first-order Stein moment E[w x]. Each pass corrects that for the columns'
covariance C, until it is the dense first-order estimator (C + lambda)^-1 E[w x] under the role's own loss.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Sampling, systematic_resample
from daskivm.kernels.losses import HuberLoss, Loss, StudentLoss, StudentTuning
from daskivm.kernels.residuals import Transform
from daskivm.kernels.robust import TINY_VARIANCE, median_square, winsorized
from daskivm.kernels.row_hash import FOLDS
from daskivm.kernels.screening import FactorScreen
from daskivm.model.background import MEAN_SCORE, SPREAD_SCORE, WIDENING, Background
from daskivm.solvers.subspace import Pass, SubspaceRidge
from daskivm.stages.adaptive.all_rows.looks import Look, standing_out
from daskivm.stages.adaptive.all_rows.products import Forward, Multiplier, Products
from daskivm.stages.adaptive.all_rows.sweeps import NO_COLUMNS, Sweeps
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, Role

_MOST_PASSES = 25  # real tables need up to 15
_LEFT_TO_GAIN = 0.001  # in log-likelihood a row
_LEAST_SHARE = 0.03  # of the held-out gain so far; a pass over a large table must add as much
_DEGREES_OF_FREEDOM = 15.0  # of the spread's loss: nearly efficient for normal noise, and yet bounded
_CENTRING_STEPS = 4  # each leaves about a fifth of the error
_MOST_GATHERED = 32  # columns in one pass; each takes 8 bytes a row
_ALIKE = 0.5  # a correlation; of two such columns, the weaker may stand out only as the other's shadow
_LEVERAGE_FACTORS = np.array([0, 0.25, 0.5, 1, 2, 4])  # any further off, and it is the noise that varies
_MOST_ERROR_SHARE = 0.95  # a ridge that interpolates tells nothing of the noise


class Problem(NamedTuple):
    role: Role
    rows: Batch  # all n that are in use
    response: np.ndarray  # (n,): the standardised y, or for the spread the residual
    known: np.ndarray  # (n,): an earlier fit's values, which go unpenalised
    look: Look  # gives the first direction


class RidgeSearch:
    """The ridge on z = (x - centre) * scale. A column that stands out is `named`, and goes free."""

    def __init__(self, problem: Problem, scale: np.ndarray, sweeps: Sweeps, multiplier: Multiplier) -> None:
        self._problem, self._scale, self._sweeps, self._multiplier = problem, scale.copy(), sweeps, multiplier
        rows, sums, look = problem.rows, sweeps.sums, problem.look
        self._sampling = Sampling(rows.weight, resample=systematic_resample(rows))
        self._held_out = sweeps.folding.held_out(rows)
        self._loss, offset = _loss(problem.role, problem.response, self._sampling)
        squares = np.where(scale > 0, sums.powers[2], 0) / sums.rows * scale**2
        self.ridge = SubspaceRidge(self._loss, offset, self._held_out, squares, problem.known)
        self._gradient = (look.by_fold.sum(axis=0) - look.by_fold) * np.sqrt(squares)
        self._leverages, self._leverage = np.zeros(len(scale)), np.zeros(len(rows))  # by column, and by row
        self.named, self._wanted = NO_COLUMNS, self._outliers(look.linear)
        self.looks: dict[Role, Look] = {}

    def converged(self) -> "RidgeSearch":
        for _ in range(_MOST_PASSES):
            before = self.ridge.gains.mean()
            self._step()
            gain = self.ridge.gains.mean()
            has_slowed = not self._multiplier.is_held and gain - before < _LEAST_SHARE * gain
            if (has_slowed or self._left_to_gain() < _LEFT_TO_GAIN) and not len(self._wanted):
                break
        return self

    def _step(self) -> None:
        """Takes one pass, which also screens the columns against the residuals so far."""
        ridge, scale, sums, rows = self.ridge, self._scale, self._sweeps.sums, self._problem.rows
        moving = scale > 0
        moving[self._wanted] = False
        direction, tests = ridge.direction(self._gradient, moving), self._tests()
        by_fold = self._sweeps.folding.split(tests[:, 1], rows)
        factors = np.vstack([self._sampling.weigh(tests).T, by_fold.T, ridge.scores])
        self._leverages, own_leverages = self._next_leverages()
        forward = Forward(FactorScreen.after(sums), direction * scale, own_leverages, self._wanted)
        by_row, by_column = self._multiplier(Products(forward, rows.position, ridge.weights, factors))
        values, [self._leverage], gathered = np.split(by_row, [FOLDS, FOLDS + 1])
        gradient, curvature = np.split(by_column.linear[-2 * FOLDS :] * scale, 2)
        kept = _unlike_each_other(gathered)
        freed = self._wanted[kept]
        self._gradient = ridge.step(
            direction, Pass(values, curvature, gradient), freed, gathered[kept] * scale[freed, None]
        )
        self.named, scale[freed] = np.append(self.named, freed), 0.0
        self.looks = Look.of_both(sums.with_factors(by_column).z_values(), SPREAD)
        self._wanted = self._outliers(self._coefficient_statistics())

    def _tests(self) -> np.ndarray:
        """The two roles' bounded scores at the present standardised residuals, shape (n, 2)."""
        u = self.residual
        if self._problem.role is SPREAD:
            u = u * np.exp(-self.ridge.held_out_values / 2)
        transforms = (Transform.for_mean, Transform.for_spread)
        return np.column_stack([transform(u[self._sampling.resample])(u) for transform in transforms])

    def _coefficient_statistics(self) -> np.ndarray:
        """beta^2 over its variance, about dispersion * I / (lambda (I + lambda)) for the information I."""
        ridge, information = self.ridge, self.ridge.information * (self._scale > 0)
        variances = self._dispersion * information / (ridge.penalty * (information + ridge.penalty))
        return ridge.coefficients.mean(axis=0) ** 2 / np.where(variances > 0, variances, np.inf)

    def _outliers(self, statistics: np.ndarray) -> np.ndarray:
        columns = standing_out(statistics, statistics, self._sweeps.penalty)
        return columns[self._scale[columns] > 0][:_MOST_GATHERED]

    def _left_to_gain(self) -> float:
        """The log-likelihood a row that a Newton step would gain, if the columns were uncorrelated."""
        ridge = self.ridge
        gradient = (self._gradient - ridge.penalty * ridge.coefficients) * (self._scale > 0)
        gain = np.mean(np.sum(gradient**2 / (ridge.information + ridge.penalty), axis=1)) / 2
        return float(gain / self._dispersion / len(self._problem.rows))

    @property
    def losses(self) -> np.ndarray:
        """Each row's held-out loss."""
        return self._loss.by_row(self.ridge.held_out_values)

    @property
    def _dispersion(self) -> float:
        return self._loss.derivatives(self.ridge.held_out_values).dispersion

    def _next_leverages(self) -> tuple[np.ndarray, np.ndarray]:
        """scale^2 / (I + lambda) for a new row; and for a training row, whose own entry is taken out of I.

        A column of one entry adds nothing there, as one that the fit never saw adds nothing to a new row.
        """
        information, penalty, squares = self.ridge.information, self.ridge.penalty, self._scale**2
        _, _, second, _, fourth = self._sweeps.sums.powers
        with np.errstate(all="ignore"):
            entries = np.fmax(second**2 / fourth, 1)  # Kish's effective number
        of_other_rows, is_shared = information * (1 - 1 / entries), entries.round() > 1
        return squares / (information + penalty), np.where(is_shared, squares / (of_other_rows + penalty), 0)

    def _own_error(self) -> tuple[float, float]:
        """The share of the residual variance that is the ridge's error, and the factor on the leverages.

        That share is the mean leverage h, as a row's own fit leaves it 1 - h of its held-out residual. The
        leverages by row take the columns for uncorrelated, so the residuals choose their scale near that.
        """
        response, weight = self._problem.response, self._sampling.weight
        outside = response - self.ridge.held_out_values
        inside = response - np.sum(self.ridge.fitted * ~self._held_out, axis=0) / (FOLDS - 1)
        bounded = self._sampling.weigh(winsorized(outside))
        share = float(
            np.clip(1 - bounded @ inside / (bounded @ outside + TINY_VARIANCE), 0, _MOST_ERROR_SHARE)
        )
        if not self._leverage.any():
            return share, 0.0
        factors = _LEVERAGE_FACTORS * share / (1 - share) / self._leverage.mean()
        variances = 1 + np.outer(factors, self._leverage)
        scales = np.average(winsorized(outside) ** 2 / variances, 1, weight) + TINY_VARIANCE
        return share, float(factors[np.argmin(np.log(scales) + np.average(np.log(variances), 1, weight))])

    @property
    def residual(self) -> np.ndarray:
        """Each row's held-out, studentised residual."""
        if self._problem.role is SPREAD:
            return self._problem.response
        widening = np.sqrt(1 + self._own_error()[1] * self._leverage)
        return (self._problem.response - self.ridge.held_out_values) / widening

    def added_to(self, background: Background) -> Background:
        """The background with this block. New rows get the mean of the folds' coefficients."""
        assert background.held_out is not None
        ridge, position = self.ridge, self._problem.rows.position
        coefficients = ridge.coefficients.mean(axis=0) * self._scale
        score = MEAN_SCORE if self._problem.role is MEAN else SPREAD_SCORE
        length = np.linalg.norm(coefficients)
        weights, errors = background.weights.copy(), background.errors.copy()
        held_out = background.held_out.copy()
        weights[:, score] = coefficients / length
        errors[:, score] = (
            self._scale * np.sqrt(self._dispersion / (ridge.information + ridge.penalty)) / length
        )
        held_out[position, score] = (ridge.held_out_block + background.centre @ coefficients) / length
        if self._problem.role is MEAN:
            share, factor = self._own_error()
            held_out[position, WIDENING] = np.sqrt(1 + factor * self._leverage)
            background = replace(background, leverages=factor * self._leverages, error_share=share)
        return replace(background, weights=weights, errors=errors, held_out=held_out)


def _unlike_each_other(columns: np.ndarray) -> list[int]:
    """The places of those, among centred columns of shape (m, n), that are unlike any kept before them."""
    units = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    kept: list[int] = []
    for place, unit in enumerate(units):
        if np.all(np.abs(units[kept] @ unit) < _ALIKE):
            kept.append(place)
    return kept


def _loss(role: Role, response: np.ndarray, sampling: Sampling) -> tuple[Loss, np.ndarray]:
    """The role's loss, and the constant to start from."""
    zeros = np.zeros(len(response))
    if role is MEAN:
        return HuberLoss.around(response, zeros, zeros + 1, len(response), sampling), zeros
    loss = StudentLoss.initial(response - _neutral_centre(response[sampling.resample]), sampling)
    loss = replace(loss, tuning=StudentTuning.of(loss.tuning.floor, _DEGREES_OF_FREEDOM))
    return loss, zeros + loss.pilot().mean()


def _neutral_centre(residual: np.ndarray) -> float:
    """The c at which a small error in the mean does not move the spread's score, on average.

    It solves sum (r - c) / (df s^2 + (r - c)^2)^2 = 0. About any other, skewed noise would let the spread's
    block learn what the mean's has missed.
    """
    centre, softening = 0.0, _DEGREES_OF_FREEDOM * 2 * median_square(residual**2)
    for _ in range(_CENTRING_STEPS):
        centre = np.average(residual, weights=(1 + (residual - centre) ** 2 / softening) ** -2)
    return float(centre)
