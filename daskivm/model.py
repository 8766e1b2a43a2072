"""A fitted index volatility model, as plain NumPy functions of rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskivm.kernels.block import Block
from daskivm.kernels.lottery import Purpose, folds
from daskivm.links.index_function import IndexFunction

_SCALING_ROWS = 4096
_FENCE = 2.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """x -> (clip(x, low, high) - centre) / scale, for the table's `columns`."""

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, columns: np.ndarray) -> "Scaling":
        """The fences lie twice as far from the median as the 0.1% quantiles, where only outliers go."""
        rows = np.random.default_rng(0).permutation(len(x))[:_SCALING_ROWS]
        *measures, fenced = _measure(x[np.sort(rows)])
        rare = np.flatnonzero(~fenced)  # mostly one value, as in an indicator: a few rows say too little
        if len(rare) and len(x) > _SCALING_ROWS:
            for measure, better in zip(measures, _measure(x[:, rare]), strict=False):
                measure[rare] = better
        return cls(columns, *measures)

    def __call__(self, x: np.ndarray, order: Any = "C") -> np.ndarray:
        z = np.minimum(x, self.high, order=order)
        np.maximum(z, self.low, out=z)
        z -= self.centre
        z /= self.scale
        return z

    def clips(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Whether each row lies beyond a fence in one of the columns at `places`."""
        some = x[:, places]
        return ((some < self.low[places]) | (some > self.high[places])).any(axis=1)

    def only(self, places: np.ndarray) -> "Scaling":
        return Scaling(
            *(part[places] for part in (self.columns, self.centre, self.scale, self.low, self.high))
        )


def _measure(x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centre, scale, fences, and whether the column varies enough to place them."""
    n = len(x)
    ordered = np.array(x.T, order="C")
    ordered.sort(axis=1)
    rank = min(max(n // 1000, 1), (n - 1) // 2)
    median = (ordered[:, n // 2] + ordered[:, (n - 1) // 2]) / 2
    below, above = ordered[:, rank] - median, ordered[:, -1 - rank] - median
    fenced = above > below
    low = np.where(fenced, median + _FENCE * np.minimum(below, -above / 10), ordered[:, 0])
    high = np.where(fenced, median + _FENCE * np.maximum(above, -below / 10), ordered[:, -1])
    width = np.where(high > low, high - low, 1.0)
    unit = (np.clip(ordered, low[:, None], high[:, None]) - median[:, None]) / width[:, None]
    deviation = unit.std(axis=1)
    scale = np.where(deviation > 0, deviation * width, 1.0)
    return median + unit.mean(axis=1) * width, scale, low, high, fenced


@dataclass(frozen=True, eq=False)
class CrossFittedMean:
    """Regressors of y, each trained without one fold of the rows."""

    regressors: list[Any]
    seed: int
    names: tuple[str, ...] | None  # given when the regressors expect a DataFrame

    def features(self, x: np.ndarray) -> Any:
        import pandas as pd

        return x if self.names is None else pd.DataFrame(x, columns=list(self.names))

    def held_out(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each row's prediction by the regressor that cannot have seen it."""
        fold = folds(rows, len(self.regressors), self.seed, Purpose.CROSS_FIT)
        predictions = np.empty(len(x))
        for number in np.unique(fold):
            predictions[fold == number] = self._predict(self.regressors[number], x[fold == number])
        return predictions

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.mean([self._predict(regressor, x) for regressor in self.regressors], axis=0)

    def _predict(self, regressor: Any, x: np.ndarray) -> np.ndarray:
        return np.asarray(regressor.predict(self.features(x)), dtype=float).ravel()


@dataclass(frozen=True, eq=False)
class Noise:
    """What turns the fitted link into a standard deviation and intervals: two tables to interpolate."""

    reach: np.ndarray  # (2, v): beyond these bounds on the indices, the spread does not fall
    fitted: np.ndarray  # values of the link, over the range that it took on the training rows
    log_variance: np.ndarray
    levels: np.ndarray
    quantiles: np.ndarray  # of the standardised residuals, at those levels

    def interval(self, coverage: float) -> np.ndarray:
        """The lower and upper ends for a standardised residual."""
        return np.interp([(1 - coverage) / 2, (1 + coverage) / 2], self.levels, self.quantiles)


@dataclass(frozen=True, eq=False)
class Model:
    """Its methods take x with the columns `scaling.columns`. Its functions are of the standardised y."""

    scaling: Scaling
    y_centre: float
    y_scale: float
    mean: IndexFunction
    spread: IndexFunction
    regressor: CrossFittedMean | None = None
    noise: Noise | None = None

    def standardised(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For training rows: z, the standardised y, and its residual."""
        z, y = self.scaling(block.x), standardise(block.y, self.y_centre, self.y_scale)
        if self.regressor is None:
            return z, y, y - self.mean(z)
        return z, y, y - (self.regressor.held_out(block.x, block.rows) - self.y_centre) / self.y_scale

    def predict_mean(self, x: np.ndarray) -> np.ndarray:
        if self.regressor is not None:
            return self.regressor(x)
        return self.y_centre + self.y_scale * self.mean(self.scaling(x))

    def predict_std(self, x: np.ndarray) -> np.ndarray:
        return self.std_at(self.spread.index(self.scaling(x)))

    def std_at(self, index: np.ndarray) -> np.ndarray:
        """The standard deviation of y at values of the variance indices, shape (n, v)."""
        assert self.noise is not None
        fitted = self.spread.guarded_link(index, self.noise.reach)
        return self.y_scale * np.exp(np.interp(fitted, self.noise.fitted, self.noise.log_variance) / 2)

    def predict_all(self, coverage: float, x: np.ndarray) -> np.ndarray:
        """Columns: the mean, the standard deviation, and the interval's lower and upper bounds."""
        assert self.noise is not None
        mean, std = self.predict_mean(x), self.predict_std(x)
        return np.column_stack([mean, std, mean[:, None] + std[:, None] * self.noise.interval(coverage)])

    @property
    def places_used(self) -> np.ndarray:
        return np.union1d(self.mean.columns, self.spread.columns)

    def only(self, places: np.ndarray) -> "Model":
        """The same model over fewer columns. A user's regressor needs them all."""
        if self.regressor is not None:
            return self
        mean, spread = (
            replace(function, columns=np.searchsorted(places, function.columns))
            for function in (self.mean, self.spread)
        )
        return replace(self, scaling=self.scaling.only(places), mean=mean, spread=spread)


def standardise(y: np.ndarray, centre: float, scale: float) -> np.ndarray:
    """The clip only keeps sums of losses from losing their digits to one absurd value."""
    return np.clip((y - centre) / scale, -1e6, 1e6)
