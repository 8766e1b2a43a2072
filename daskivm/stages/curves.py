"""Partial dependence: the log deviation h, as one column is set to a value in every row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np

from daskivm.kernels.batch import batches
from daskivm.kernels.bins import between_squares
from daskivm.model.encoding import CALENDAR, Calendar, Encoding, Levels, Number, calendar_part
from daskivm.model.predictor import Model
from daskivm.spelling import MISSING, spelled, spelled_date, spoken, spoken_rank

_DATES = 240  # drawn; each month, weekday and hour then gets ten or more
_PERIODS = 8  # of a trend
_ROWS = 2000  # the most that a curve takes
_NEAREST = 0.02  # of the rows, on each side of a value that few have


@dataclass(frozen=True, eq=False)
class Curve:
    """h at m points of one column, for n rows. A gap, if the model has a term for it, is the last point."""

    labels: list[str]
    h: np.ndarray  # (m, n)
    points: Sequence[np.ndarray]  # the column's value at each; for a part of a date, its many values
    is_number: bool = False
    part: str = ""  # of a date, which the points are levels of
    extremes: Sequence[float] = ()  # the quietest date and the loudest

    @property
    def values(self) -> np.ndarray | None:
        return np.concatenate(self.points) if self.is_number else None

    @property
    def typical(self) -> np.ndarray:
        return self.h.mean(axis=1)

    @property
    def centred(self) -> np.ndarray:
        """Each row's h at the typical row's level. Rows then differ only by the column's interactions."""
        return self.h - self.h.mean(axis=0) + self.h.mean()


