"""A fit holds its last day into the future, though a calm spell may end. Its own past tells how soon."""

from collections.abc import Iterator

import numpy as np

from daskivm.kernels.batch import evenly
from daskivm.kernels.robust import TINY_VARIANCE, winsorized
from daskivm.model.horizon import Horizon
from daskivm.model.predictor import Model

_STEPS = 48  # over the span of the dates; twice as many as a smooth term has knots
_LAGS = np.array([1, 4, 16])  # steps; at a longer one, too few pairs are left
_ROWS = 100


def find_horizons(model: Model, x: np.ndarray) -> Iterator[Horizon]:
    """The horizon of each date's trend that the model reads, from a sample x of its features."""
    functions = model.functions
    for place in np.flatnonzero(np.isin(functions.scaling.columns, functions.schema.trends)).tolist():
        inside, step = np.linspace(x[:, place].min(), x[:, place].max(), _STEPS + 1, retstep=True)
        if not step:
            continue
        earlier, later = inside[0] - step * _LAGS, inside[-1] + step * _LAGS
        course, before, after = (_course(model, x, place, years) for years in (inside, earlier, later))
        factors = np.r_[_factors(course[:, ::-1], before, step)[::-1], 1, 1, _factors(course, after, step)]
        years = np.r_[earlier[::-1], inside[[0, -1]], later]
        yield Horizon(int(functions.scaling.columns[place]), years, factors)


def _course(model: Model, x: np.ndarray, place: int, years: np.ndarray) -> np.ndarray:
    """The mean and the log deviation of n rows with the trend at each of T `years`, shape (2, T, n)."""
    rows = np.tile(x[evenly(len(x), _ROWS)], (len(years), 1, 1))
    rows[:, :, place] = years[:, None]
    mean, std = model.fitted(model.functions.rows_of(np.concatenate(rows)))
    return np.reshape([mean, np.log(std)], (2, *rows.shape[:2]))


def _factors(course: np.ndarray, held: np.ndarray, step: float) -> np.ndarray:
    """At each lag, the root mean square of a standardised error, where the model predicts `held`.

    The mean is off by its own forecast. The noise is as over the last year, since a shorter calm may be a
    season. A `step` is in years.
    """
    factors = []
    for lag, mean, log_std in zip(_LAGS, *held, strict=True):
        drift, doubt = _forecast((course[0] - mean) * np.exp(-log_std), lag)
        lately = np.mean(np.exp(2 * (course[1, -1 - max(lag, round(1 / step)) :] - log_std)), axis=0)
        squares = lately + drift**2 + doubt
        factors.append(np.sqrt(max(winsorized(squares).mean(), 1)))
    return np.maximum.accumulate(factors)


def _forecast(series: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each of n series (T, n), a `lag` past its end, by one autoregression.

    Its slope is near 1 for a trend, which then goes on, and near 0 for spells that come and go.
    """
    then, now = (stretch - stretch.mean(axis=0) for stretch in (series[:-lag], series[lag:]))
    slope = np.clip(np.sum(then * now) / (np.sum(then**2) + TINY_VARIANCE), 0, 1)
    forecast = series[lag:].mean(axis=0) + slope * (series[-1] - series[:-lag].mean(axis=0))
    return forecast, np.mean((now - slope * then) ** 2, axis=0)
