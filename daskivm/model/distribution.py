"""The predictive distribution of y at each row. Quantiles, the CDF and intervals all come from it.

y is one of a few atoms, each with a chance that depends on the row. Or else it is mean + std * w(e), held
within its support. The residual e has one law for all rows, and w is a rising broken line that depends on
the row, through which skew and tails may change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit, ndtr, ndtri

from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.links.terms import Margin, column_of
from daskivm.model.functions import Functions
from daskivm.model.support import Support

# Normal scores, out to one row in a billion. They are part of the model format.
SCORES = np.linspace(-6, 6, 481)
_ROOM = (0.1, 8.0)  # deviations from the mean to a bound; from further off, it no longer shapes the noise
# Of w's steps, in deviations. The spread sets the scale, so a step outside these has fitted ties or noise.
_LOG_SPACINGS = np.log([0.03, 8.0])


class Forecast(NamedTuple):
    """What the fitted functions say of n rows."""

    mean: np.ndarray  # in the units of y, before any bound
    std: np.ndarray
    z: np.ndarray  # (n, k)
    fitted: np.ndarray  # (n, 2): the mean and the log-variance of the standardised y

    @classmethod
    def of(cls, functions: Functions, z: np.ndarray, m: np.ndarray, h: np.ndarray) -> "Forecast":
        mean, std = functions.y_centre + functions.y_scale * m, functions.y_scale * np.exp(h / 2)
        return cls(mean, std, z, np.column_stack([m, h]))

    def base(self, support: Support) -> np.ndarray:
        """Shape (n, 4): the fitted values, then the log of the room to each bound."""
        low, high = support.bounds
        rooms = np.clip(np.column_stack([self.mean - low, high - self.mean]) / self.std[:, None], *_ROOM)
        return np.hstack([self.fitted, np.log(rooms)])


class Distribution(Protocol):
    """Of n rows."""

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Shape (n, L), at L rising levels."""
        ...

    def cdf(self, y: np.ndarray, *, strict: bool = False) -> np.ndarray:
        """The chance of a value at or below y; if `strict`, below it."""
        ...


