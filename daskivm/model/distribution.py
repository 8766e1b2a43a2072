"""The predictive distribution of y at each row. Its mean, deviation, quantiles and CDF are the predictions.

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
_BINS = 20  # of those scores, for the moments
# Of the fitted deviation. A row may seem sure of one value, but the rows cannot show that it never differs.
LEAST_SHARE = 0.5
_SHIFTS = 4  # of the hazards; each ends most of the error that is left
_LEAST_CHANCE = 1e-4  # of an atom, so that its log odds stay finite
_ROOM = (0.1, 8.0)  # deviations from the mean to a bound; from further off, it no longer shapes the noise
# Of w's steps, in deviations. The spread sets the scale, so a step outside these has fitted ties or noise.
_LOG_SPACINGS = np.log([0.03, 8.0])


class Forecast(NamedTuple):
    """What the fitted functions say of n rows."""

    mean: np.ndarray  # in the units of y, before any bound
    std: np.ndarray
    z: np.ndarray  # (n, k)
    fitted: np.ndarray  # (n, 2): the mean and the log-variance of the standardised y
    novelty: np.ndarray  # the factor that `std` holds for what no fitted row had

    @classmethod
    def of(cls, functions: Functions, z: np.ndarray, m: np.ndarray, h: np.ndarray) -> "Forecast":
        mean, std = functions.y_centre + functions.y_scale * m, functions.y_scale * np.exp(h / 2)
        return cls(mean, std, z, np.column_stack([m, h]), np.ones(len(m)))

    def take(self, rows: np.ndarray | slice) -> "Forecast":
        return Forecast(*(field[rows] for field in self))

    def base(self, support: Support) -> np.ndarray:
        """The fitted values, then the log of the room to each bound; shape (n, 4)."""
        low, high = support.bounds
        rooms = np.clip(np.column_stack([self.mean - low, high - self.mean]) / self.std[:, None], *_ROOM)
        return np.hstack([self.fitted, np.log(rooms)])


class Distribution(Protocol):
    """The predicted law of y at each of n rows."""

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles at L rising levels, shape (n, L)."""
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
        """The functions' values, shape (m, n)."""
        parts = (margin.basis(column_of(margin.column, z, base)) for margin in self.margins)
        return sum(parts, np.repeat(self.constants[:, None], len(z), axis=1))

    def over(self, places: np.ndarray) -> "Additive":
        return replace(self, margins=[margin.over_places(places) for margin in self.margins])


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
    # Whether the distribution's own moments are predicted. If not, the forecast's serve for them.
    gives_mean: bool = False
    gives_std: bool = False
    least_std: float = 0.0  # the quietest that the rows can support, even for a mean beyond a bound
    stray_size: float = np.inf  # of e; a larger one is taken for a slip, and does not count in the moments
    most_novelty: float = np.inf  # with more, a row's error is mostly the mean's, and its law is normal

    @property
    def changes_shape(self) -> bool:
        """Whether the law's shape differs from row to row."""
        return bool(len(self.anchors) or len(self.atoms) or len(self.steps))

    @property
    def columns(self) -> list[int]:
        return [
            margin.column for margin in (*self.hazards.margins, *self.spacings.margins) if margin.column >= 0
        ]

    def over(self, places: np.ndarray) -> "Noise":
        return replace(self, hazards=self.hazards.over(places), spacings=self.spacings.over(places))

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of e and their chances, without strays. In each bin, two match its mean and its variance."""
        e, chance = (self.residuals[1:] + self.residuals[:-1]) / 2, np.diff(ndtr(SCORES))
        chance[np.abs(e) > self.stray_size] = 0
        e, chance = e.reshape(_BINS, -1), chance.reshape(_BINS, -1)
        e, chance = e[chance.any(axis=1)], chance[chance.any(axis=1)]
        mean = np.average(e, axis=1, weights=chance)
        deviation = np.sqrt(np.average((e - mean[:, None]) ** 2, axis=1, weights=chance))
        halves = chance.sum(axis=1) / chance.sum() / 2
        return np.r_[mean - deviation, mean + deviation], np.r_[halves, halves]

    def typical_residuals(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles of w(e) at these normal scores, for a row of average traits."""
        e = np.interp(scores, SCORES, self.residuals)
        if not len(self.anchors):
            return e
        return _broken(e, self.anchors[:, None], _bends_of(self.spacings.constants[:, None]))

    def scaled(self, factor: float, shift: float) -> "Noise":
        """The noise with factor * w(e) + shift in place of w(e)."""
        if not len(self.anchors):
            return replace(self, residuals=factor * self.residuals + shift)
        is_middle = np.arange(len(self.anchors)) == len(self.anchors) // 2
        times, plus = np.where(is_middle, factor, 1), np.where(is_middle, shift, np.log(factor))
        margins = [replace(margin, heights=times * margin.heights) for margin in self.spacings.margins]
        return replace(self, spacings=Additive(times * self.spacings.constants + plus, margins))

    def with_chances(self, wanted: np.ndarray, forecast: Forecast, support: Support) -> "Noise":
        """The noise with its hazards shifted, so that these rows' mean chances are those wanted."""
        noise = self
        for _ in range(_SHIFTS):
            found = noise.at(forecast, support).chances.mean(axis=1)
            constants = noise.hazards.constants + _log_hazards(wanted) - _log_hazards(found)
            noise = replace(noise, hazards=replace(noise.hazards, constants=constants))
        return noise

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
            *masses, rest = self.chances
            for atom, mass in zip(noise.atoms, masses, strict=True):
                start, stop = (self.cdf(np.full(len(mean), atom), strict=strict) for strict in (True, False))
                inner = inner - mass * (levels > stop)
                taken.append((atom, (start < levels) & (levels <= stop)))
            inner = np.clip(inner / np.maximum(rest, np.finfo(float).eps), 0, 1)
        e = np.interp(ndtri(inner), SCORES, noise.residuals)
        u = _broken(e, self._anchors, self._bends) if len(noise.anchors) else e
        values = self.support.held(mean + std * np.where(self._is_normal, ndtri(levels), u))
        if len(noise.steps):
            values = noise.steps[np.searchsorted(self._edges[1:-1], values)]
        for atom, where in taken:
            values[where] = atom
        return (
            np.maximum.accumulate(values).T if len(noise.atoms) else values.T
        )  # rounding must not cross them

    def cdf(self, y: np.ndarray, *, strict: bool = False) -> np.ndarray:
        noise, reached, (low, high) = self.noise, np.less if strict else np.less_equal, self.support.bounds
        y = _snapped(y, [*noise.atoms, *noise.steps, low, high])
        edge = (
            self._edges[np.searchsorted(noise.steps, y, "left" if strict else "right")]
            if len(noise.steps)
            else y
        )
        u = (edge - self.forecast.mean) / self.forecast.std
        score = np.interp(self.unbent(u), noise.residuals, SCORES, -np.inf, np.inf)
        chance = ndtr(np.where(self._is_normal, u, score)) * reached(low, y)
        if len(noise.atoms):
            chance = chance * self.chances[-1] + np.sum(
                self.chances[:-1] * reached(noise.atoms[:, None], y), axis=0
            )
        return np.where(np.isnan(y), np.nan, np.where(reached(high, y), 1.0, np.minimum(chance, 1)))

    def atom_residuals(self, y: np.ndarray) -> np.ndarray:
        """Whether y is an atom, less the chance of that. A row with a normal law has no atoms to miss."""
        if not len(atoms := self.noise.atoms):
            return np.zeros(len(y))
        residuals = np.isin(_snapped(y, atoms.tolist()), atoms) - (1 - self.chances[-1])
        return np.where(self._is_normal, 0, residuals)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation."""
        centre, std = self.forecast.mean, self.forecast.std
        first, second = self._stepped_moments() if len(self.noise.steps) else self._smooth_moments()
        if len(self.noise.atoms):
            u = (self.noise.atoms[:, None] - centre) / std
            masses = self.chances[:-1]
            rest = self.chances[-1]
            first = rest * first + np.sum(masses * u, axis=0)
            second = rest * second + np.sum(masses * u**2, axis=0)
        first, second = np.where(self._is_normal, 0, first), np.where(self._is_normal, 1, second)
        least = LEAST_SHARE if len(self.noise.atoms) or len(self.noise.steps) else TINY_DEVIATION
        own = std * np.sqrt(np.maximum(second - first**2, least**2))
        return centre + std * first, np.maximum(own, self.noise.least_std)

    def _smooth_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """E u and E u^2 of the standardised residual u, given no atom."""
        (e, chance), (centre, std, *_) = self.noise.quadrature, self.forecast
        u = e[:, None]
        if len(self.noise.anchors):  # w(e) is linear in its values at the anchors
            u = _broken(u, self._anchors, np.eye(len(self._anchors))) @ self._bends
        if self.support.low is not None or self.support.high is not None:
            u = np.clip(u, *((bound - centre) / std for bound in self.support.bounds))
        return chance @ u, chance @ np.square(u)

    def _stepped_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, if y is discrete."""
        noise, (centre, std, *_) = self.noise, self.forecast
        e = np.clip(
            self.unbent((self._edges[1:-1, None] - centre) / std), -noise.stray_size, noise.stray_size
        )
        ends = np.full((1, len(centre)), noise.stray_size)
        chance = np.diff(ndtr(np.interp(np.vstack([-ends, e, ends]), noise.residuals, SCORES)), axis=0)
        u, total = (noise.steps[:, None] - centre) / std, chance.sum(axis=0)
        return np.sum(chance * u, axis=0) / total, np.sum(chance * u**2, axis=0) / total

    def unbent(self, u: np.ndarray) -> np.ndarray:
        """e, from the standardised residual u = w(e)."""
        return _broken(u, self._bends, self._anchors) if len(self.noise.anchors) else u

    @cached_property
    def _is_normal(self) -> np.ndarray:
        return self.forecast.novelty > self.noise.most_novelty

    @cached_property
    def _base(self) -> np.ndarray:
        return self.forecast.base(self.noise.support or self.support)

    @cached_property
    def chances(self) -> np.ndarray:
        """The chance of each atom, and of none; shape (A + 1, n)."""
        hazards = expit(self.noise.hazards(self.forecast.z, self._base))
        hazards[:, self._is_normal] = 0
        left = np.cumprod(np.vstack([np.ones(hazards.shape[1]), 1 - hazards]), axis=0)
        return np.vstack([left[:-1] * hazards, left[-1]])

    @cached_property
    def _bends(self) -> np.ndarray:
        """The values of w at the anchors, shape (2 K + 1, n)."""
        return _bends_of(self.noise.spacings(self.forecast.z, self._base))

    @property
    def _anchors(self) -> np.ndarray:
        return self.noise.anchors[:, None]

    @cached_property
    def _edges(self) -> np.ndarray:
        """The values at which rounding goes from one step to the next."""
        return np.r_[-np.inf, (self.noise.steps[1:] + self.noise.steps[:-1]) / 2, np.inf]


