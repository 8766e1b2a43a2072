"""What a fit keeps so that new rows can update it. It is sums and scales, never rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.clusters import Clustering
from daskivm.kernels.codes import Code
from daskivm.kernels.losses import Tunings
from daskivm.kernels.residuals import Transform
from daskivm.kernels.trends import Trends
from daskivm.model.baseline import CellSums
from daskivm.model.fingerprint import Fingerprint
from daskivm.model.scaling import Scaling
from daskivm.solvers.renewal import Renewable

MOST_FILES = 100_000  # the latest are known again; they take 2 MB


@dataclass(frozen=True, eq=False)
class IndexMemory:
    """What is kept of the mean's index, or of the spread's."""

    sums: Renewable
    dense: bool
    covariance: np.ndarray | None  # of the d features at the first fit; None if it is the mean's
    transform: Transform  # of the residual, for the test
    trends: Trends | None  # of the transformed residual, until the test is decided


@dataclass(frozen=True, eq=False)
class Origin:
    """What the first fit settled."""

    columns: np.ndarray  # of the table, that it worked on
    scaling: Scaling  # of all their features
    codes: Sequence[Code]  # whose rows are dropped
    tunings: Tunings
    cutoff: float  # a larger standardised residual counts as if it were this large
    square_noise: float  # the variance of its square
    seed: int
    rows: int
    sampled: int
    mean_weight: float | None  # in the user's units; None if there were no weights
    grouped: int  # in so many ways; format 3 has a boolean
    serial_rows: int | None  # which sets the length of a run
    in_time: bool
    interleaved: bool
    mean_in_doubt: bool
    jumps: bool
    cautions: Sequence[str]  # and those of later rows, which stay too
    tree_share: float = 0.0  # the variance that the mean's trees tell, over the residuals'; format 3 lacks it


@dataclass(frozen=True, eq=False)
class Memory:
    origin: Origin
    mean: IndexMemory
    spread: IndexMemory
    terms: np.ndarray | None  # the information of a corrected mean's smooth terms
    rows: int  # in use so far
    length: int  # of all the tables so far, end to end
    weight: float  # of those rows, where one of the first fit's has 1
    y_moments: np.ndarray  # (2,), the mean of the standardised y and of its square
    # Format 3 lacks these.
    later: CellSums | None = None  # of the rows since the first fit, each before it was learnt
    fingerprint: Fingerprint | None = None  # over columns in use or not
    files: Sequence[str] = ()  # a hash of the path, size and time of each that the command has read

    @property
    def clustering(self) -> Clustering:
        """The rule that gives the next rows their clusters."""
        pooled = Clustering.pooled(self.origin.grouped, self.origin.serial_rows)
        return replace(pooled, in_time=self.origin.in_time, first_row=self.length)
