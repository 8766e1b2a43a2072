"""The values that y can take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskivm.kernels.codes import IN_Y, Code


@dataclass(frozen=True, eq=False)
class Support:
    """The least and greatest possible y, or None; and y's missing-value codes."""

    low: float | None
    high: float | None
    codes: Sequence[Code]

    @property
    def bounds(self) -> tuple[float, float]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def held(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self.bounds)

    def admitting(self, y: np.ndarray, codes: Sequence[Code]) -> "Support":
        """The support after more rows, and with the `codes` so far. A bound that a row passes was none."""
        (low, high), own = self.bounds, [code for code in codes if code.column == IN_Y]
        return Support(self.low if y.min() >= low else None, self.high if y.max() <= high else None, own)


UNBOUNDED = Support(None, None, ())
