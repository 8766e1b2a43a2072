"""How the rows were sampled: their weights, and the clusters within which they may be dependent.

A sum of scores has the variance of the sum over clusters of (S_g - its share of the total)^2, whatever the
dependence within one. Its ratio to the variance for independent rows is Kish's design effect. Independent
clusters may be pooled and stay independent, so a fixed number of them serves for any number of groups.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr, stdtrit

from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.robust import TINY_VARIANCE, winsorized
from daskivm.kernels.row_hash import WORD_BITS
from daskivm.kernels.statistic import Sums

MOST_CLUSTERS = 1024  # a standard error is then good to 2%
POOL_BITS = 8  # groups are pooled by so many bits of their hash; a standard error is then good to 5%
_RUNS = (16, 256)  # fewer say too little of a variance; with more, a long memory would span them
_HELD_OUT_A_RUN = 4
SPELLS = 20  # four a fold; shorter ones would reward filling in between days, which no forecast can do
TELLING_Z = 3.0  # selection and the checks decide near this z-value
_FEWEST_DEGREES = 4  # below this, Student's quantile would forbid every column; a caution speaks instead
_OFFSET = 2**-0.5  # irrational, so that whole weights never lie on the edge between two copies


def run_length(n_rows: int) -> int:
    """The rows in each of sqrt(n) / 2 runs. Their number and length both grow, as consistency needs."""
    return -(-n_rows // int(np.clip(np.sqrt(n_rows) / 2, *_RUNS)))


def held_out_run_length(n_rows: int) -> int:
    """A shorter run, so that a holdout samples all of the table: one sorted by city loses no city."""
    return -(-run_length(n_rows) // _HELD_OUT_A_RUN)


@dataclass(frozen=True, eq=False)
class ClusterSums(Sums):
    """The sums of k scores, for each of G clusters in each of the ways to cluster the rows."""

    sizes: np.ndarray  # (ways, G), the sums of the weights
    squares: np.ndarray  # (ways, G), those of their squares
    totals: np.ndarray  # (ways, G, k)

    @property
    def shares(self) -> np.ndarray:
        return self.sizes / self.sizes.sum(axis=1, keepdims=True)

    @cached_property
    def deviations(self) -> np.ndarray:
        """D, such that D'D is the covariance of the k totals. The variances of the ways add, to be safe."""
        centred = self.totals - self.shares[:, :, None] * self.totals.sum(axis=1, keepdims=True)
        counts = np.count_nonzero(self.sizes, axis=1)[:, None, None]
        return (centred * np.sqrt(counts / np.maximum(counts - 1, 1)))[self.sizes > 0]

    @property
    def degrees(self) -> float:
        """That covariance's degrees of freedom: Kish's effective number of clusters, less one."""
        effective = self.squares.sum(axis=1) ** 2 / np.sum(self.squares**2, axis=1)
        return max(float(effective.min()) - 1, 1.0)

    def widening(self, z: float) -> float:
        """(Student's quantile / z)^2: what a variance from so few clusters must grow by, to be read at z."""
        return float(stdtrit(max(self.degrees, _FEWEST_DEGREES), ndtr(z)) / z) ** 2

    def variances(self, mixing: np.ndarray | None = None, z: float = TELLING_Z) -> np.ndarray:
        """The variances of the totals, or of their combinations `mixing`, to be read at z."""
        deviations = self.deviations if mixing is None else self.deviations @ mixing
        return np.sum(deviations**2, axis=0) * self.widening(z)

    def design_effects(self, plain: np.ndarray | float, mixing: np.ndarray | None = None) -> np.ndarray:
        """The variances of the totals, or of their combinations `mixing`, over their `plain` ones."""
        return np.maximum(self.variances(mixing) / np.where(np.greater(plain, 0), plain, np.inf), 1)


