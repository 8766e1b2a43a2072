"""The state of a fit: both functions, and what is known about them."""

from dataclasses import dataclass, field

import numpy as np

from daskivm.kernels.losses import MeanLoss, SpreadLoss
from daskivm.links.index_function import IndexFunction
from daskivm.model import CrossFittedMean, Model
from daskivm.stages.adaptive.link import Fit
from daskivm.stages.adaptive.sample import Sample
from daskivm.stages.adaptive.stein import Stein

MEAN, SPREAD = "mean", "spread"


@dataclass(eq=False)
class Estimate:
    """`fits`, `guesses` and `covariances` are keyed by MEAN and SPREAD.

    A guess is the best direction found for a function that stayed constant.
    """

    stein: Stein
    fits: dict[str, Fit] = field(default_factory=dict)
    guesses: dict[str, IndexFunction] = field(default_factory=dict)
    covariances: dict[str, np.ndarray] = field(default_factory=dict)
    regressor: CrossFittedMean | None = None
    regressor_values: np.ndarray | None = None
    pvalue: float = 1.0
    n_clipped: int | None = None

    @property
    def sample(self) -> Sample:
        return self.stein.sample

    @property
    def residual(self) -> np.ndarray:
        return self.sample.y - (
            self.fits[MEAN].values if self.regressor_values is None else self.regressor_values
        )

    @property
    def standardised_residual(self) -> np.ndarray:
        return self.residual * np.exp(-self.fits[SPREAD].values / 2)

    def varies(self, role: str) -> bool:
        return self.fits[role].function.n_indices > 0

    def loss(self, role: str) -> MeanLoss | SpreadLoss:
        """One function's loss on the sample, given the other."""
        sample = self.sample
        log_variance = self.fits[SPREAD].values if SPREAD in self.fits else None
        if role == SPREAD:
            return SpreadLoss.around(self.residual, log_variance)
        mean = self.fits[MEAN].values if MEAN in self.fits else np.zeros(len(sample))
        # A user's regressor leaves other residuals than the index does, so its variance is no weight here.
        weighted = log_variance is not None and self.regressor is None
        variance = np.exp(log_variance) if log_variance is not None and weighted else np.ones(len(sample))
        return MeanLoss.around(sample.y, mean, variance, sample.n_rows)

    def model(self) -> Model:
        sample = self.sample
        mean, spread = (
            self.fits[r].function if r in self.fits else IndexFunction.constant(0.0) for r in (MEAN, SPREAD)
        )
        return Model(sample.scaling, sample.y_centre, sample.y_scale, mean, spread, self.regressor)
