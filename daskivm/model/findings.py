"""What a fit of the default estimator found, beside the model that predicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

from daskivm.model.background import MEAN_SCORE, SPREAD_SCORE
from daskivm.model.baseline import Baseline
from daskivm.model.fingerprint import Fingerprint

Verdict = Literal["varies", "constant", "unclear"]
RANGE_LEVELS = (0.01, 0.5, 0.99)


class Course(StrEnum):
    """The shape of the spread along an index, the mean or a column."""

    RISING = "rising"
    FALLING = "falling"
    U_SHAPED = "U-shaped"
    HUMPED = "hump-shaped"
    WAVY = "wavy"
    STEADY = "steady"  # one way, from a quiet value to a loud one
    MIXED = "mixed"  # up in some rows, and down in others
    APART = "apart"  # the differences between twins matter more than their level


class Ratio(NamedTuple):
    """A factor on the deviation, with its 90% range."""

    value: float
    lower: float
    upper: float

    @property
    def inverse(self) -> "Ratio":
        return Ratio(1 / self.value, 1 / self.upper, 1 / self.lower)


class Projection(NamedTuple):
    """The reported indices at a row are its `features` times `weights`, with a level as its effect."""

    features: np.ndarray  # (k,)
    weights: np.ndarray  # (k, v)


@dataclass(frozen=True, eq=False)
class ReportedIndex:
    """v orthonormal directions at k of the table's terms, `columns`. The other fields have shape (k, v)."""

    columns: np.ndarray
    coefficients: np.ndarray  # in the units of X
    errors: np.ndarray
    standardised: np.ndarray  # for columns of unit deviation
    standardised_errors: np.ndarray
    # Formats 1 and 2 lack these. There every feature is a term.
    by_column: "ReportedIndex | None" = None  # at the table's columns, each with its whole effect
    projection: Projection | None = None

    @classmethod
    def none(cls) -> "ReportedIndex":
        empty = np.empty((0, 0))
        return cls(np.empty(0, dtype=int), empty, empty, empty, empty)

    @property
    def by_feature(self) -> Projection:
        return self.projection or Projection(self.columns, self.coefficients)

    def dense(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and their errors, each of shape (d, v)."""
        full = np.zeros((2, d, self.coefficients.shape[1]))
        full[:, self.columns] = self.coefficients, self.errors
        return full[0], full[1]


@dataclass(frozen=True)
class Effect:
    """The spread is `ratio` times as large where a column is `loud` as where it is `quiet`."""

    columns: list[int]  # it, then the twins that move with it
    part: str  # of a date, such as "weekday"; else empty
    quiet: str
    loud: str
    ratio: float  # with the other columns held fixed
    overall: float | None  # of a number, between the rows that have about those values
    # Format 2 lacks these.
    lower: float | None = None  # the ratio's 90% range
    upper: float | None = None
    course: str = Course.STEADY.value  # if it is mixed, the ratio is of the change either way
    depends_on: int | None = None  # the column that then sets the direction, if one does


class ByLevel(NamedTuple):
    """The mean log deviation of some rows, with one factor set to each of some levels."""

    feature: int
    codes: np.ndarray
    log_std: np.ndarray


@dataclass(frozen=True, eq=False)
class Drivers:
    """The table's `columns` that the spread uses, the most important first."""

    columns: np.ndarray
    importance: np.ndarray  # sums to 1
    std_ratio: np.ndarray  # the factor on the deviation, from the 10% quantile to the 90%, or between levels
    effects: Sequence[Effect] = ()  # of the leading ones
    # Format 2 lacks these.
    lower: np.ndarray | None = None  # the 90% range of `std_ratio`
    upper: np.ndarray | None = None
    abs_ratio: np.ndarray | None = None  # exp of a row's mean absolute change in log deviation
    by_level: Sequence[ByLevel] | None = None  # of each factor that moves the spread; format 3 lacks it too

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        sizes: np.ndarray,
        ratios: list[Ratio],
        abs_ratios: list[float],
        effects: list[Effect],
    ) -> "Drivers":
        """The importance is in proportion to the `sizes`."""
        ratio, lower, upper = np.reshape(ratios, (-1, len(Ratio._fields))).T
        return cls(columns, sizes / sizes.sum(), ratio, effects, lower, upper, np.array(abs_ratios))

    def as_one(self, n_columns: int) -> list[list[int]]:
        """Each driver with its twins; and both scores of a background, which follow the table's columns."""
        twins = {effect.columns[0]: effect.columns for effect in self.effects}
        scores = [n_columns + SPREAD_SCORE, n_columns + MEAN_SCORE]
        groups: list[list[int]] = []
        for column in self.columns.tolist():
            taken = {member for group in groups for member in group}
            if column not in taken:
                group = scores if column in scores else twins.get(column, [column])
                groups.append([member for member in group if member not in taken])
        return groups


class Combination(NamedTuple):
    """The spread along one variance index: its `Course`, and a factor with its 90% range."""

    course: str
    ratio: float
    lower: float
    upper: float


class Coverage(NamedTuple):
    """How often the intervals of one level hold y."""

    nominal: float
    overall: float
    shares: np.ndarray  # by group
    band: tuple[float, float]  # what chance or a harmless error allows a group
    overall_band: tuple[float, float]

    @property
    def misses(self) -> np.ndarray:
        return self.shares[(self.shares < self.band[0]) | (self.shares > self.band[1])]


class Following(NamedTuple):
    """How the spread follows the predicted mean."""

    share: float  # of the variance of the log deviation
    course: str
    power: float | None  # if the deviation goes about as a power of the mean
    beyond: Drivers  # among rows of the same mean


@dataclass(frozen=True, eq=False)
class Findings:
    verdict: Verdict
    pvalue: float  # of "the residuals' spread does not depend on x"
    cautions: list[str]
    drivers: Drivers | None  # None in a model saved in format 1
    index_share: float
    follows_mean: bool  # the spread is mostly a function of the mean's level
    mean_index: ReportedIndex
    variance_index: ReportedIndex
    n_clipped: int  # rows beyond a fence, in a column of an index
    std_range: np.ndarray  # the 1%, 50% and 99% quantiles of the predicted deviation
    constant_std: float  # the residuals' root mean square: the baseline for the spread
    by_group: bool = False  # whether tests and errors allow for dependence within groups,
    by_run: bool = False  # and between neighbouring rows
    target: str = "y"
    r_squared: float | None = None  # of the mean, on the sample
    gain: float | None = None  # in Gaussian log-likelihood a row over a constant spread, on the sample
    # Formats 1 and 2 lack these.
    combinations: Sequence[Combination] = ()
    following: Following | None = None  # None also if the spread hardly follows the mean
    unseen_ratio: float | None = None  # if the test found none, the least ratio that it likely would
    exact: bool = False  # y is a function of the columns
    small_effects: float | None = None  # the share of the fitted mean's variance that a background tells
    only_shape: bool = False  # of the noise changes, and not its standard deviation
    coverages: Sequence[Coverage] = ()  # at the fit's held-out values; an update has none
    fingerprint: Fingerprint | None = None  # over the model's columns
    baseline: Baseline | None = None
    holdout: dict[str, float] | None = None  # the scores of rows that the command kept out of the fit

    def baseline_or(self, rows: float) -> Baseline:
        """An older model is taken to have been right on so many `rows`."""
        return self.baseline or Baseline.flawless(rows)
