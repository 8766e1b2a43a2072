"""A fitted index volatility model, as plain NumPy functions of rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskivm.links.function import Rows
from daskivm.links.index_function import IndexFunction
from daskivm.model.background import Background
from daskivm.model.distribution import Distribution, Forecast, Mixture, Noise
from daskivm.model.extent import Extent
from daskivm.model.functions import Functions
from daskivm.model.horizon import Horizon
from daskivm.model.older.intervals import Tables
from daskivm.model.pockets import Pocket
from daskivm.model.support import UNBOUNDED, Support


@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns the fitted link into a log-variance: a table to interpolate."""

    index_bounds: np.ndarray  # (2, v): beyond these, the spread does not fall
    fitted: np.ndarray  # values of the link, over the range that it took on the training rows
    log_variance: np.ndarray  # at those values
    loudest: float | None = None  # the greatest log-variance in training; None never widens a far row

    def at(self, function: IndexFunction, index: np.ndarray) -> np.ndarray:
        """The log-variance by the variance indices alone, at their values of shape (n, v)."""
        return np.interp(function.guarded_link(index, self.index_bounds), self.fitted, self.log_variance)


@dataclass(frozen=True, eq=False)
class Model:
    """Predictions in the units of y. Methods take x with the table's `columns`."""

    functions: Functions
    calibration: Calibration
    noise: Noise | Tables
    support: Support = UNBOUNDED
    extent: Extent | None = None
    pockets: Sequence[Pocket] = ()
    horizons: Sequence[Horizon] = ()
    stand_ins: np.ndarray | None = None  # (K, k): typical values of each feature; None never widens a row
    background: Background | None = None  # gives those of the `columns` that follow the table's own

    @property
    def columns(self) -> np.ndarray:
        return self.functions.columns

    @property
    def table_columns(self) -> np.ndarray:
        """The table's own columns that the model needs."""
        if self.background is None or np.all(self.columns < self.background.n_columns):
            return self.columns
        return np.union1d(self.columns[self.columns < self.background.n_columns], self.background.columns)

    @property
    def spread_places(self) -> np.ndarray:
        """The places of the features that can move a deviation which is not constant."""
        functions, noise = self.functions, self.noise
        if not (len(functions.spread_places) and noise.gives_std and isinstance(noise, Noise)):
            return functions.spread_places
        return np.unique([*functions.spread_places, *functions.mean.columns, *noise.columns]).astype(int)

    @property
    def wideners(self) -> list[Pocket | Horizon]:
        return [*self.pockets, *self.horizons]

    @property
    def typical_widening(self) -> float:
        """The usual factor for the error of a wide table's mean. `spread` and `std_at` lack it."""
        if self.stand_ins is None:
            return 1.0
        return float(np.exp(np.mean(np.log(self.functions.scaling.widening_at(self.stand_ins)))))

    def reference_rows(self, count: int) -> np.ndarray:
        """Features in which each takes each of its `stand_ins` so many times, apart from the others."""
        assert self.stand_ins is not None
        return np.random.default_rng(0).permuted(np.tile(self.stand_ins, (count, 1)), axis=0)

    def predict_mean(self, x: np.ndarray) -> np.ndarray:
        return self.predict(x)[0] if self.noise.gives_mean else self.fitted_mean(x)

    def predict_std(self, x: np.ndarray) -> np.ndarray:
        if self.noise.gives_std:
            return self.predict(x)[1]
        rows = self.functions.rows(x)
        return self._std_of(rows) * self._own_widening(rows) * self._novel_widening(x, rows)

    def fitted_mean(self, x: np.ndarray) -> np.ndarray:
        """The robust mean, about which the spread is fitted."""
        return self.support.held(self._in_units(self.functions.mean.predict(self.functions.rows(x))))

    def spread(self, rows: Rows) -> np.ndarray:
        """The deviation of y alone, without pockets or the doubt about far rows and unknown values."""
        if not self.noise.gives_std:
            return self._std_of(rows)
        m = self.functions.mean.predict(rows)
        return self.moments(self._forecast(rows, m, self._std_of(rows, m)))[1]

    def fitted(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation that the functions give, before the law of the noise."""
        mean = self.functions.mean.predict(rows)
        return self._in_units(mean), self._std_of(rows, mean)

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Distribution]:
        """The mean, the standard deviation, and the whole distribution."""
        rows = self.functions.rows(x)
        m, novelty = self.functions.mean.predict(rows), self._novel_widening(x, rows)
        std = self._std_of(rows, m) * self._own_widening(rows) * novelty
        forecast = self._forecast(rows, m, std)._replace(novelty=novelty)
        distribution = self.noise.at(forecast, self.support)
        return *self.moments(forecast, distribution), distribution

    def moments(
        self, forecast: Forecast, distribution: Distribution | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of the forecast's `distribution`."""
        noise, mean, std = self.noise, forecast.mean, forecast.std
        if noise.gives_mean and isinstance(own := distribution or noise.at(forecast, self.support), Mixture):
            mean, own_std = own.moments()
            std = own_std if noise.gives_std else std
        return self.support.held(mean), std

    def forecast(self, rows: Rows) -> Forecast:
        m = self.functions.mean.predict(rows)
        return self._forecast(rows, m, self._std_of(rows, m))

    def _forecast(self, rows: Rows, m: np.ndarray, std: np.ndarray) -> Forecast:
        return Forecast.of(self.functions, rows.z, m, 2 * np.log(std / self.functions.y_scale))

    def std_at(self, index: np.ndarray) -> np.ndarray:
        """The standard deviation of y by the variance indices alone, at their values of shape (n, v)."""
        return self.functions.y_scale * np.exp(self.calibration.at(self.functions.spread_index, index) / 2)

    def _in_units(self, mean: np.ndarray) -> np.ndarray:
        return self.functions.y_centre + self.functions.y_scale * mean

    def _own_widening(self, rows: Rows) -> np.ndarray:
        """The factor on the deviation that fitted rows had too: for pockets, and a wide table's mean."""
        scaling = self.functions.scaling
        pockets = [pocket.widening(rows.x, scaling.columns) for pocket in self.pockets]
        return np.prod([scaling.widening_at(rows.x), *pockets], axis=0)

    def _novel_widening(self, x: np.ndarray, rows: Rows) -> np.ndarray:
        """The factor for what no fitted row had: a far value, an unknown one, or a later date."""
        horizons = [horizon.widening(rows.x, self.functions.scaling.columns) for horizon in self.horizons]
        largest = np.max([self.doubt(rows), self._extrapolation(rows), self._ignorance(x, rows)], axis=0)
        return np.prod([largest, *horizons], axis=0)

    def doubt(self, rows: Rows) -> np.ndarray:
        """A factor on the deviation. A value beyond a fence is an error, or lies where all is held flat.

        Either way the prediction may be as far off as that for the reflected row x' is from it. So the
        variance is max(std(x), std(x'))^2 + (mean(x) - mean(x'))^2, up to the loudest in training.
        """
        scaling, loudest, factors = self.functions.scaling, self.calibration.loudest, np.ones(len(rows.x))
        fences = self._unless_date(np.array([scaling.low, scaling.high]))
        if loudest is None or not (far := _beyond(rows.x, fences)).any():
            return factors
        mean, std = self._fitted_at(rows.x[far])
        inner_mean, inner_std = self._fitted_at(scaling.reflected(rows.x[far], fences))
        doubt = np.hypot(np.maximum(std, inner_std), mean - inner_mean)
        factors[far] = np.maximum(np.minimum(doubt, self.functions.y_scale * np.exp(loudest / 2)) / std, 1)
        return factors

    def _extrapolation(self, rows: Rows) -> np.ndarray:
        """A factor on the deviation. Past a column's end e the fit goes flat, but the true mean may go on.

        With x' reflected in e, it would reach 2 mean(e) - mean(x'), and the deviation is at least the gap to
        that. A value further off than the column's whole range is more likely an error.
        """
        scaling, factors = self.functions.scaling, np.ones(len(rows.x))
        if self.extent is None or self.extent.ends is None:
            return factors
        x, ends = scaling.without_codes(rows.x), self.extent.ends.clip(scaling.low, scaling.high)
        reach = self._unless_date(self.extent.ends + np.outer([-1, 1], np.ptp(self.extent.ends, axis=0)))
        ends = self._unless_date(ends)
        if (far := _beyond(x, ends) & ~_beyond(x, reach)).any():
            mean, std = self._fitted_at(x[far])
            at_end, inner = (
                self._fitted_at(v)[0] for v in (x[far].clip(*ends), scaling.reflected(x[far], ends))
            )
            factors[far] = np.maximum(np.abs(2 * at_end - inner - mean) / std, 1)
        return factors

    def _unless_date(self, bounds: np.ndarray) -> np.ndarray:
        """Bounds of shape (2, k), with none on a date's trend. Its horizon widens a row instead."""
        dates = np.isin(self.functions.scaling.columns, [horizon.feature for horizon in self.horizons])
        return np.where(dates, [[-np.inf], [np.inf]], bounds)

    def _fitted_at(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.fitted(self.functions.rows_of(features))

    def _ignorance(self, x: np.ndarray, rows: Rows) -> np.ndarray:
        """A factor on the deviation, for a gap or a new level, by the law of total variance.

        Each such feature adds the mean of std'^2 + (mean' - mean)^2 - std^2, over its typical values.
        """
        squares = np.ones(len(x))
        if self.stand_ins is None:
            return squares
        for place, unknown in self.functions.unknowns(x, rows.x):
            mean, std = self.fitted(Rows(rows.x[unknown], rows.z[unknown]))
            tried = np.tile(rows.x[unknown], (len(self.stand_ins), 1))
            tried[:, place] = np.repeat(self.stand_ins[:, place], len(mean))
            means, stds = np.reshape(self._fitted_at(tried), (2, -1, len(mean)))
            squares[unknown] += np.maximum(
                np.mean((stds / std) ** 2 + ((means - mean) / std) ** 2, axis=0) - 1, 0
            )
        return np.sqrt(squares)

    def _std_of(self, rows: Rows, mean: np.ndarray | None = None) -> np.ndarray:
        """The fitted deviation. The standardised `mean`, if it is in hand, saves predicting it again."""
        functions = self.functions
        own = functions.for_spread(rows)
        h = self.calibration.at(functions.spread_index, functions.spread_index.index(own.z))
        if functions.spread_correction:
            mean = functions.mean.predict(rows) if mean is None else mean
            h = functions.spread_correction.log_variance(own, mean, h)
        return functions.y_scale * np.exp(h / 2)


def _beyond(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Whether each row has a value outside the `bounds`, shape (2, k)."""
    return np.any((x < bounds[0]) | (x > bounds[1]), axis=1)
