"""In format 2, each of a category's terms was a feature of its own."""

import numpy as np

from daskivm.model.encoding import Factor, Levels


class Indicators(Levels):
    @property
    def factors(self) -> list[Factor | None]:
        return [None] * len(self.shown)

    def features(self, values: np.ndarray) -> np.ndarray:
        return self.indicators(values)

    def names(self, column: str) -> list[str]:
        return self.term_names(column)

    def compared(self, effects: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
        """The common ones, then any one of those pooled."""
        keys = np.append(self.keys, np.setdiff1d(self.seen, self.keys))[: len(self.labels)]
        return keys, list(self.labels[: len(keys)])
