"""The rows held in memory, standardised, with what every later step needs to know of them."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from daskivm.engine.passes import Passes
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Clustering, systematic_resample
from daskivm.kernels.codes import IN_Y, find_codes
from daskivm.kernels.repeats import merged, originals
from daskivm.kernels.robust import winsorized_rms
from daskivm.links.function import Rows
from daskivm.links.index_function import IndexFunction
from daskivm.model.scaling import Scaling, standardise
from daskivm.model.schema import Encoder, Schema
from daskivm.solvers.fisher import EntryScores
from daskivm.solvers.selection import Candidates, candidate_columns, selection_penalty
from daskivm.stages.adaptive.sample.working_set import WorkingSet
from daskivm.stages.limits import FEWEST_ROWS, FEWEST_WEIGHTED_ROWS, require_enough, require_groups

LEAST_VARIANCE = 1e-12  # of something standardised; below it, that thing is constant
NEIGHBOURS_DRAWN = 4  # together, so that even a thin sample shows whether neighbouring rows are dependent
_FEW_COPIES = 0.05  # of the rows; they change a standard error by under 5%
_CHANCE_EFFECT = 2.0  # a larger design effect is real, and grows with the rows in a cluster


class Sample:
    """A sample of rows over the working columns. If `complete`, it stands for every row in use.

    `as_drawn` and `inputs` hold the table's `columns`. From `batch` on, a column is one of their terms.
    `n_rows` and `n_columns` are the whole table's rows and terms. Nothing changes a sample once it is made.
    """

    def __init__(
        self, passes: Passes, batch: Batch, working: WorkingSet, schema: Schema, serial: bool
    ) -> None:
        """`serial` takes neighbouring rows for dependent."""
        require_enough(passes, varies=np.ptp(batch.y) > 0)
        require_groups(batch)
        columns, _, rates = working
        self.columns, self.schema, terms = columns, schema, schema.terms_of(columns)
        # Where rare columns were drawn more often: whether the sample holds all of each one's entries.
        self.exhausted = None if rates is None else np.isin(schema.column_of(terms), columns[rates == 1])
        self.n_rows, self.n_columns = passes.n_rows, int(schema.first_term(passes.n_columns))
        self.blocks = schema.blocks_of(columns)
        self.complete = len(batch) == passes.n_rows
        self.screened = len(columns) < passes.n_columns
        self.as_drawn, self.dropped_codes = batch, tuple(passes.codes)
        self.table = passes.table
        self.names = tuple(self.term_names[j] for j in terms) if passes.table.names else None

        original = originals(batch) if batch.group is None else np.arange(len(batch))
        self.copied_share = _copied_share(batch, original, self.n_rows)
        if self.complete:
            batch = merged(batch, original) if self.copied_share else batch
            # Numbered afresh, the rows give the fit that they would give without the dropped ones.
            batch, self.n_rows = replace(batch, position=np.arange(len(batch))), len(batch)
        length = len(batch) if self.complete else passes.length
        self.clustering = Clustering.of(batch.group, length if serial else None)
        encoder = Encoder(schema, terms)
        self.inputs = batch.x
        if len(encoder.columns) < len(columns):
            batch = batch.with_columns(np.searchsorted(columns, encoder.columns))
        batch = replace(batch, x=encoder(batch.x))
        self._hold(batch)

        found = find_codes(batch.x, schema.column_of(terms), passes.n_rows / len(batch))
        self.codes = [code for code in found if code.column not in schema.kinds]
        self.codes += [code for code in self.dropped_codes if code.column in columns]
        in_terms = [code._replace(column=int(schema.first_term(code.column))) for code in self.codes]
        self.scaling = Scaling.of(self.resampled(batch.x), terms, in_terms)
        self.z = self.scaling(batch.x, order="F")
        self.y_centre = float(np.median(self.resampled(batch.y)))
        self.y_scale = winsorized_rms(self.resampled(batch.y) - self.y_centre) or float(np.ptp(batch.y))
        self.y = standardise(batch.y, self.y_centre, self.y_scale)

    def _hold(self, batch: Batch) -> None:
        if batch.weight is not None:
            batch = replace(
                batch, weight=batch.weight / batch.weight.mean() if np.ptp(batch.weight) else None
            )
        self.batch = batch
        self.sampling = replace(self.clustering.sampling(batch), resample=systematic_resample(batch))

    def part(self, rows: np.ndarray) -> "Sample":
        """Some of the rows, on the same scales, as if they were the whole table."""
        part = copy(self)
        for name in ("products", "covariance"):
            vars(part).pop(name, None)
        part._hold(self.batch.take(rows))
        part.z, part.y, part.n_rows = np.asfortranarray(self.z[rows]), self.y[rows], len(rows)
        return part

    def __len__(self) -> int:
        return len(self.y)

    @property
    def effective_size(self) -> float:
        """Kish's: as many rows of equal weight say as much."""
        weight = self.batch.weight
        return len(self) if weight is None else len(self) ** 2 / float(weight @ weight)

    @property
    def rows(self) -> Rows:
        return Rows(self.batch.x, self.z)

    @property
    def units(self) -> np.ndarray:
        return self.sampling.units(self.batch.position)

    @property
    def places(self) -> np.ndarray:
        """Those of all the working columns."""
        return np.arange(self.z.shape[1])

    @cached_property
    def term_names(self) -> list[str]:
        """Of all the table's terms."""
        return self.schema.term_names(list(map(self.table.column_name, range(self.table.n_columns))))

    @cached_property
    def alone(self) -> np.ndarray:
        """Whether each column enters an index by itself, as a level of a category does not."""
        return np.bincount(self.blocks)[self.blocks] == 1

    def resampled(self, values: np.ndarray) -> np.ndarray:
        """Values at the rows, repeated by weight: for a median, a quantile or a scale."""
        return values[self.sampling.resample]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the rows, by weight."""
        return self.sampling.weigh(values).mean(axis=0)

    @cached_property
    def products(self) -> np.ndarray:
        return self.sampling.weigh(self.z).T @ self.z

    @cached_property
    def covariance(self) -> np.ndarray:
        mean = self.mean(self.z)
        return self.products / len(self) - np.outer(mean, mean)

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covariance), LEAST_VARIANCE))

    @property
    def varying(self) -> np.ndarray:
        """The places of the columns that are not constant."""
        return np.flatnonzero(np.diagonal(self.covariance) > LEAST_VARIANCE)

    def on_all_rows(self, design_effects: np.ndarray) -> np.ndarray:
        """What the sample's own would be for the whole table."""
        real = design_effects > _CHANCE_EFFECT
        return np.where(real, design_effects * self.n_rows / len(self), design_effects)

    def candidates(self, function: IndexFunction, entry: EntryScores) -> Candidates:
        penalty = self.selection_penalty(function.n_indices)
        return candidate_columns(function.columns, entry, self.covariance, penalty, self.blocks)

    def selection_penalty(self, n_indices: int) -> float:
        return selection_penalty(self.n_rows, self.n_columns, n_indices)


def without_codes_in_y(passes: Passes, batch: Batch) -> Batch:
    """Later passes drop such rows too."""
    codes = find_codes(batch.y[:, None], np.array([IN_Y]), passes.n_rows / len(batch))
    passes.leave_out(codes, sum(code.rows for code in codes))
    return batch.where(~np.isin(batch.y, [code.value for code in codes]))


def _copied_share(batch: Batch, original: np.ndarray, n_rows: int) -> float:
    """Of the table's rows; 0 if they are few. A copy shows only if its original was drawn too."""
    copies = original != np.arange(len(batch))
    if not FEWEST_ROWS <= copies.sum() <= len(batch) - FEWEST_WEIGHTED_ROWS:
        return 0.0
    draw = batch.position // NEIGHBOURS_DRAWN
    share = float(np.mean(copies * np.where(draw == draw[original], 1, n_rows / len(batch))))
    return share if share > _FEW_COPIES else 0.0
