"""Sample splitting, by row position alone."""

from dataclasses import dataclass

from daskivm.kernels.batch import Batch
from daskivm.kernels.row_hash import Purpose, folds

_FOLDS = 3  # for the mean index, the link and the variance moment


@dataclass(frozen=True)
class Part:
    """Some of the three equal folds of the rows."""

    first: int
    last: int
    seed: int

    @property
    def share(self) -> float:
        return (self.last - self.first + 1) / _FOLDS

    def of(self, batch: Batch) -> Batch:
        if self.share == 1:
            return batch
        fold = folds(batch.position, _FOLDS, self.seed, Purpose.SPLIT)
        return batch.where((fold >= self.first) & (fold <= self.last))


def split_rows(split: bool, link_is_fitted: bool, seed: int) -> tuple[Part, Part, Part]:
    """The rows for the mean index, the link and the variance moment. An unused link's rows go to the last."""
    if not split:
        return Part(0, 2, seed), Part(0, 2, seed), Part(0, 2, seed)
    return Part(0, 0, seed), Part(1, 1, seed), Part(2 if link_is_fitted else 1, 2, seed)
