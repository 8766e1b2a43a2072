"""The effect of each level of a category. An index, a term or a tree takes it as one column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.row_hash import Purpose, folds
from daskivm.links.function import Rows


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """Effects on the standardised y or on the log-variance. They go by code; the last is a new level's."""

    feature: int
    effects: np.ndarray  # (L + 1,), against the typical level
    errors: np.ndarray  # (L + 1,), with the other columns' effects taken as known
    scale: float  # about the effect's deviation over the rows
    # Only during a fit: the effects without each fold of the rows, and the folds' seed.
    by_fold: np.ndarray | None = None  # (folds, L + 1)
    seed: int = 0
    centre: float = 0.0  # the effect that z counts as zero
    inflation: np.ndarray | None = None  # (L + 1,), of the variances by the other columns; None in format 3

    def errors_against_typical(self, present: np.ndarray) -> np.ndarray:
        """The error of each of the L effects less the mean of those that are `present`."""
        if self.inflation is None:
            return self.errors[:-1]
        variances, count = (self.errors**2 * self.inflation)[:-1], np.count_nonzero(present)
        return np.sqrt(max(1 - 2 / count, 0) * variances + variances[present].sum() / count**2)

    @property
    def count_not_held_out(self) -> int:
        """The number of levels whose rows get the effect that they were fitted to."""
        if self.by_fold is None:
            return 0
        return int(np.sum((self.by_fold[0] == self.effects) & (self.effects != 0)))

    def for_levels(self, count: int) -> "LevelEffects":
        """The effects of so many levels. Each new one starts as any unknown one does."""
        more = (0, count + 1 - len(self.effects))
        effects, errors = (np.pad(values, more, "edge") for values in (self.effects, self.errors))
        inflation = None if self.inflation is None else np.pad(self.inflation, more, "edge")
        return replace(self, effects=effects, errors=errors, inflation=inflation)

    def at(self, codes: np.ndarray, position: np.ndarray | None = None) -> np.ndarray:
        """The effects, in deviations. Training rows give their `position`, and get held-out ones."""
        if position is None or self.by_fold is None:
            return (self.effects[codes.astype(int)] - self.centre) / self.scale
        fold = folds(position, len(self.by_fold), self.seed, Purpose.CROSS_FIT)
        return (self.by_fold[fold, codes.astype(int)] - self.centre) / self.scale


def with_effects(rows: Rows, features: np.ndarray, levels: Sequence[LevelEffects]) -> Rows:
    """Rows of the sorted `features`, with these effects in z."""
    present = [effects for effects in levels if effects.feature in features]
    if not present:
        return rows
    z = rows.z.copy(order="K")
    for effects in present:
        place = np.searchsorted(features, effects.feature)
        z[:, place] = effects.at(rows.x[:, place], rows.position)
    return rows._replace(z=z)
