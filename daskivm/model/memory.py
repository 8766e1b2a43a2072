"""What a fit keeps so that new rows can update it. It is sums and scales, never rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskivm.kernels.clusters import Clustering
from daskivm.kernels.codes import Code
from daskivm.kernels.losses import Tunings
from daskivm.kernels.residuals import Transform
from daskivm.kernels.row_hash import WORD_BITS
from daskivm.kernels.trends import Trends
from daskivm.model.scaling import Scaling
from daskivm.solvers.renewal import Renewable

POOL_BITS = 8  # groups are pooled by so many bits of their hash; a standard error is then good to 5%


@dataclass(frozen=True, eq=False)
class IndexMemory:
    """Of the mean's index, or of the spread's."""

    sums: Renewable
    dense: bool
    covariance: np.ndarray | None  # of the d features at the first fit; None if it is the mean's
    transform: Transform  # of the residual, for the test
    trends: Trends | None  # of that, while the test is open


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
    grouped: bool
    serial_rows: int | None  # which sets the length of a run
    in_time: bool
    interleaved: bool
    mean_in_doubt: bool
    jumps: bool
    cautions: Sequence[str]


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

    @property
    def clustering(self) -> Clustering:
        """For the next rows."""
        pools = np.arange(2**POOL_BITS, dtype=np.uint64) << np.uint64(WORD_BITS - POOL_BITS)
        origin = self.origin
        return Clustering(pools if origin.grouped else None, origin.serial_rows, origin.in_time, self.length)
