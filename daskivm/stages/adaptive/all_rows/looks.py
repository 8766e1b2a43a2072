"""What a sweep says of a wide table's columns: which stand out, and whether the rest matter together."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from daskivm.kernels.batch import Batch, weighted
from daskivm.kernels.clusters import Clustering
from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.kernels.row_hash import FOLDS, Purpose, folds
from daskivm.kernels.twins import centred_ranks
from daskivm.stages.adaptive.indices.state import Role, Settings
from daskivm.stages.adaptive.sample.rows import Sample

_COMMON_VALUE = 0.01  # of the rows; those that share such a y are spread over the folds
_SERIAL = 0.5  # a correlation; with less, the row before tells under a quarter of the variance
_FOLD_CLIP = 2.0  # a fold's z-value; no few columns can then pass for many
_TELLING_T = 2.5  # on 9 degrees of freedom; chance gives it once in 60, and then costs only passes


@dataclass(frozen=True, eq=False)
class Folding:
    """Gives a row its fold by its cluster, or else by the rank of its y.

    Copies of a row then share a fold, and the order of the rows does not matter.
    """

    clustering: Clustering
    values: np.ndarray  # of y in a sample, sorted and distinct
    is_common: np.ndarray  # for each
    seed: int

    @classmethod
    def of(cls, sample: Batch, length: int, settings: Settings) -> "Folding":
        """The folding, in runs if y is serial. A ridge could learn from neighbours, and so hide that."""
        in_runs = settings.serial or (settings.serial is None and _follows_neighbours(sample))
        clustering = Clustering.of(sample.group)
        if in_runs:
            clustering = replace(clustering, serial_rows=length, in_time=True)
        values, counts = np.unique(sample.y, return_counts=True)
        return cls(clustering, values, counts > max(_COMMON_VALUE * len(sample), FOLDS), settings.seed)

    def held_out(self, batch: Batch) -> np.ndarray:
        """Whether each row is in each fold, shape (F, n)."""
        if self.clustering.count:
            units = self.clustering.fold_units(batch)
        else:
            rank = np.minimum(np.searchsorted(self.values, batch.y), len(self.values) - 1)
            units = np.where(self.is_common[rank], batch.position, rank)
        return folds(units, FOLDS, self.seed, Purpose.BACKGROUND) == np.arange(FOLDS)[:, None]

    def split(self, values: np.ndarray, batch: Batch) -> np.ndarray:
        """The weighted values, each in the column of its row's fold; shape (n, F)."""
        return weighted((self.held_out(batch) * values).T, batch.weight)


def _follows_neighbours(sample: Batch) -> bool:
    """Whether y has a high rank correlation with the row before. A table sorted by y does not count."""
    ranks, beside = centred_ranks(sample.y), np.diff(sample.position) == 1
    before, after = ranks[:-1][beside], ranks[1:][beside]
    is_sorted = np.all(after >= before) or np.all(after <= before)
    return bool(before @ after > _SERIAL * (after @ after) and not is_sorted)


class Look(NamedTuple):
    """Every column against one role's scores."""

    statistics: np.ndarray  # (d,): the greatest chi-squared of the column or its square
    by_fold: np.ndarray  # (F, d): its z-value in each fold of the rows

    @classmethod
    def of_both(cls, z_values: np.ndarray, split: Role) -> dict[Role, "Look"]:
        """Both roles' looks, from the z-values of their scores and then of one of them `split` by fold."""
        statistics, by_fold = np.max(z_values[:, :2] ** 2, axis=0), z_values[0, 2 : 2 + FOLDS]
        return {
            role: cls(statistics[k], by_fold if role is split else 0 * by_fold) for k, role in enumerate(Role)
        }

    @classmethod
    def of_sample(cls, sample: Sample, fold: np.ndarray, scores: np.ndarray) -> "Look":
        """The look at the columns' lines alone, from rows in memory."""
        split = (fold == np.arange(FOLDS)[:, None]) * sample.sampling.weigh(scores)
        sums = split @ sample.z - np.outer(split.sum(axis=1), sample.centres)
        by_fold = sums / np.outer(np.linalg.norm(split, axis=1) + TINY_DEVIATION, sample.deviations)
        return cls(by_fold.sum(axis=0) ** 2 / FOLDS, by_fold)

    def standing_out(self, penalty: float) -> np.ndarray:
        return standing_out(self.statistics, self.linear, penalty)

    @property
    def linear(self) -> np.ndarray:
        """The chi-squared of each column's line."""
        return self.by_fold.sum(axis=0) ** 2 / len(self.by_fold)

    def is_diffuse(self, penalty: float) -> bool:
        """Whether the folds agree on the faint columns, and those outweigh the ones that stand out.

        Each pair of folds gives the sum over columns of z z', which has mean zero if no column matters,
        however the columns are correlated. Near-copies of a few strong columns would also agree, so those
        get their sparse fit first.
        """
        linear, strong = self.linear, self.standing_out(penalty)
        faint = np.delete(np.clip(self.by_fold, -_FOLD_CLIP, _FOLD_CLIP), strong, axis=1)
        agreements = (faint @ faint.T)[np.triu_indices(len(faint), 1)]
        agree = agreements.mean() * np.sqrt(len(agreements)) > _TELLING_T * agreements.std(ddof=1)
        return bool(agree and np.delete(linear - (linear > 0), strong).sum() > linear[strong].sum())


def standing_out(statistics: np.ndarray, bulk: np.ndarray, penalty: float) -> np.ndarray:
    """The columns whose chi-squared passes the penalty after genomic control, the strongest first.

    A dense background inflates all the chi-squareds in the `bulk`, by a factor that their median tells.
    """
    inflation = max(np.median(bulk[bulk > 0]) / chdtri(1, 1 / 2), 1) if bulk.any() else 1
    passing = np.flatnonzero(statistics > penalty * inflation)
    return passing[np.argsort(-statistics[passing], kind="stable")]
