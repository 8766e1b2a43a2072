"""What the shape of a row's distribution may depend on, and the two additive regressions that find out how.

Both are logistic. With a constant target tau and the offset -v / b, that loss is the pinball loss of v at the
level tau, smoothed over a bandwidth b; and b times the linear predictor is the quantile.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import logit

from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import LogisticLoss
from daskivm.kernels.robust import TINY_DEVIATION, TINY_VARIANCE
from daskivm.links.terms import BASE, Margin, column_of
from daskivm.model.distribution import Additive
from daskivm.solvers.blocks import Columns, Design
from daskivm.solvers.penalties import FREE
from daskivm.solvers.regression import regress
from daskivm.solvers.selection import ranked

_KNOTS = 12
_BULK = (0.005, 0.995)  # a trait is flat beyond these quantiles, where few rows could hold it up
_MOST_TRAITS = 4  # in one regression
_LEAST_RIDGE = 0.5  # of a quantile: traits that nearly repeat each other would take vast heights that cancel


class Traits:
    """Splines in the columns of z and of the base. A fit is its constant, then its heights at their knots."""

    def __init__(self, z: np.ndarray, base: np.ndarray, sampling: Sampling, penalty: float) -> None:
        self._z, self._base, self._sampling, self._penalty = z, base, sampling, penalty
        self._columns = [*range(z.shape[1]), *(BASE - k for k in range(base.shape[1]))]
        self._margins = cache(self._line_and_bends)
        self.size = 1 + _KNOTS * len(self._columns)

    def values(self, fit: np.ndarray) -> np.ndarray:
        """At all the rows."""
        return self.additive(fit[None])(self._z, self._base)[0]

    def additive(self, fits: np.ndarray) -> Additive:
        """From m of them, shape (m, size)."""
        heights, margins = fits[:, 1:].T.reshape(len(self._columns), _KNOTS, len(fits)), []
        for number in np.flatnonzero(heights.any(axis=(1, 2))):
            line = self._margins(number)[0]
            margins.append(replace(line, heights=heights[number, : len(line.knots)]))
        return Additive(fits[:, 0], margins)

    def log_odds(self, rows: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Of the events at these rows, from Jeffreys's start."""
        start = logit((events.sum() + 1 / 2) / (len(rows) + 1))
        fit = self._fitted(rows, LogisticLoss(events), np.full(len(rows), start), events, 0.0)
        fit[0] += start
        return fit

    def quantile(self, rows: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
        """Of the values at these rows. The bandwidth shrinks with them; the constant is then made exact."""
        lower, start, upper = np.quantile(values, [1 / 4, level, 3 / 4])
        bandwidth = max(upper - lower, TINY_DEVIATION) / 2 * len(rows) ** (-1 / 4)
        fit = bandwidth * self._fitted(
            rows, LogisticLoss(level), (start - values) / bandwidth, values < start, _LEAST_RIDGE
        )
        fit[0] += np.quantile(values - self.values(fit)[rows], level)
        return fit

    def _fitted(
        self, rows: np.ndarray, loss: LogisticLoss, offset: np.ndarray, events: np.ndarray, ridge: float
    ) -> np.ndarray:
        """On the traits that the rate of the `events` depends on, with a line and bends in each."""
        fit, sampling = np.zeros(self.size), self._sampling
        traits = [
            (number, margin) for number in self._nominated(rows, events) for margin in self._margins(number)
        ]
        if not traits:
            return fit
        bases = (margin.basis(column_of(margin.column, self._z, self._base)[rows]) for _, margin in traits)
        design = Design([Columns(np.ones((1, len(rows))), FREE), *map(Columns, bases)])
        clusters = (
            sampling
            if sampling.cluster is None
            else Sampling(None, sampling.cluster[:, rows], sampling.count)
        )
        zeros = np.zeros(len(design.penalty.block))
        theta = regress(
            loss, design, replace(design.penalty, least=ridge), offset, coefficients=zeros, clusters=clusters
        ).coefficients
        fit[0], heights = theta[0], fit[1:].reshape(-1, _KNOTS)
        for block, (number, margin) in enumerate(traits, 1):
            heights[number, : len(margin.knots)] += margin.heights @ theta[design.penalty.block == block]
        return fit

    def _nominated(self, rows: np.ndarray, events: np.ndarray) -> list[int]:
        """Those whose score earns the penalty: of a line in z, or of a line or a bend in the base."""
        score, d = np.bincount(rows, events - events.mean(), len(self._z)), self._z.shape[1]

        def statistic(columns: np.ndarray) -> np.ndarray:
            return (columns @ score) ** 2 / (score @ score * columns[:, rows].var(axis=1) + TINY_VARIANCE)

        of_z = statistic(self._z.T) / self._sampling.design_effects(score, self._z, np.arange(d))
        of_base = [
            max(statistic(margin.basis(values)).max() for margin in self._margins(number))
            for number, values in enumerate(self._base.T, d)
        ]
        statistics = np.r_[of_z, of_base]
        return [number for number in ranked(statistics)[:_MOST_TRAITS] if statistics[number] > self._penalty]

    def _line_and_bends(self, number: int) -> list[Margin]:
        """On the same knots."""
        values = column_of(self._columns[number], self._z, self._base)
        values = np.clip(values, *np.quantile(values, _BULK))
        bends = Margin.over(self._columns[number], values, min(_KNOTS, round(np.cbrt(len(values)))))
        line = replace(bends, heights=(bends.knots[:, None] - values.mean()) / (values.std() or 1))
        return [line, bends] if len(bends.knots) > 2 else [line]