@dataclass(frozen=True, eq=False)
class Sampling:
    """The weights and clusters of n rows. By default they are independent, and count alike."""

    weight: np.ndarray | None = None  # (n,), of mean one
    cluster: np.ndarray | None = None  # (ways, n), each below `count`
    count: int = 0
    dependent: bool = False  # if not, the clusters serve only to find the variance under weights
    # Places of rows, each repeated in proportion to its weight. Their quantiles are the weighted ones.
    resample: np.ndarray | slice = field(default_factory=lambda: slice(None))

    def weigh(self, values: np.ndarray) -> np.ndarray:
        return weighted(values, self.weight)

    def units(self, position: np.ndarray) -> np.ndarray:
        """Each row's cluster; or its position, if the rows are independent."""
        return self.cluster[0] if self.dependent and self.cluster is not None else position

    def spread_out(self, scores: np.ndarray) -> sparse.csr_array:
        """Each row's score in the column of each of its clusters, shape (n, ways * G)."""
        assert self.cluster is not None
        ways, n = self.cluster.shape
        columns = (self.cluster.T + self.count * np.arange(ways)).ravel()
        return sparse.csr_array(
            (np.repeat(scores, ways), columns, np.arange(0, ways * n + 1, ways)), (n, ways * self.count)
        )

    def gathered(self, totals: np.ndarray) -> ClusterSums:
        """The sums by cluster, from the product of the transposed `spread_out` with a matrix."""
        return ClusterSums(*self._sizes, totals.reshape(len(self._sizes[0]), self.count, totals.shape[1]))

    def sums(self, scores: np.ndarray, columns: np.ndarray) -> ClusterSums | None:
        """Sums by cluster of weighted scores (n,) times columns (n, k). None without clusters."""
        return None if self.cluster is None else self.gathered(self.spread_out(scores).T @ columns)

    def design_effects(self, scores: np.ndarray, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The design effect, at least 1, of the scores' covariance with each of z's `columns`."""
        if self.cluster is None:
            return np.ones(len(columns))
        shares, centred = self.weigh(np.full(len(z), 1 / len(z))), np.ascontiguousarray(z[:, columns])
        centred -= shares @ centred
        plain = scores @ scores * np.einsum("i,ij,ij->j", shares, centred, centred)
        return self.gathered(self.spread_out(scores).T @ centred).design_effects(plain)

    def design_effect(self, scores: np.ndarray) -> float:
        """The design effect of the scores' sum."""
        sums = self.sums(scores, np.ones((len(scores), 1)))
        return 1.0 if sums is None else float(sums.design_effects(len(scores) * scores.var())[0])

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.cluster is not None
        weight = self.weigh(np.ones(self.cluster.shape[1]))
        sizes, squares = (
            np.array([np.bincount(way, w, self.count) for way in self.cluster]) for w in (weight, weight**2)
        )
        return sizes, squares


INDEPENDENT = Sampling()


@dataclass(frozen=True, eq=False)
class Clustering:
    """The rule that gives any row of the table its clusters: by its groups, and by its run of rows."""

    # For each way of grouping, sorted hashes. The groups from one up to the next share a cluster.
    edges: tuple[np.ndarray, ...] = ()
    serial_rows: int | None = None  # the table's length, if its neighbouring rows are dependent
    in_time: bool = False  # their order is known to be time
    first_row: int = 0  # of a table that follows others; its runs take the clusters in turn

    @classmethod
    def of(cls, group: np.ndarray | None) -> "Clustering":
        """The rule for the sample's groups. While they are few enough, each is a cluster of its own."""
        edges = []
        for labels in () if group is None else group.T:
            known = np.unique(labels)
            count = min(len(known), MOST_CLUSTERS)
            edges.append(known[np.arange(count) * len(known) // count])
        return cls(tuple(edges))

    @classmethod
    def pooled(cls, ways: int, serial_rows: int | None) -> "Clustering":
        """The rule for groups that are not known yet: by the first bits of their hashes."""
        pools = np.arange(2**POOL_BITS, dtype=np.uint64) << np.uint64(WORD_BITS - POOL_BITS)
        return cls((pools,) * ways, serial_rows)

    @property
    def count(self) -> int:
        """The most clusters in any way; 0 if the rows are independent."""
        runs = -(-self.serial_rows // run_length(self.serial_rows)) if self.serial_rows else 0
        return max([runs, *map(len, self.edges)])

    def in_pools(self, sums: ClusterSums | None) -> ClusterSums | None:
        """Sums by these clusters, for the `pooled` ones that later rows join. Weights alone need none."""
        if sums is None or not self.edges:
            return sums if self.count else None
        places = np.tile(np.arange(self.count) % 2**POOL_BITS, (len(sums.sizes), 1))
        for way, edges in enumerate(self.edges):
            places[way, : len(edges)] = edges >> np.uint64(WORD_BITS - POOL_BITS)
        pools = 1.0 * (places[:, None, :] == np.arange(2**POOL_BITS)[:, None])
        sizes, squares = (np.einsum("wpg,wg->wp", pools, sizes) for sizes in (sums.sizes, sums.squares))
        return ClusterSums(sizes, squares, pools @ sums.totals)

    def fold_units(self, batch: Batch) -> np.ndarray:
        """What a fold keeps together: a group of the first way, or else a run, short unless it is of time."""
        if not self.edges and (rows := self.serial_rows):
            return batch.position // (-(-rows // SPELLS) if self.in_time else held_out_run_length(rows))
        return self.sampling(batch).units(batch.position)

    def sampling(self, batch: Batch) -> Sampling:
        ways = []
        for edges, labels in zip(self.edges, () if batch.group is None else batch.group.T, strict=False):
            ways.append((np.searchsorted(edges, labels, "right") - 1) % len(edges))
        if self.serial_rows:
            ways.append((self.first_row + batch.position) // run_length(self.serial_rows) % self.count)
        if ways:
            return Sampling(batch.weight, np.array(ways), self.count, dependent=True)
        if batch.weight is None:
            return INDEPENDENT
        return Sampling(batch.weight, batch.position[None] % MOST_CLUSTERS, MOST_CLUSTERS)


def systematic_resample(batch: Batch) -> np.ndarray | slice:
    """n places, drawn at even steps of weight along the sorted y; so the rows' order does not matter."""
    if batch.weight is None:
        return slice(None)
    order = np.lexsort((*batch.x.T[:1], batch.y))
    reached = np.cumsum(batch.weight[order])
    steps = (np.arange(len(batch)) + _OFFSET) * (reached[-1] / len(batch))
    return np.sort(order[np.searchsorted(reached, steps)])


def paired_z_value(gains: np.ndarray, sampling: Sampling) -> float:
    """A paired t statistic of each row's fall in a loss, which no few rows can decide."""
    gains = winsorized(gains)
    variance = gains.var() * sampling.design_effect(gains) / len(gains)
    return float(gains.mean() / np.sqrt(variance + TINY_VARIANCE))
