"""Partial dependence: the log deviation h, as one column is set to a value in every row."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from daskivm.kernels.bins import between_squares
from daskivm.model.encoding import CALENDAR, Calendar, Encoding, Levels, Number, calendar_part
from daskivm.model.predictor import Model
from daskivm.spelling import spelled

MISSING = "missing"
_DATES = 240  # drawn; each month, weekday and hour then gets ten or more
_PERIODS = 8  # of a trend
_TWINS = 0.95  # a rank correlation
_ROWS, _TWIN_ROWS = 2000, 500  # the most that a curve takes; enough to measure that correlation
_NEAREST = 0.005  # of the rows, on each side of a value that few have


@dataclass(frozen=True, eq=False)
class Curve:
    """At m points of one column, for n rows. A gap, if the model has a term for it, is the last point."""

    labels: list[str]
    h: np.ndarray  # (m, n)
    values: np.ndarray | None = None  # (m,), if the points are numbers
    part: str = ""  # of a date, which the points are levels of

    @property
    def typical(self) -> np.ndarray:
        return self.h.mean(axis=1)


class PartialDependence:
    """Of a model's spread, for a sample x of its columns. A `place` is one among those columns.

    A number's twins, the columns that nearly repeat it, move with it: no real row has one without the others.
    """

    def __init__(self, model: Model, x: np.ndarray) -> None:
        self.model, self.x = model, x
        self.order = cache(lambda place: np.argsort(np.ascontiguousarray(x[:, place])))  # gaps come last
        functions = model.functions
        self.places = np.searchsorted(model.columns, functions.columns_at(functions.spread_places))
        self.rows = x[np.random.default_rng(0).permutation(len(x))[:_ROWS]]

    def encoding(self, place: int) -> Encoding | None:
        return self.model.functions.schema.by_column.get(self.model.columns[place])

    @cached_property
    def twins(self) -> dict[int, list[int]]:
        import pandas as pd

        numbers = [j for j in self.places.tolist() if isinstance(self.encoding(j), Number | None)]
        ranks = pd.DataFrame(self.rows[:_TWIN_ROWS, numbers]).rank()
        with np.errstate(all="ignore"):  # a column may be constant in these rows
            close = np.abs(np.atleast_2d(np.corrcoef(ranks.fillna(ranks.mean()).T))) > _TWINS
        found = {
            j: [k for i, k in enumerate(numbers) if row[i] and k != j]
            for j, row in zip(numbers, close, strict=False)
        }
        return {j: found.get(j, []) for j in self.places.tolist()}

    def log_std(self, places: list[int], values: np.ndarray, n: int) -> np.ndarray:
        """h, shape (m, n), at n rows whose k `places` are set to `values`, broadcastable to (m, n, k)."""
        x = np.tile(self.rows[:n], (len(values), 1, 1))
        x[:, :, places] = values
        return np.log(self.model.fitted_std(np.concatenate(x))).reshape(x.shape[:2])

    def at(self, place: int, values: np.ndarray, n: int) -> np.ndarray:
        """h, shape (m, n), with the column at each of m `values`. Rows with such values lend the twins."""
        if not (twins := self.twins[place]):
            return self.log_std([place], values[:, None, None], n)
        order, n = self.order(place), min(n, len(self.rows))
        first, last = (np.searchsorted(self.x[order, place], values, side) for side in ("left", "right"))
        reach = _NEAREST * len(order) * (last - first < _NEAREST * len(order))
        donors = np.linspace(first - reach, last - 1 + reach, n).T.round().astype(int)
        settings = self.x[:, [place, *twins]][order.take(donors, mode="clip")]
        settings[:, :, 0] = values[:, None]
        return self.log_std([place, *twins], settings, n)

    def curve(self, place: int, levels: np.ndarray, n: int) -> Curve:
        """For n rows: at the levels of a category or a date, or at a number's quantiles of these `levels`."""
        encoding, real = self.encoding(place), self._real(place)
        if isinstance(encoding, Levels):
            functions = self.model.functions
            feature = functions.schema.first_feature(self.model.columns[place])
            effects = next((one.effects for one in functions.spread_levels if one.feature == feature), None)
            keys, labels = encoding.compared(effects)
            return Curve(labels, self.at(place, keys, n))
        if isinstance(encoding, Calendar):
            dates = self.dates(place, encoding)
            return _telling_part(encoding, dates, self.at(place, dates, n))
        values = np.unique(real[np.round(levels * (len(real) - 1)).astype(int)] if len(real) else [0.0])
        values = real[[0, -1]] if len(values) == 1 and len(real) else values  # mostly one value
        labels = [spelled(value, np.ptp(values)) for value in values]
        if isinstance(encoding, Number) and encoding.marked:
            values, labels = np.append(values, np.nan), [*labels, MISSING]
        return Curve(labels, self.at(place, values, n), values)

    def dates(self, place: int, encoding: Calendar) -> np.ndarray:
        real = self._real(place)
        real = real[~np.isin(real, encoding.codes)]
        drawn = np.random.default_rng(0).choice(real, _DATES) if len(real) else [encoding.trend.fill]
        return np.append(np.sort(drawn), [np.nan] * encoding.trend.marked)

    def _real(self, place: int) -> np.ndarray:
        ordered = self.x[:, place][self.order(place)]
        return ordered[np.isfinite(ordered)]


def _telling_part(encoding: Calendar, dates: np.ndarray, h: np.ndarray) -> Curve:
    """By the part of the calendar, or the period, whose levels differ most. The `dates` are sorted."""
    n = int(np.isfinite(dates).sum())
    periods = np.arange(n) * min(_PERIODS, n) // n
    middles = (np.median(dates[:n][periods == k]) for k in np.unique(periods))
    ways = {"": (periods, [f"about {np.datetime64(int(one), 's').astype('M8[D]')}" for one in middles])}
    ways |= {part: (calendar_part(part, dates[:n]).astype(int), CALENDAR[part]) for part in encoding.parts}
    typical = h[:n].mean(axis=1) - h[:n].mean()

    def unexplained(part: str) -> float:
        counts = np.bincount(level := ways[part][0])
        left = typical @ typical - between_squares(np.bincount(level, typical), counts)
        return float(left / max(n - np.count_nonzero(counts), 1))

    part = min(ways, key=unexplained)
    level, names = ways[part]
    by_level = [h[:n][level == k].mean(axis=0) for k in np.unique(level)]
    labels = [names[k] + ":00" * (part == "hour") for k in np.unique(level)] + [MISSING] * (len(dates) - n)
    return Curve(labels, np.vstack([*by_level, *h[n:]]), part=part)
