"""Counts the rows that hold something which a model has not seen, so that `predict` can say so."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskivm.errors import listed
from daskivm.kernels.batch import surely_finite
from daskivm.model.encoding import Levels
from daskivm.model.predictor import Model


@dataclass(frozen=True, eq=False)
class Novelty:
    model: Model
    names: Sequence[str]  # of its columns

    def counts(self, x: np.ndarray) -> np.ndarray:
        """For each column, the rows with a new level or a gap that has no term; then those out of range."""
        functions, counts = self.model.functions, np.zeros(len(self.names) + 1, dtype=int)
        has_gaps = not surely_finite(x)
        for k, j in enumerate(functions.columns):
            encoding = functions.schema.by_column.get(j)
            if isinstance(encoding, Levels):
                counts[k] = np.count_nonzero(encoding.unseen(x[:, k]))
            elif has_gaps and functions.schema.fills_gaps(j):
                counts[k] = np.count_nonzero(~np.isfinite(x[:, k]))
        if self.model.extent:
            counts[-1] = np.count_nonzero(self.model.extent.outside(functions.features(x)))
        return counts

    def warnings(self, counts: np.ndarray, rows: int) -> Iterator[str]:
        if new := [
            f"{name!r} ({count:,} of {rows:,} rows)"
            for name, count in zip(self.names, counts, strict=False)
            if count
        ]:
            wider = "" if self.model.stand_ins is None else ", with a wider spread"
            yield (
                f"Some rows hold an unseen level, or a gap where the fit saw none or too few: "
                f"{listed(new)}. They are predicted as for a typical level or value{wider}. Check the "
                "spelling, or fit again."
            )
        if self.model.extent and (message := self.model.extent.warning(int(counts[-1]), rows)):
            yield message
