"""What the shape of a row's distribution may depend on, and the two regressions that find out how."""

import numpy as np
from scipy.special import logit

from daskivm.kernels.batch import OUTLINE_ROWS, evenly
from daskivm.kernels.clusters import Sampling
from daskivm.kernels.robust import BOUND, TINY_DEVIATION, TINY_VARIANCE
from daskivm.links.bases import spread_knots
from daskivm.links.terms import BASE, Margin, column_of
from daskivm.model.distribution import Additive
from daskivm.solvers.logistic import forward_logistic
from daskivm.solvers.selection import ranked

_KNOTS = 7
_BULK = (0.005, 0.995)  # a trait is flat beyond these quantiles, where few rows could hold it up
_LEAST_RANGE = 1e-5  # of a fitted value; less is rounding
# Each column of z offers ramps between these values: one is its line, and the others are steps.
_RAMPS = np.array([(-BOUND, BOUND), *((middle - 0.1, middle + 0.1) for middle in (-1, -0.5, 0, 0.5, 1))])
_NOMINATED = 6  # columns of z for one regression; the base's splines always are
_FOR_A_COLUMN = 5.0  # on top of the penalty: columns are many, and seldom tell more than the fitted values
_NOMINATING_SHARE = 0.5  # of the penalty, by a column's own score statistic
# Ridges, for columns of unit deviation. An atom may set in sharply, so its own only keeps the odds finite.
# That of a quantile stops traits that nearly repeat each other from taking vast coefficients that cancel.
_FOR_ODDS, _FOR_A_QUANTILE = 1e-3, 2.0


class Traits:
    """Ramps in the columns of z, and splines in those of the base. Coefficients are over all of them."""

    def __init__(self, z: np.ndarray, base: np.ndarray, sampling: Sampling, penalty: float) -> None:
        self._z, self._base, self._sampling, self._penalty = z, base, sampling, penalty
        self._margins = [spline for k in range(base.shape[1]) if (spline := _spline(BASE - k, base[:, k]))]
        self._splines = np.vstack(
            [np.ones(len(z)), *(margin.basis(column_of(margin.column, z, base)) for margin in self._margins)]
        )
        self._variances = np.einsum("nj,nj->j", z, z) / len(z) + TINY_VARIANCE
        self.size = len(self._splines) + len(_RAMPS) * z.shape[1]

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """A regression's values at all the rows."""
        of_splines, of_ramps = np.split(coefficients, [len(self._splines)])
        ramps = np.flatnonzero(of_ramps)
        return of_splines @ self._splines + of_ramps[ramps] @ _ramps_at(self._z, ramps)

    def log_odds(self, rows: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The coefficients of the events' log odds at these rows, from Jeffreys's start."""
        start = logit((events.sum() + 1 / 2) / (len(rows) + 1))
        return self._fitted(rows, events, 0.0, start, events - events.mean(), _FOR_ODDS)

    def quantile(self, rows: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
        """The coefficients of the values' quantile. The bandwidth shrinks with the rows."""
        lower, start, upper = np.quantile(values, [1 / 4, level, 3 / 4])
        bandwidth = max(upper - lower, TINY_DEVIATION) / 2 * len(rows) ** (-1 / 4)
        below, offset = 1.0 * (values < start), (start - values) / bandwidth
        found = bandwidth * self._fitted(rows, level, offset, 0.0, below.mean() - below, _FOR_A_QUANTILE)
        found[0] += (
            np.quantile(values - self.values(found)[rows], level) if found[1:].any() else start - found[0]
        )
        return found

    def additive(self, coefficients: np.ndarray) -> Additive:
        """The functions of m regressions, from their coefficients of shape (m, size)."""
        ends = np.cumsum([1, *(margin.heights.shape[1] for margin in self._margins)])
        constants, *of_splines, of_ramps = np.split(coefficients.T, ends)
        ramps = np.flatnonzero(of_ramps.any(axis=1))
        pairs = zip([*self._margins, *map(_ramp, ramps)], [*of_splines, *of_ramps[ramps, None]], strict=True)
        return Additive(
            constants[0],
            [Margin(margin.column, margin.knots, margin.heights @ b) for margin, b in pairs if b.any()],
        )

    def _fitted(
        self,
        rows: np.ndarray,
        target: np.ndarray | float,
        offset: np.ndarray | float,
        start: float,
        score: np.ndarray,
        ridge: float,
    ) -> np.ndarray:
        """A forward regression's coefficients. It is spared if a constant's `score` nominates nothing."""
        found, by_row = np.zeros(self.size), np.bincount(rows, score, len(self._z))
        bar = _NOMINATING_SHARE * self._penalty * (score @ score + TINY_VARIANCE)
        strengths = (by_row @ self._z) ** 2 / self._variances
        columns = ranked(strengths / bar)[: min(_NOMINATED, np.count_nonzero(strengths > bar))]
        if not (len(columns) or np.any((self._splines @ by_row) ** 2 > bar)):
            found[0] = start
            return found
        ramps = np.add.outer(len(_RAMPS) * columns, np.arange(len(_RAMPS))).ravel()
        design = np.vstack([self._splines.take(rows, axis=1), _ramps_at(self._z, ramps, rows)])
        places = np.append(np.arange(len(self._splines)), len(self._splines) + ramps)
        # Only columns pay a design effect. The base is few values, whose own omission would swell theirs.
        penalties = np.where(places < len(self._splines), self._penalty, self._penalty + _FOR_A_COLUMN)
        if self._sampling.cluster is not None:
            effects = self._sampling.design_effects(
                by_row, _ramps_at(self._z, ramps).T, np.arange(len(ramps))
            )
            penalties[len(self._splines) :] *= effects
        penalties *= by_row @ by_row / (score @ score + TINY_VARIANCE)  # a repeated row counts once
        found[places] = forward_logistic(design, target, offset, start, penalties, ridge)
        return found


def _ramps_at(z: np.ndarray, numbers: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The ramps of these numbers at some rows of z, shape (ramps, rows)."""
    found = [ramp.basis(z[:, ramp.column][rows]) for ramp in map(_ramp, numbers)]
    return np.vstack(found) if found else np.empty((0, len(z)))[:, rows]


def _ramp(number: int | np.integer) -> Margin:
    """The ramp of this number: a line with a slope of 1, or a step from -1 to 1."""
    column, kind = divmod(int(number), len(_RAMPS))
    return Margin(column, _RAMPS[kind], np.array([[-1.0], [1.0]]) * (1 if kind else BOUND))


def _spline(column: int, values: np.ndarray) -> Margin | None:
    """A line, and hinges that face outward from the median; each of unit deviation. None for a constant."""
    some = np.sort(values[evenly(len(values), OUTLINE_ROWS)])
    some = np.clip(some, *np.quantile(some, _BULK))
    if np.ptp(some) < _LEAST_RANGE:
        return None
    # With more knots than values, a hinge could be steep beside one, which an update then moves across.
    knots = spread_knots(some, min(_KNOTS, len(np.unique(some))))
    sides = np.where(knots[1:-1] < np.median(some), -1, 1)
    heights = np.column_stack([knots, np.maximum(sides * (knots[:, None] - knots[1:-1]), 0)])
    basis = Margin(column, knots, heights).basis(some)
    return Margin(column, knots, (heights - basis.mean(axis=1)) / basis.std(axis=1))
