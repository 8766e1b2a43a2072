"""The sweeps of a wide table: every column against y, and later against a fit's residuals."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskivm.engine.columns import Factors
from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.clusters import Clustering, systematic_resample
from daskivm.kernels.residuals import Transform
from daskivm.kernels.robust import winsorized_rms
from daskivm.kernels.row_hash import FOLDS
from daskivm.kernels.screening import ColumnScreen, ColumnSums, FactorScreen, FactorSums
from daskivm.solvers.selection import selection_penalty
from daskivm.stages.adaptive.all_rows.drawing import without_codes_in_y
from daskivm.stages.adaptive.all_rows.looks import Folding, Look
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role, Settings
from daskivm.stages.adaptive.sample.rows import NEIGHBOURS_DRAWN
from daskivm.stages.limits import require_enough

NO_COLUMNS = np.empty(0, dtype=int)
_FEW_ENTRIES = 1000  # over so few, the sum of an unbounded score is far from normal


class Sweeps:
    """To make one is to take the first sweep, which also gives the columns' own `sums`."""

    def __init__(self, passes: Passes, settings: Settings) -> None:
        drawn = draw_sample(passes, settings.seed, NO_COLUMNS, run_rows=NEIGHBOURS_DRAWN)
        batch = without_codes_in_y(passes, drawn.batch)
        y = batch.y[systematic_resample(batch)]
        require_enough(passes, varies=np.ptp(y) > 0)
        self.y_centre = centre = float(np.median(y))
        self.y_scale = winsorized_rms(y - centre) or float(np.ptp(y))
        self._passes, self.folding = passes, Folding.of(batch, passes.length, settings)
        transforms = Transform.for_mean(y - centre), Transform.for_spread(y - centre)
        factors = Factors(partial(_y_factors, centre, *transforms, self.folding), columns=NO_COLUMNS)
        self.sums = ColumnSums.side_by_side(
            passes.sweep("screen columns", factors, ColumnScreen(FOLDS))
        ).centred()
        self.not_numbers = np.array(list(passes.table.columns), dtype=int)  # a sweep cannot judge these
        self.penalty = selection_penalty(passes.n_rows, passes.n_columns, 1)
        self.against_y = Look.of_both(self.sums.z_values(), MEAN)

    def against_fit(self, state: FitState) -> dict[Role, Look]:
        """Each column, as part of an index or as the start of one."""
        sample, snapshot, residual = state.sample, trimmed(state), state.standardised_residual
        level, spread = (state.transform(role, residual) for role in Role)
        columns, every_row = snapshot.functions.columns, None
        factors = Factors(partial(_fit_factors, snapshot, level, spread, self.folding), columns=columns)
        if sample.draw.complete:
            every_row = sample.draw.batch.with_columns(np.searchsorted(sample.draw.columns, columns))
        panels = self._passes.sweep("check columns", factors, FactorScreen.after(self.sums), every_row)
        z_values = self.sums.with_factors(FactorSums.side_by_side(panels)).z_values()
        linear, quadratic = z_values[:, : -2 * FOLDS] ** 2
        if self.sums.entries is not None:
            linear[2:, self.sums.entries < _FEW_ENTRIES] = 0
        in_mean, in_spread = np.split(linear[2:], [state.mean.function.n_indices])
        mean_by_fold, spread_by_fold = np.split(z_values[0, -2 * FOLDS :], 2)
        return {
            MEAN: Look(np.max([linear[0], quadratic[0], *in_mean], axis=0), mean_by_fold),
            SPREAD: Look(np.max([linear[1], quadratic[1], *in_spread], axis=0), spread_by_fold),
        }


def trimmed(state: FitState) -> Snapshot:
    """The state's snapshot, over only the columns that the fit reads."""
    snapshot = Snapshot.of(state)
    return replace(snapshot.over(snapshot.functions.places_read), clustering=Clustering())


def _y_factors(
    centre: float, level: Transform, spread: Transform, folding: Folding, batch: Batch
) -> np.ndarray:
    scores = np.column_stack([level(batch.y - centre), spread(batch.y - centre)])
    return np.hstack([weighted(scores, batch.weight), folding.split(scores[:, 0], batch)])


def _fit_factors(
    snapshot: Snapshot, level: Transform, spread: Transform, folding: Folding, batch: Batch
) -> np.ndarray:
    at = snapshot.at(batch)
    scores = np.column_stack([level(at.standardised_residual), spread(at.standardised_residual)])
    by_fold = (folding.split(score, batch) for score in scores.T)
    return np.hstack([weighted(scores, batch.weight), at.mean.index_scores, at.spread.index_scores, *by_fold])
