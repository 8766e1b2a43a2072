"""Decides whether trees may want more rows than the sample's, and has a pass keep them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch
from daskivm.kernels.statistic import Statistic
from daskivm.model.functions import Functions
from daskivm.solvers.boosting import loading_error
from daskivm.stages.adaptive.corrections.check import columns_of
from daskivm.stages.adaptive.corrections.spread import check_spread
from daskivm.stages.adaptive.corrections.stack import FEW_COLUMNS
from daskivm.stages.adaptive.indices.state import FitState
from daskivm.stages.adaptive.sample.tree_sample import Packing, TreeSample, affordable_rows, rates_to_try

_SAMPLES_TO_SPARE_ONE = 3  # a lone forest then sees two thirds of the rows, and each of five only 80%


def plan_tree_sample(passes: Passes, state: FitState) -> TreeSample | None:
    """An empty one; None if both checks pass, or beside a user's regressor, which needs all the columns."""
    settings, sample, suspected = state.settings, state.sample, state.awaiting_trees
    if suspected is None and settings.corrects_spread and settings.regressor is None and not state.is_exact:
        suspected = columns_of(leads) if (leads := check_spread(state)) else None
    if suspected is None or loading_error():
        return None
    functions, places = state.functions(), sample.places
    if len(sample.varying) > FEW_COLUMNS:
        places = np.unique([*functions.places_read, *sample.factors, *suspected]).astype(int)
    # A sample drawn by weight, or by its rare entries, holds rows that have no like in the rest.
    even = sample.batch.weight is None and sample.draw.exhausted is None
    lone = even and not state.folding.count and sample.n_rows >= _SAMPLES_TO_SPARE_ONE * len(sample)
    most = affordable_rows(passes.executor, len(places), lone=lone) / sample.n_rows
    rates, first = rates_to_try(len(sample) / sample.n_rows, min(most, 1))
    packing = Packing(
        sample.scaling.only(places), places, sample.y_centre, sample.y_scale, first, settings.seed
    )
    return TreeSample(passes.executor, packing, rates, partial(_gather, passes, functions), lone=lone)


@dataclass(frozen=True, eq=False)
class _Gathering(Statistic[list[Batch]]):
    functions: Functions
    packing: Packing

    def compute(self, batch: Batch) -> list[Batch]:
        batch = batch.where(self.packing.keeps(batch))
        return self.packing(batch, self.functions.features(batch.x))


def _gather(passes: Passes, functions: Functions, packing: Packing) -> list[Batch]:
    return passes.reduce("gather more rows", _Gathering(functions, packing, columns=functions.columns))