@np.errstate(over="ignore")
def _snapped(y: np.ndarray, values: Sequence[float]) -> np.ndarray:
    """A y that is one of the `values` in another precision becomes that value, as 0.1 does 0.10000000149."""
    single = np.array(values, dtype=np.float32)
    aliases = np.concatenate([values, single, single.astype(str).astype(float)])
    aliases, first = np.unique(aliases, return_index=True)
    place = np.minimum(np.searchsorted(aliases, y), len(aliases) - 1)
    return np.where((aliases[place] == y) & np.isfinite(y), np.tile(values, 3)[first[place]], y)


def _log_hazards(chances: np.ndarray) -> np.ndarray:
    """The log odds of each atom against all that follow it."""
    chances = np.maximum(chances, _LEAST_CHANCE)
    return np.log(chances[:-1] / np.cumsum(chances[::-1])[-2::-1])


def _bends_of(spacings: np.ndarray) -> np.ndarray:
    k = len(spacings) // 2
    below, above = (np.cumsum(spacing(side), axis=0) for side in (spacings[:k][::-1], spacings[k + 1 :]))
    return spacings[k] + np.vstack([-below[::-1], 0 * spacings[k], above])


def spacing(log: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(log, *_LOG_SPACINGS))


def _broken(values: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The broken line through the points along the first axis of xs and ys. Its end pieces run on."""
    slopes = np.diff(ys, axis=0) / np.maximum(np.diff(xs, axis=0), TINY_DEVIATION)
    starts, stops = [-np.inf, *xs[1:-1]], [*xs[1:-1], np.inf]
    pieces = zip(slopes, xs, starts, stops, strict=False)
    return sum((slope * (np.clip(values, start, stop) - x) for slope, x, start, stop in pieces), ys[0])
