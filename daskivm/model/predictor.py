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
from daskivm.model.unfamiliar import novelty_factor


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
        return self._std_of(rows) * self._widening(rows) * novelty_factor(self, x, rows)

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
        m, novelty = self.functions.mean.predict(rows), novelty_factor(self, x, rows)
        std = self._std_of(rows, m) * self._widening(rows) * novelty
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

    def _widening(self, rows: Rows) -> np.ndarray:
        """The factor on the deviation that fitted rows had too: for pockets, and a wide table's mean."""
        scaling = self.functions.scaling
        pockets = [pocket.widening(rows.x, scaling.columns) for pocket in self.pockets]
        return np.prod([scaling.widening_at(rows.x), *pockets], axis=0)

    def _std_of(self, rows: Rows, mean: np.ndarray | None = None) -> np.ndarray:
        """The fitted deviation. The standardised `mean`, if it is in hand, saves predicting it again."""
        functions = self.functions
        own = functions.for_spread(rows)
        h = self.calibration.at(functions.spread_index, functions.spread_index.index(own.z))
        if functions.spread_correction:
            mean = functions.mean.predict(rows) if mean is None else mean
            h = functions.spread_correction.log_variance(own, mean, h)
        return functions.y_scale * np.exp(h / 2)