@dataclass(frozen=True, eq=False)
class Additive:
    """m functions of a row, each a constant plus splines in columns of z or of the base."""

    constants: np.ndarray  # (m,)
    margins: Sequence[Margin]

    def __call__(self, z: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Shape (m, n)."""
        parts = (one.basis(column_of(one.column, z, base)) for one in self.margins)
        return sum(parts, np.repeat(self.constants[:, None], len(z), axis=1))

    def over(self, places: np.ndarray) -> "Additive":
        return replace(self, margins=[one.over_places(places) for one in self.margins])


@dataclass(frozen=True, eq=False)
class Noise:
    """What turns a `Forecast` into a distribution."""

    residuals: np.ndarray  # the quantiles of e at `SCORES`
    rows: float  # that those rest on
    atoms: np.ndarray  # (A,), sorted
    hazards: Additive  # the log odds of each atom, given that y is none of the earlier ones
    steps: np.ndarray  # if y is discrete, its other values, to the nearest of which it is rounded
    anchors: np.ndarray  # (2 K + 1,), the values of e at which w bends; none if w(e) = e
    spacings: Additive  # w at the middle anchor; at each other, the log of its distance from the next inward
    support: Support | None = None  # that these were fitted within, once an update may have widened it

    @property
    def columns(self) -> list[int]:
        return [one.column for one in (*self.hazards.margins, *self.spacings.margins) if one.column >= 0]

    def over(self, places: np.ndarray) -> "Noise":
        return replace(self, hazards=self.hazards.over(places), spacings=self.spacings.over(places))

    def scaled(self, factor: float) -> "Noise":
        """With w(e) so many times as large."""
        if not len(self.anchors):
            return replace(self, residuals=factor * self.residuals)
        is_middle = np.arange(len(self.anchors)) == len(self.anchors) // 2
        times, plus = np.where(is_middle, factor, 1), np.where(is_middle, 0, np.log(factor))
        margins = [replace(one, heights=times * one.heights) for one in self.spacings.margins]
        return replace(self, spacings=Additive(times * self.spacings.constants + plus, margins))

    def at(self, forecast: Forecast, support: Support) -> "Mixture":
        return Mixture(self, forecast, support)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The `Distribution` that a `Noise` gives."""

    noise: Noise
    forecast: Forecast
    support: Support

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        noise, (mean, std, *_), levels = self.noise, self.forecast, levels[:, None]
        inner, taken = levels, []
        if len(noise.atoms):
            *masses, rest = self._chances
            for atom, mass in zip(noise.atoms, masses, strict=True):
                start, stop = (self.cdf(np.full(len(mean), atom), strict=one) for one in (True, False))
                inner = inner - mass * (levels > stop)
                taken.append((atom, (start < levels) & (levels <= stop)))
            inner = np.clip(inner / np.maximum(rest, np.finfo(float).eps), 0, 1)
        e = np.interp(ndtri(inner), SCORES, noise.residuals)
        values = self.support.held(
            mean + std * (_broken(e, self._anchors, self._bends) if len(noise.anchors) else e)
        )
        if len(noise.steps):
            values = noise.steps[np.searchsorted(self._edges[1:-1], values)]
        for atom, where in taken:
            values[where] = atom
        return (
            np.maximum.accumulate(values).T if len(noise.atoms) else values.T
        )  # rounding must not cross them

    def cdf(self, y: np.ndarray, *, strict: bool = False) -> np.ndarray:
        noise, reached, (low, high) = self.noise, np.less if strict else np.less_equal, self.support.bounds
        edge = (
            self._edges[np.searchsorted(noise.steps, y, "left" if strict else "right")]
            if len(noise.steps)
            else y
        )
        u = (edge - self.forecast.mean) / self.forecast.std
        inner = ndtr(np.interp(self.unbent(u), noise.residuals, SCORES, -np.inf, np.inf))
        chance = inner * reached(low, y)
        if len(noise.atoms):
            chance = chance * self._chances[-1] + np.sum(
                self._chances[:-1] * reached(noise.atoms[:, None], y), axis=0
            )
        return np.where(np.isnan(y), np.nan, np.where(reached(high, y), 1.0, np.minimum(chance, 1)))

    def unbent(self, u: np.ndarray) -> np.ndarray:
        """e, from the standardised residual u = w(e)."""
        return _broken(u, self._bends, self._anchors) if len(self.noise.anchors) else u

    @cached_property
    def _base(self) -> np.ndarray:
        return self.forecast.base(self.noise.support or self.support)

    @cached_property
    def _chances(self) -> np.ndarray:
        """Shape (A + 1, n): of each atom, and of none."""
        hazards = expit(self.noise.hazards(self.forecast.z, self._base))
        left = np.cumprod(np.vstack([np.ones(hazards.shape[1]), 1 - hazards]), axis=0)
        return np.vstack([left[:-1] * hazards, left[-1]])

    @cached_property
    def _bends(self) -> np.ndarray:
        """Shape (2 K + 1, n): w at the anchors."""
        found, k = self.noise.spacings(self.forecast.z, self._base), len(self.noise.anchors) // 2
        below, above = (np.cumsum(spacing(side), axis=0) for side in (found[:k][::-1], found[k + 1 :]))
        return found[k] + np.vstack([-below[::-1], 0 * found[k], above])

    @property
    def _anchors(self) -> np.ndarray:
        return self.noise.anchors[:, None]

    @cached_property
    def _edges(self) -> np.ndarray:
        """Between the steps."""
        return np.r_[-np.inf, (self.noise.steps[1:] + self.noise.steps[:-1]) / 2, np.inf]


def spacing(log: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(log, *_LOG_SPACINGS))


def _broken(values: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The broken line through the points along the first axis of xs and ys. Its end pieces run on."""
    slopes = np.diff(ys, axis=0) / np.maximum(np.diff(xs, axis=0), TINY_DEVIATION)
    starts, stops = [-np.inf, *xs[1:-1]], [*xs[1:-1], np.inf]
    pieces = zip(slopes, xs, starts, stops, strict=False)
    return sum((slope * (np.clip(values, start, stop) - x) for slope, x, start, stop in pieces), ys[0])
