"""Sparse plus dense: a wide table's numbers are one ridge block for the mean, and one for the spread.

Held-out rows decide whether a block stays. If it does, the passes offer its score as one more column.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from daskivm.engine.columns import Factors
from daskivm.engine.passes import Passes
from daskivm.errors import warn_user
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import paired_z_value
from daskivm.kernels.robust import Z_95
from daskivm.model.background import Background
from daskivm.model.scaling import standardise
from daskivm.stages.adaptive.all_rows.looks import Look
from daskivm.stages.adaptive.all_rows.products import Multiplier
from daskivm.stages.adaptive.all_rows.ridge import Problem, RidgeSearch
from daskivm.stages.adaptive.all_rows.sweeps import NO_COLUMNS, Sweeps, trimmed
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role, Settings

_BYTES_A_ROW = 1000  # of every fold's values and scores, on the client and on each worker
_ENTRY_SHARE = 0.1  # of a typical entry's square, in a column's scale; on real tables 0.02 did about as well


class Found(NamedTuple):
    named: np.ndarray  # the columns that stood out, and were left out of the penalty
    looks: dict[Role, Look]  # at the residuals that the blocks leave


class Blocks:
    """Each role's block is tried at most once. Those that stay make up `passes.background`."""

    def __init__(self, passes: Passes, sweeps: Sweeps, settings: Settings) -> None:
        self._passes, self._sweeps, self._settings = passes, sweeps, settings
        self._roles_tried: set[Role] = set()

    def is_called_for(self, role: Role, look: Look) -> bool:
        is_open = self._settings.takes_background and role not in self._roles_tried
        return is_open and look.is_diffuse(self._sweeps.penalty) and bool(self._scale.any())

    def added(self, role: Role, look: Look, state: FitState | None = None) -> Found | None:
        """Tries the role's block beside the `state`'s fit; and after the mean's, the spread's if due."""
        if not self._has_room():
            self._roles_tried = set(Role)
            return None
        factors = Factors(_no_fit, columns=NO_COLUMNS)
        if state:
            snapshot = trimmed(state)
            factors = Factors(partial(_fitted_values, snapshot), columns=snapshot.functions.columns)
        rows = Batch.concatenate(self._passes.reduce("gather the rows", factors))
        assert rows.factors is not None
        mean, residual = rows.factors.T
        y = standardise(rows.y, self._sweeps.y_centre, self._sweeps.y_scale)
        before = self._passes.background
        response, known = (y, mean) if role is MEAN else (residual, 0 * y)
        last = first = self._tried(Problem(role, rows, response, known, look))
        if self._passes.background is before:
            return None
        if role is MEAN and self.is_called_for(SPREAD, first.looks[SPREAD]):
            last = self._tried(Problem(SPREAD, rows, first.residual, 0 * y, first.looks[SPREAD]))
        return Found(np.union1d(first.named, last.named), last.looks)

    def _has_room(self) -> bool:
        executor, needed = self._passes.executor, _BYTES_A_ROW * self._passes.n_rows
        if needed <= executor.remember("task", executor.memory_a_task):
            return True
        warn_user(
            f"Many faint columns matter together, but the fit leaves them out: they need {needed / 1e9:.1f} "
            "GB for each worker thread. Give the workers that memory, or fit fewer rows."
        )
        return False

    def _tried(self, problem: Problem) -> RidgeSearch:
        passes, sweeps, scale = self._passes, self._sweeps, self._scale
        sampling = sweeps.folding.clustering.sampling(problem.rows)
        search = RidgeSearch(problem, scale, sweeps, self._multiplier).converged()
        if self._multiplier.is_held:
            # Passes are free, so one scale for all is tried too. It suits weighted columns, such as TF-IDF.
            common = (scale > 0) * np.median(scale[scale > 0])
            rival = RidgeSearch(problem, common, sweeps, self._multiplier).converged()
            search = rival if paired_z_value(search.losses - rival.losses, sampling) > Z_95 else search
        if paired_z_value(search.ridge.gains, sampling) > 1:  # the rule of one standard error, as for a stack
            passes.background = search.added_to(
                passes.background or Background.none(sweeps.sums.centre, passes.length)
            )
        self._roles_tried.add(problem.role)
        return search

    @cached_property
    def _multiplier(self) -> Multiplier:
        return Multiplier(self._passes, self._sweeps.sums.entries)

    @cached_property
    def _scale(self) -> np.ndarray:
        """The ridge is on (x - centre) * scale, where 1 / scale^2 = m2 + m4 / (10 m2) for central moments m.

        m4 / m2 is the square of a typical entry. Without it a rare column, such as a word, would be blown up
        and hardly be penalised. The scale undoes a column's units, and is zero for one that is no number.
        """
        sums = self._sweeps.sums
        _, _, second, _, fourth = sums.powers
        with np.errstate(all="ignore"):
            scale = 1 / np.sqrt(second / sums.rows + _ENTRY_SHARE * fourth / second)
        scale[self._sweeps.not_numbers] = 0.0
        return np.where(sums.varies & np.isfinite(scale), scale, 0.0)


def _fitted_values(snapshot: Snapshot, batch: Batch) -> np.ndarray:
    """The fit's held-out mean, and its residual."""
    at = snapshot.at(batch)
    return np.column_stack([at.mean_values, at.residual])


def _no_fit(batch: Batch) -> np.ndarray:
    return np.zeros((len(batch), 2))
