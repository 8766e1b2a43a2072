"""The rows held in memory, standardised, with what every later step needs to know of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Clustering, Sampling, systematic_resample
from daskivm.kernels.codes import Code, find_codes
from daskivm.kernels.repeats import merged, originals
from daskivm.kernels.robust import winsorized_rms
from daskivm.kernels.twins import twin_groups
from daskivm.kinds import ADDED_COLUMNS, DATES
from daskivm.links.function import Rows
from daskivm.links.index_function import IndexFunction
from daskivm.links.terms import Margin
from daskivm.model.background import WIDENING, Background
from daskivm.model.encoding import Factor, date_of
from daskivm.model.levels import LevelEffects, with_effects
from daskivm.model.scaling import Scaling, standardise
from daskivm.model.schema import Encoder, Schema
from daskivm.solvers.fisher import EntryScores
from daskivm.solvers.level_tests import is_nested
from daskivm.solvers.selection import Candidates, candidate_columns, selection_penalty
from daskivm.sources.table import Table
from daskivm.spelling import MISSING, spelled, spoken, spoken_rank
from daskivm.stages.adaptive.sample.order import canonical_order
from daskivm.stages.adaptive.sample.working_set import WorkingSet
from daskivm.stages.limits import FEWEST_ROWS, FEWEST_WEIGHTED_ROWS

LEAST_VARIANCE = 1e-12  # of something standardised; below it, that thing is constant
NEIGHBOURS_DRAWN = 4  # together, so that even a thin sample shows whether neighbouring rows are dependent
_AGAINST_ORDER = 0.1  # the share of its steps that a sorted column may take the other way
_FEW_COPIES = 0.05  # of the rows; they change a standard error by under 5%
_POINT_MASS = 0.25  # of the rows at one value of y; the median residual may then be theirs
_CHANCE_EFFECT = 2.0  # a larger design effect is real, and grows with the rows in a cluster


@dataclass(frozen=True, eq=False)
class Draw:
    """Rows of the working columns as a pass drew them, and what that pass learnt of the table."""

    batch: Batch
    working: WorkingSet
    schema: Schema
    table: Table
    n_rows: int  # in use
    dropped_codes: tuple[Code, ...]
    gaps: np.ndarray  # in each of the table's columns, over all rows in use
    background: Background | None = None

    @property
    def columns(self) -> np.ndarray:
        return self.working.columns

    @cached_property
    def features(self) -> np.ndarray:
        return self.schema.features_of(self.columns)

    @property
    def complete(self) -> bool:
        return len(self.batch) == self.n_rows

    @property
    def screened(self) -> bool:
        return self.working.screened

    @property
    def exhausted(self) -> np.ndarray | None:
        """Where rare columns were drawn more often: whether these rows hold all of a feature's entries."""
        rates = self.working.rates
        return (
            None if rates is None else np.isin(self.schema.column_of(self.features), self.columns[rates == 1])
        )

    @cached_property
    def feature_names(self) -> list[str]:
        """The names of all the table's features."""
        return self.schema.feature_names(
            list(map(self.table.column_name, range(self.table.n_columns + len(ADDED_COLUMNS))))
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """A `draw` with its copies merged and its columns made features. From here on, a column is a feature.

    A factor's column of z is zero, or else holds the held-out effects in `levels`.
    """

    draw: Draw
    inputs: np.ndarray  # the table's own columns
    batch: Batch
    place_in_file: np.ndarray  # if all rows are here, their positions follow their values and not this
    z: np.ndarray
    y: np.ndarray
    scaling: Scaling
    y_centre: float
    y_scale: float
    n_rows: int  # the table's, less merged copies
    clustering: Clustering
    codes: list[Code]  # for missing values
    copied_share: float
    levels: Sequence[LevelEffects] = ()
    barred: Sequence[int] = ()  # the places of factors that may not enter an index
    first_covariance: np.ndarray | None = None  # in an update, that of the first fit serves

    @classmethod
    def of(cls, draw: Draw) -> "Sample":
        """The sample, with its rows taken for independent but for their groups."""
        batch, schema = draw.batch, draw.schema
        original = originals(batch) if batch.group is None else np.arange(len(batch))
        copied_share = _copied_share(batch, original, draw.n_rows)
        place_in_file = batch.position
        if draw.complete:
            batch = merged(batch, original) if copied_share else batch
            place_in_file = canonical_order(batch, ~np.isin(draw.columns, list(schema.kinds)))
            batch = replace(batch.take(place_in_file), position=np.arange(len(batch)))
        inputs, encoder = batch.x, Encoder(schema, draw.features)
        read = inputs[:, np.isin(draw.columns, encoder.columns)] if len(schema.encoded) else inputs
        batch = normalised(replace(batch, x=encoder(read)))

        found = find_codes(batch.x, schema.column_of(draw.features), draw.n_rows / len(batch))
        codes = [
            code for code in found if code.column not in schema.kinds and code.column < draw.table.n_columns
        ]
        codes += [code for code in draw.dropped_codes if code.column in draw.columns]
        by_weight = batch.take(systematic_resample(batch))
        scaling = Scaling.of(
            by_weight.x,
            draw.features,
            [code._replace(column=int(schema.first_feature(code.column))) for code in codes],
            {feature: len(factor.seen) for feature, factor in schema.factors.items()},
        )
        if draw.background:
            scaling = replace(scaling, widening=int(schema.first_feature(draw.table.n_columns + WIDENING)))
        y_centre = float(np.median(by_weight.y))
        y_scale = winsorized_rms(by_weight.y - y_centre) or float(np.ptp(batch.y))
        return cls(
            draw=draw,
            inputs=inputs,
            batch=batch,
            place_in_file=place_in_file,
            z=scaling(batch.x, order="F"),
            y=standardise(batch.y, y_centre, y_scale),
            scaling=scaling,
            y_centre=y_centre,
            y_scale=y_scale,
            n_rows=len(batch) if draw.complete else draw.n_rows,
            clustering=Clustering.of(batch.group),
            codes=codes,
            copied_share=copied_share,
        )

    def in_runs(self, *, declared: bool) -> "Sample":
        """The sample with dependent neighbours. Their order is time if `declared`, or if a date is sorted."""
        draw = self.draw
        dates = np.searchsorted(draw.columns, [j for j, kind in draw.schema.kinds.items() if kind in DATES])
        in_time = declared or any(map(self.is_sorted, self.inputs[:, dates].T))
        length = len(self) if draw.complete else int(draw.table.x.shape[0])
        return replace(self, clustering=replace(self.clustering, serial_rows=length, in_time=in_time))

    def with_levels(self, levels: Sequence[LevelEffects], barred: Sequence[int]) -> "Sample":
        z = with_effects(self.rows, self.scaling.columns, levels).z
        return replace(self, z=z, levels=levels, barred=barred)

    def part(self, rows: np.ndarray) -> "Sample":
        """Some of the rows, on the same scales, as if they were the whole table."""
        batch, z = normalised(self.batch.take(rows)), np.asfortranarray(self.z[rows])
        return replace(
            self,
            inputs=self.inputs[rows],
            batch=batch,
            place_in_file=self.place_in_file[rows],
            z=z,
            y=self.y[rows],
            n_rows=len(rows),
        )

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def n_columns(self) -> int:
        """The whole table's count of features."""
        return int(self.draw.schema.first_feature(self.draw.table.n_columns))

    @property
    def to_cluster(self) -> Batch:
        """Runs go by a row's place in the file."""
        return replace(self.batch, position=self.place_in_file) if self.clustering.serial_rows else self.batch

    @cached_property
    def sampling(self) -> Sampling:
        return replace(self.clustering.sampling(self.to_cluster), resample=systematic_resample(self.batch))

    @cached_property
    def factors(self) -> dict[int, Factor]:
        """The categories and the parts of dates, by place."""
        return dict(zip(self.scaling.factor_places.tolist(), self.draw.schema.factors.values(), strict=True))

    @cached_property
    def indicators(self) -> list[int]:
        """The places of the factors of two levels. Whatever their effects, z holds them as 0 and 1."""
        return [place for place, factor in self.factors.items() if len(factor.seen) == 2]

    @cached_property
    def nested(self) -> list[int]:
        """The places of the categories whose levels lie within clusters, as the stores of a panel do.

        No test or fold by cluster can tell such a level's effect from its cluster's chance.
        """
        if not self.clustering.count:
            return []
        assert self.sampling.cluster is not None
        ways = [*self.sampling.cluster, self.clustering.fold_units(self.to_cluster)]
        return [j for j in self.factors if any(is_nested(self.level_codes(j), way) for way in ways)]

    def is_sorted(self, values: np.ndarray) -> bool:
        """Whether values at the rows rise or fall through the file, but for a few steps between blocks."""
        steps = np.diff(values[self.file_order])
        ups, downs = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        return bool(min(ups, downs) < _AGAINST_ORDER * (ups + downs))

    @cached_property
    def clocks(self) -> list[int]:
        """If the rows are in order of time, the places of the features that tell it."""
        return [j for j in self.varying.tolist() if self.clustering.in_time and self.is_sorted(self.z[:, j])]

    @cached_property
    def file_order(self) -> np.ndarray:
        return np.argsort(self.place_in_file)

    @cached_property
    def margin(self) -> Callable[[int, int], Margin]:
        """The splines of the column at a place, with at most so many knots. Many fits ask for the same."""
        z = self.z
        return cache(lambda place, count: Margin.over(place, z[:, place], count))

    def level_codes(self, place: int) -> np.ndarray:
        return self.batch.x[:, place].astype(int)

    @property
    def effective_size(self) -> float:
        """Kish's effective size: as many rows of equal weight say as much."""
        weight = self.batch.weight
        return len(self) if weight is None else len(self) ** 2 / float(weight @ weight)

    @property
    def rows(self) -> Rows:
        return Rows(self.batch.x, self.z, self.batch.position)

    @cached_property
    def widening(self) -> np.ndarray:
        """The factor on each row's deviation for the error of a background in the mean."""
        return self.scaling.widening_at(self.batch.x)

    @property
    def units(self) -> np.ndarray:
        return self.sampling.units(self.batch.position)

    @property
    def places(self) -> np.ndarray:
        """The places of all the working columns."""
        return np.arange(self.z.shape[1])

    def resampled(self, values: np.ndarray) -> np.ndarray:
        """Values at the rows, repeated by weight: for a median, a quantile or a scale."""
        return values[self.sampling.resample]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over the rows."""
        return self.sampling.weigh(values).mean(axis=0)

    @cached_property
    def centres(self) -> np.ndarray:
        return self.sampling.weigh(np.ones(len(self))) @ self.z / len(self)

    @cached_property
    def products(self) -> np.ndarray:
        return self.sampling.weigh(self.z).T @ self.z

    @cached_property
    def covariance(self) -> np.ndarray:
        if self.first_covariance is not None:
            return self.first_covariance
        return self.products / len(self) - np.outer(self.centres, self.centres)

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covariance), LEAST_VARIANCE))

    @cached_property
    def varying(self) -> np.ndarray:
        """The places of the columns that are not constant."""
        return np.flatnonzero(np.diagonal(self.covariance) > LEAST_VARIANCE)

    @cached_property
    def eligible(self) -> np.ndarray:
        """The places that may enter an index. The barred serve if no other can, as one is always reported."""
        free = np.setdiff1d(self.varying, self.barred)
        return free if len(free) else self.varying

    def open_to(self, function: IndexFunction) -> np.ndarray:
        """The eligible places, and the function's own: one of its categories may have been barred since."""
        return np.union1d(self.eligible, function.columns)

    @cached_property
    def twin_groups(self) -> np.ndarray:
        """For each column, a label that it shares with its twins."""
        return twin_groups(self.z, self.covariance / np.outer(self.deviations, self.deviations))

    @cached_property
    def point_mass(self) -> float:
        """The share of the rows at the commonest y; 0 unless that is large."""
        share = np.unique(self.resampled(self.y), return_counts=True)[1].max() / (len(self) + 1)
        return float(share) if share > _POINT_MASS else 0.0

    def origin(self, place: int) -> tuple[int, str]:
        """The table's column behind a feature, and which part of it that is, if it is a date's."""
        feature, schema = self.scaling.columns[place], self.draw.schema
        column = int(schema.column_of(feature))
        is_part = place in self.factors and schema.kinds[column] in DATES
        return column, self.draw.feature_names[feature].rpartition(" ")[2] if is_part else ""

    def label(self, place: int, value: float) -> str:
        """A feature's value as the user knows it."""
        feature, schema = self.scaling.columns[place], self.draw.schema
        if place in self.factors:
            return spoken([*self.factors[place].spellings, "(other)"][int(value)], self.origin(place)[1])
        if schema.column_of(feature) >= self.draw.table.n_columns:
            return spoken_rank(float(np.mean(self.batch.x[:, place] <= value)))
        if feature in schema.trends:
            return str(date_of(np.array(value))).removesuffix("T00:00:00")
        if feature > schema.first_feature(schema.column_of(feature)):
            return MISSING if value else "given"
        return spelled(value, self.scaling.scale[place])

    def on_all_rows(self, design_effects: np.ndarray) -> np.ndarray:
        """The sample's design effects, as they would be for the whole table."""
        real = design_effects > _CHANCE_EFFECT
        return np.where(real, design_effects * self.n_rows / len(self), design_effects)

    def candidates(self, function: IndexFunction, entry: EntryScores) -> Candidates:
        penalty, eligible = self.selection_penalty(function.n_indices), np.isin(self.places, self.eligible)
        return candidate_columns(function.columns, entry, self.covariance, penalty, eligible)

    def selection_penalty(self, n_indices: int) -> float:
        return selection_penalty(self.n_rows, self.n_columns, n_indices, sparse=self.draw.background is None)


def normalised(batch: Batch) -> Batch:
    if batch.weight is None:
        return batch
    return replace(batch, weight=batch.weight / batch.weight.mean() if np.ptp(batch.weight) else None)


def _copied_share(batch: Batch, original: np.ndarray, n_rows: int) -> float:
    """The share of copies in the table; 0 if they are few. One shows only if its original was drawn."""
    copies = original != np.arange(len(batch))
    if not FEWEST_ROWS <= copies.sum() <= len(batch) - FEWEST_WEIGHTED_ROWS:
        return 0.0
    draw = batch.position // NEIGHBOURS_DRAWN
    share = float(np.mean(copies * np.where(draw == draw[original], 1, n_rows / len(batch))))
    return share if share > _FEW_COPIES else 0.0
