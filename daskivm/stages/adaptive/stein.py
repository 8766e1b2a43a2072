"""Stein moments with bounded, centred weights and truncated scores.

Stein's identities hold for any function of the residual, so a bounded one can stand in for its square. The
scores are those of a Gaussian with the data's covariance C: the sums are taken on the truncated columns, and
C is applied afterwards, in memory.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskivm.designs import Design
from daskivm.kernels.block import Block
from daskivm.kernels.losses import tamed_rms, typical_square
from daskivm.kernels.lottery import Purpose, folds
from daskivm.kernels.truncated import weighted_gram
from daskivm.stages.adaptive.sample import Sample, Settings
from daskivm.stages.moments import WeightedMoment, fit_design, scores

_TRUNCATION = 4.0
_WEIGHT_BOUND = 4.0


@dataclass(frozen=True)
class Weights:
    """A bounded function of the residual, with mean zero and unit variance on the sample.

    For the mean it is the residual. For the spread it is log(r^2 + softening) - slope * r, where the slope
    makes it insensitive to a small error in the mean, as skewed noise would otherwise not be.
    """

    reach: float
    softening: float | None = None
    slope: float = 0.0
    centre: float = 0.0
    scale: float = 1.0
    remainder: float = 0.0

    @classmethod
    def for_mean(cls, residual: np.ndarray) -> "Weights":
        return cls(3 * np.sqrt(typical_square(residual**2)))._standardised(residual)

    @classmethod
    def for_spread(cls, residual: np.ndarray) -> "Weights":
        softening = 0.3 * typical_square(residual**2)
        slope = float(np.mean(2 * residual / (residual**2 + softening)))
        return cls(6 * tamed_rms(residual), softening, slope)._standardised(residual)

    def _standardised(self, residual: np.ndarray) -> "Weights":
        raw = self._raw(residual)
        weights = replace(self, centre=float(raw.mean()), scale=max(float(raw.std()), 1e-9))
        return replace(weights, remainder=float(weights(residual).mean()))

    def _raw(self, residual: np.ndarray) -> np.ndarray:
        held = np.clip(residual, -self.reach, self.reach)
        if self.softening is None:
            return held / self.reach
        return np.log(residual**2 + self.softening) - self.slope * held

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        scaled = (self._raw(residual) - self.centre) / self.scale
        return np.clip(scaled, -_WEIGHT_BOUND, _WEIGHT_BOUND) - self.remainder


@dataclass(frozen=True, eq=False)
class MomentKernel:
    """Both orders of moment, for each of two halves of the rows."""

    centre: np.ndarray
    seed: int
    design: Design | None
    tau: float

    def truncated(self, z: np.ndarray) -> np.ndarray:
        t = np.clip(z, -_TRUNCATION, _TRUNCATION, order="C")
        t -= self.centre
        return t

    def __call__(self, block: Block, t: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        in_first = folds(block.rows, 2, self.seed, Purpose.HALVES) == 0
        halves = np.stack([in_first, ~in_first]) * weights
        sums = {
            "rows": np.array([np.count_nonzero(in_first), np.count_nonzero(~in_first)]),
            "weight": halves.sum(axis=1),
            "weight_squares": weights @ weights,
            "first": halves @ t,
            "second": np.stack([weighted_gram(t, half) for half in halves]),
        }
        if self.design is not None:
            weighed = block._replace(y=weights)
            sums["design"] = {
                order: WeightedMoment(self.design, order, self.tau**order)(weighed) for order in (1, 2)
            }
        return sums


@dataclass(frozen=True, eq=False)
class Moments:
    """E[w t] and E[w (t t' - C)], scaled so that an entry's noise is that of one row's t or t t'."""

    first: np.ndarray
    second: np.ndarray


@dataclass(frozen=True, eq=False)
class Evidence:
    """The moments of one set of weights: over all the rows, over each half, and those to start from."""

    whole: Moments
    halves: tuple[Moments, Moments]
    start: Moments


def shrunk_inverse_root(values: np.ndarray, vectors: np.ndarray, n: int) -> np.ndarray:
    """C^-1/2 from C's spectrum, shrunk by about as much as n rows leave C uncertain."""
    return (vectors / np.sqrt(np.maximum(values, 0) + len(values) / n + 1e-4)) @ vectors.T


class Stein:
    """The sample's truncated columns, and the moments of weights against them."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.sample = sample
        design, tau = settings.design, np.inf
        if design is not None:
            design = design.select(sample.scaling.columns) if sample.screened else design  # type: ignore[attr-defined]
            design = fit_design(design, sample.block.x)
            tau = 2 * _TRUNCATION * max(tamed_rms(score) for score in scores(design, sample.block.x[:4096]).T)
        self.t = np.clip(sample.z, -_TRUNCATION, _TRUNCATION, order="C")
        self.kernel = MomentKernel(self.t.mean(axis=0), settings.seed, design, tau)
        self.t -= self.kernel.centre
        self.covariance = self.t.T @ self.t / len(sample)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self.covariance)

    @cached_property
    def inverse_root(self) -> np.ndarray:
        return shrunk_inverse_root(*self.spectrum, len(self.sample))

    @cached_property
    def product_variance(self) -> np.ndarray:
        """The variance of each t_j t_k."""
        squares = self.t**2
        return squares.T @ squares / len(squares) - self.covariance**2

    def on_sample(self, weights: np.ndarray) -> Evidence:
        return self.evidence(self.kernel(self.sample.block, self.t, weights))

    def evidence(self, sums: dict[str, Any]) -> Evidence:
        n = sums["rows"].sum()
        deviation = np.sqrt(max(sums["weight_squares"] / n - (sums["weight"].sum() / n) ** 2, 1e-12))
        first, second = sums["first"], sums["second"] - sums["weight"][:, None, None] * self.covariance

        def scaled(first: np.ndarray, second: np.ndarray, rows: int) -> Moments:
            noise = deviation * np.sqrt(max(rows, 1))
            return Moments(first / noise, second / noise)

        start = whole = scaled(first.sum(axis=0), second.sum(axis=0), n)
        if "design" in sums:
            # A design's moments point along the index as they are; C undoes the whitening to come.
            undo = self.covariance * self.sample.scaling.scale
            start = scaled(undo @ sums["design"][1], undo @ sums["design"][2] @ undo.T, n)
        one, other = (scaled(first[k], second[k], sums["rows"][k]) for k in (0, 1))
        return Evidence(whole, (one, other), start)
