"""Counts what Psi_tau cuts, and warns when that is much."""

import warnings
from typing import Any

import numpy as np

from daskivm.errors import DataWarning

_MUCH = 0.05


def tally(cut_rows: np.ndarray, score: np.ndarray, limit: float) -> dict[str, Any]:
    cut_entries = np.count_nonzero(score > limit) + np.count_nonzero(score < -limit)
    return {
        "rows": len(score),
        "cut_rows": np.count_nonzero(cut_rows),
        "cut_scores": cut_entries / score.shape[1],
    }


def warn_if_much_is_cut(counts: dict[str, Any], name: str, tau: float) -> None:
    rows, scores = counts["cut_rows"] / counts["rows"], counts["cut_scores"] / counts["rows"]
    if max(rows, scores) > _MUCH:
        warnings.warn(
            f"Truncation at {name} = {tau:.3g} cut the response to zero in {rows:.0%} of the rows, and "
            f"{scores:.0%} of the scores. The published thresholds suit data of unit scale: rescale the "
            f"data, raise {name}, or use IndexVolatilityRegressor.",
            DataWarning,
            stacklevel=4,
        )
