"""What a fit of the default estimator found, beside the model that predicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

Verdict = Literal["varies", "constant", "unclear"]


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


@dataclass(frozen=True, eq=False)
class Drivers:
    """The table's `columns` that the spread uses, the most important first."""

    columns: np.ndarray
    importance: np.ndarray  # sums to 1
    std_ratio: np.ndarray  # the factor on the deviation, from the 10% quantile to the 90%, or between levels
    effects: Sequence[Effect] = ()  # of the leading ones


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
