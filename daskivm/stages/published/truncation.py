"""Counts what Psi_tau cuts, and warns when that is much."""

import warnings
from dataclasses import dataclass

import numpy as np

from daskivm.errors import DataWarning
from daskivm.kernels.statistic import Sums

_MUCH = 0.05  # beyond this, the cut changes the moment and not just its tails


@dataclass(frozen=True, eq=False)
class Tally(Sums):
    rows: int = 0
    cut_rows: int = 0
    cut_scores: float = 0.0  # in rows' worth of entries

    @classmethod
    def of(cls, cut_rows: np.ndarray, score: np.ndarray, limit: float) -> "Tally":
        """`score` need hold only the rows with an entry beyond `limit`."""
        cut_entries = np.count_nonzero(np.abs(score) > limit)
        return cls(len(cut_rows), int(np.count_nonzero(cut_rows)), int(cut_entries) / score.shape[1])


def warn_if_much_is_cut(tally: Tally, name: str, tau: float) -> None:
    rows, scores = tally.cut_rows / tally.rows, tally.cut_scores / tally.rows
    if max(rows, scores) > _MUCH:
        warnings.warn(
            f"Truncation at {name} = {tau:.3g} cut the response to zero in {rows:.0%} of the rows, and "
            f"{scores:.0%} of the scores. The published thresholds suit data of unit scale: rescale the "
            f"data, raise {name}, or use IndexVolatilityRegressor.",
            DataWarning,
            stacklevel=4,
        )