class PartialDependence:
    """A model's spread as one column moves, over a sample x. A `place` is one among the model's columns.

    The `twins` of a column of the table move with it: no real row has one without the others.
    """

    def __init__(self, model: Model, x: np.ndarray, twins: Mapping[int, Sequence[int]]) -> None:
        self.model, self.x, self._twins, self.rng = model, x, twins, np.random.default_rng(0)
        self.order = cache(lambda place: np.argsort(np.ascontiguousarray(x[:, place])))  # gaps come last
        functions = model.functions
        self.places = np.searchsorted(model.columns, functions.columns_at(model.spread_places))
        self.rows = x[self.rng.permutation(len(x))[:_ROWS]]

    def encoding(self, place: int) -> Encoding | None:
        return self.model.functions.schema.by_column.get(self.model.columns[place])

    def twins(self, place: int) -> list[int]:
        """The places of those that the model reads."""
        columns = self.model.columns
        return np.flatnonzero(np.isin(columns, self._twins.get(columns[place], ()))).tolist()

    def log_std(self, x: np.ndarray) -> np.ndarray:
        """h at rows along the last axis."""
        features = self.model.functions.features(x.reshape(prod(x.shape[:-1]), x.shape[-1]))
        return self._at_features(features).reshape(x.shape[:-1])

    def _at_features(self, features: np.ndarray) -> np.ndarray:
        log_std = np.empty(len(features))
        for some in batches(len(features)):
            log_std[some] = np.log(self.model.spread(self.model.functions.rows_of(features[some])))
        return log_std

    def at_codes(self, feature: int, codes: np.ndarray, n: int) -> np.ndarray:
        """h, shape (m, n), with a category or a part of a date at each of m levels."""
        functions = self.model.functions
        features = np.tile(functions.features(self.rows[:n]), (len(codes), 1, 1))
        features[:, :, np.searchsorted(functions.scaling.columns, feature)] = codes[:, None]
        return self._at_features(np.concatenate(features)).reshape(len(codes), -1)

    def moved(self, place: int, values: np.ndarray, n: int) -> np.ndarray:
        """n rows, whose column takes the `values` in turn. Its twins take their medians near the first."""
        x = self.rows[:n].copy()
        if twins := self.twins(place):
            order = self.order(place)
            first, last = (
                np.searchsorted(self.x[:, place], values[0], side, order) for side in ("left", "right")
            )
            reach = _NEAREST * len(order) if last - first < _NEAREST * len(order) else 0
            first = min(first, len(order) - 1)
            donors = order[max(round(first - reach), 0) : max(round(last + reach), first + 1)]
            x[:, twins] = np.sort(self.x[donors][:, twins], axis=0)[(len(donors) - 1) // 2]
        x[:, place] = np.resize(values, len(x))
        return x

    def at(self, place: int, values: np.ndarray, n: int) -> np.ndarray:
        """h, shape (m, n), with the column at each of m `values`."""
        return self.log_std(np.array([self.moved(place, value, n) for value in values[:, None]]))

    def curve(self, place: int, levels: np.ndarray, n: int) -> Curve:
        """The curve of n rows: over a category's or a date's levels, or a number's quantile `levels`."""
        encoding, real = self.encoding(place), self._real(place)
        if isinstance(encoding, Levels):
            functions = self.model.functions
            feature = functions.schema.first_feature(self.model.columns[place])
            effects = next(
                (effects.effects for effects in functions.spread_levels if effects.feature == feature), None
            )
            keys, labels = encoding.compared(effects)
            return Curve(labels, self.at(place, keys, n), list(keys[:, None]))
        if isinstance(encoding, Calendar):
            dates = self._dates(place, encoding)
            return _telling_part(encoding, dates, self.at(place, dates, n))
        values = np.unique(real[np.round(levels * (len(real) - 1)).astype(int)] if len(real) else [0.0])
        values = real[[0, -1]] if len(values) == 1 and len(real) else values  # mostly one value
        labels = [spelled(value, np.ptp(values)) for value in values]
        if self.model.background and self.model.columns[place] >= self.model.background.n_columns:
            labels = [spoken_rank(np.mean(real <= value)) for value in values]
        if isinstance(encoding, Number) and encoding.marked:
            values, labels = np.append(values, np.nan), [*labels, MISSING]
        return Curve(labels, self.at(place, values, n), list(values[:, None]), is_number=True)

    def _dates(self, place: int, encoding: Calendar) -> np.ndarray:
        real = self._real(place)
        real = real[~np.isin(real, encoding.codes)]
        drawn = np.random.default_rng(0).choice(real, _DATES) if len(real) else [encoding.trend.fill]
        return np.append(np.sort(drawn), [np.nan] * encoding.trend.marked)

    def _real(self, place: int) -> np.ndarray:
        ordered = self.x[:, place][self.order(place)]
        return ordered[np.isfinite(ordered)]


def _telling_part(encoding: Calendar, dates: np.ndarray, h: np.ndarray) -> Curve:
    """The curve over the part of the calendar, or the period, that differs most. The `dates` are sorted."""
    n = int(np.isfinite(dates).sum())
    periods = np.arange(n) * min(_PERIODS, n) // n
    middles = (np.median(dates[:n][periods == k]) for k in np.unique(periods))
    ways = {"": (periods, [f"about {spelled_date(middle)}" for middle in middles])}
    ways |= {part: (calendar_part(part, dates[:n]).astype(int), CALENDAR[part]) for part in encoding.parts}
    typical = h[:n].mean(axis=1) - h[:n].mean()

    def unexplained(part: str) -> float:
        counts = np.bincount(level := ways[part][0])
        left = typical @ typical - between_squares(np.bincount(level, typical), counts)
        return float(left / max(n - np.count_nonzero(counts), 1))

    part = min(ways, key=unexplained)
    level, names = ways[part]
    by_level = [h[:n][level == k].mean(axis=0) for k in np.unique(level)]
    labels = [spoken(names[k], part) for k in np.unique(level)] + [MISSING] * (len(dates) - n)
    points, by_date = [*(dates[:n][level == k] for k in np.unique(level)), *dates[n:, None]], h.mean(axis=1)
    extremes = dates[[by_date.argmin(), by_date.argmax()]].tolist()
    return Curve(labels, np.vstack([*by_level, *h[n:]]), points, part=part, extremes=extremes)
