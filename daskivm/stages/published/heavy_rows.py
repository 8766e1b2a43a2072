"""Warns when the heaviest few rows, or noise, give a penalised moment its direction."""

import warnings
from dataclasses import dataclass

import numpy as np

from daskivm.errors import DataWarning

_FEW = 3
_DECISIVE = 0.5  # of what the index gains over the penalty


@dataclass(frozen=True, eq=False)
class Heaviest:
    """The few rows with the largest squared residuals, in falling order."""

    w: np.ndarray
    scores: np.ndarray  # (rows, d)

    @classmethod
    def of(cls, w: np.ndarray, scores: np.ndarray) -> "Heaviest":
        rows = np.argpartition(-w, min(_FEW, len(w)) - 1)[:_FEW]
        rows = rows[np.argsort(-w[rows])]
        return cls(w[rows], scores[rows])

    def __add__(self, other: "Heaviest") -> "Heaviest":
        return Heaviest.of(np.append(self.w, other.w), np.vstack([self.scores, other.scores]))


def warn_if_fragile(
    heaviest: Heaviest, n: int, index: np.ndarray, order: int, objective: float, penalty: float
) -> None:
    """A row adds w (G'S)^order / n to the `objective` of the index G, of shape (d, v)."""
    theirs = abs(heaviest.w @ np.sum((heaviest.scores @ index) ** order, axis=1)) / n
    if theirs > _DECISIVE * objective:
        why = f"The {len(heaviest.w)} heaviest rows decide the variance index"
    elif order == 2 and objective < penalty:
        why = "The variance index hardly stands out from the moment's noise"
    else:
        return
    way_out = (
        "Use more rows, or IndexVolatilityRegressor, which needs far fewer and bounds each one's weight."
    )
    warnings.warn(f"{why}, so it may be wrong. {way_out}", DataWarning, stacklevel=3)
