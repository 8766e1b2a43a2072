"""A 90% range for a change in the fitted log deviation, whatever the layers that predict it.

The standardised residuals are regressed, without penalty or selection, on the fitted log-variance and
the drivers. That undoes the fit's shrinkage to first order, as in the debiased lasso, and its
sandwich tells how far the rows can fix the change when all those columns are free.
"""

from typing import NamedTuple

import numpy as np

from daskivm.kernels.batch import OUTLINE_ROWS, evenly
from daskivm.kernels.robust import Z_90
from daskivm.model.findings import Ratio
from daskivm.model.functions import Functions
from daskivm.solvers.blocks import sandwich_variance
from daskivm.stages.adaptive.findings.predicted import Predicted, scale_regression
from daskivm.stages.adaptive.indices.link import ROWS_A_PARAMETER
from daskivm.stages.adaptive.indices.state import SPREAD, FitState

_BENT, _KNOTS = 8, (1 / 3, 2 / 3)  # so many leading numbers get hinges, at these quantiles
_WIDEST = 200  # in the log-variance; a range that says nothing must still be finite and have an inverse


class Move(NamedTuple):
    """What a move of one column does to some rows."""

    change: Ratio
    size: Ratio  # with falls counted as rises
    signs: np.ndarray  # of each row's change


def with_range(change: float, debiased: float, variance: float) -> Ratio:
    """The ratio for a change in the log-variance. Its range covers the fit's own and the debiased one."""
    reach = Z_90 * np.sqrt(variance)
    ends = min(change, debiased) - reach, max(change, debiased) + reach
    return Ratio(*np.exp(np.clip([change, *ends], -_WIDEST, _WIDEST) / 2).tolist())


def doubt_of_form(state: FitState, terms: int) -> float:
    """The relative variance of a change, beyond a sandwich's, which takes the model's form as right.

    Where that is in doubt, the rows chose it too. On real tables that added about the terms over the rows.
    """
    in_doubt = state.mean_in_doubt or state.corrected_spread is not None
    return terms / state.sample.effective_size if in_doubt else 0.0


class Ranges:
    """Ranges for a model's `functions`, what it `predicted`, and the `columns` that drive them.

    The sample stands for a `share` of the rows that fixed those functions.
    """

    def __init__(
        self,
        state: FitState,
        functions: Functions,
        predicted: Predicted,
        columns: np.ndarray,
        share: float,
    ) -> None:
        sample, features = state.sample_for(SPREAD), functions.scaling.columns
        self._functions, owners = functions, functions.schema.column_of(features)
        self._lines = np.array([k for j in columns for k in np.flatnonzero(owners == j)], dtype=int)
        places = np.searchsorted(sample.scaling.columns, features)
        z, room = sample.z[:, places], len(sample) // ROWS_A_PARAMETER - len(self._lines)
        numbers = [k for k in self._lines if places[k] not in sample.factors]
        self._bent = numbers[: int(np.clip(room // len(_KNOTS), 0, _BENT))]
        self._knots = np.quantile(z[evenly(len(z), OUTLINE_ROWS), self._bent], _KNOTS, axis=0)
        self._design = self._terms(z, predicted.log_variance)
        self._fit = scale_regression(predicted.loss(state), self._design)
        self._sampling = sample.sampling
        self._of_form = share * doubt_of_form(state, len(self._design))
        self._log_variance, self._rows, self._share = predicted.log_variance, len(sample), share

    def between(self, quiet: np.ndarray, loud: np.ndarray) -> Ratio:
        """The ratio between two sets of the sample's rows."""
        contrast, change = (
            v[loud].mean(axis=0) - v[quiet].mean(axis=0) for v in (self._design.T, self._log_variance)
        )
        return with_range(change, change + self._bias(contrast), self._variance(contrast))

    def of_move(self, x: np.ndarray, h: np.ndarray) -> Move:
        """A move's ratios, from rows before and after it (2, n, k) and their log deviations h (2, n)."""
        before, after = (self._functions.for_spread(self._functions.rows(features)) for features in x)
        moves = self._terms(after.z, 2 * h[1]) - self._terms(before.z, 2 * h[0])
        # The size of a change is never better known than the change.
        least = max(self._variance(moves.mean(axis=1)), self._of_levels(before.x, after.x))

        def ratio(signs: np.ndarray) -> Ratio:
            contrast, changes = moves @ signs / len(signs), 2 * signs * (h[1] - h[0])
            of_rows = changes.var() * max(1 / len(changes) - 1 / self._rows, 0)  # these stand for all
            variance = max(self._variance(contrast), least) + of_rows + self._of_form * changes.mean() ** 2
            return with_range(changes.mean(), changes.mean() + self._bias(contrast), variance)

        return Move(ratio(np.ones(h.shape[1])), ratio(np.sign(h[1] - h[0])), np.sign(h[1] - h[0]))

    def _bias(self, contrast: np.ndarray) -> float:
        return self._share * float(contrast @ self._fit.coefficients)

    def _variance(self, contrast: np.ndarray) -> float:
        return self._share * sandwich_variance(self._fit, self._design, self._sampling, contrast)

    def _terms(self, z: np.ndarray, log_variance: np.ndarray) -> np.ndarray:
        """The transposed design."""
        hinges = (np.maximum(z.T[self._bent] - knots[:, None], 0) for knots in self._knots)
        return np.vstack([np.ones(len(z)), log_variance, z.T[self._lines], *hinges])

    def _of_levels(self, before: np.ndarray, after: np.ndarray) -> float:
        """The variance of the levels that moved. The regression only scales all their effects together."""
        features, total = self._functions.scaling.columns, 0.0
        for levels in self._functions.spread_levels:
            if levels.feature in features:
                codes = (x[:, np.searchsorted(features, levels.feature)].astype(int) for x in (before, after))
                counts = [np.bincount(some, minlength=len(levels.errors)) for some in codes]
                total += np.sum(((counts[1] - counts[0]) / len(before) * levels.errors) ** 2)
        return total
