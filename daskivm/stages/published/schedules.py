"""The paper's thresholds, for a moment over n rows and d columns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Schedule:
    n: float
    d: int
    n_indices: int = 1

    @property
    def _ratio(self) -> float:
        return float(self.n / np.log(max(self.d, 2)))

    @property
    def tau(self) -> float:
        return (15 if self.n_indices == 1 else 10) * self._ratio ** (1 / 6)

    @property
    def penalty(self) -> float:
        return (0.1 if self.n_indices == 1 else 0.01) * self._ratio**-0.5

    @property
    def mean_tau(self) -> float:
        """Appendix A gives only the rate; the constant is that of `tau`."""
        return 15 * self._ratio ** (1 / 4)

    @property
    def soft_kappa(self) -> float:
        return (self._ratio * self.d) ** -0.5
