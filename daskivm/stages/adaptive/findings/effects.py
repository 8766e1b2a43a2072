"""What one column does to the spread: by what factor, between which values, and whether always one way."""

from functools import cache
from typing import NamedTuple

import numpy as np

from daskivm.kernels.bins import Bins, between_squares
from daskivm.model.encoding import Factor, keyed
from daskivm.model.findings import Course, Effect, Ratio
from daskivm.stages.adaptive.findings.ranges import Move, Ranges
from daskivm.stages.curves import Curve, PartialDependence

ROWS = 400  # an importance, or an effect that differs by row, is then good to about a tenth of itself
_ROWS_A_POINT = 50  # enough to choose the two points to compare
_LEVEL_ROWS = 3000  # of all the levels of a category together
DECILES = np.arange(1, 10) / 10
BEND = 0.2  # of a curve's range; a smaller fall beside a rise is not told
_NEAR = 0.05  # of the rows, on each side of a value

Pair = tuple[int, int]  # two points of a curve


class Measured(NamedTuple):
    ratio: Ratio  # as `Drivers.std_ratio`
    abs_ratio: float
    effect: Effect
    curve: Curve


def measure(dependence: PartialDependence, ranges: Ranges, place: int, log_variance: np.ndarray) -> Measured:
    """One column's effect. `log_variance` is the fitted one at the rows of the `dependence`."""
    encoding, rows, rows_a_point = dependence.encoding(place), ROWS, _ROWS_A_POINT
    if isinstance(encoding, Factor):  # the same rows for all its levels, so that `level_table` agrees
        rows = rows_a_point = int(np.clip(_LEVEL_ROWS // len(encoding.seen), _ROWS_A_POINT, ROWS))
    curve = dependence.curve(place, DECILES, rows_a_point)

    @cache
    def move(*values: tuple[float, ...]) -> Move:
        x = np.stack([dependence.moved(place, np.array(point), rows) for point in values])
        return ranges.of_move(x, dependence.log_std(x))

    points, (quiet, loud) = [tuple(point) for point in curve.points], _widest_pair(curve)
    # A date's ratio counts its parts together.
    plain = move(*([(date,) for date in curve.extremes] or [points[k] for k in _plain_pair(curve)]))
    (ratio, size, signs), depends_on = move(points[quiet], points[loud]), None
    if ratio.value < 1:
        ratio, quiet, loud = ratio.inverse, loud, quiet
    course = _course(curve, quiet, loud)
    if ratio.value**2 < size.value and size.lower > 1:  # over half of the change cancels
        ratio, course, depends_on = size, Course.MIXED, _deciding(dependence, place, signs)
    effect = Effect(
        columns=[int(dependence.model.columns[place])],
        part=curve.part,
        quiet=curve.labels[quiet],
        loud=curve.labels[loud],
        ratio=ratio.value,
        overall=_overall(dependence, place, curve, (quiet, loud), log_variance),
        lower=ratio.lower,
        upper=ratio.upper,
        course=course.value,
        depends_on=depends_on,
    )
    return Measured(plain.change, max(size.value, plain.size.value), effect, curve)


def _ends(curve: Curve) -> Pair:
    """A number's first and last point, without the gap."""
    assert curve.values is not None
    return 0, int(np.isfinite(curve.values).sum()) - 1


def _plain_pair(curve: Curve) -> Pair:
    """A number's outer deciles; or the quietest level and the loudest. A gap may outdo a value."""
    h = curve.typical
    if curve.values is None:
        return int(h.argmin()), int(h.argmax())
    (first, last), gap = _ends(curve), len(h) - 1
    middle = last // 2
    if gap > last and abs(h[gap] - h[middle]) > abs(h[last] - h[first]):
        return (middle, gap) if h[gap] > h[middle] else (gap, middle)
    return first, last


def _widest_pair(curve: Curve) -> Pair:
    """The points between which a row changes most. The usual pair serves if it says nearly as much."""
    gaps = np.abs(curve.h[:, None] - curve.h).mean(axis=2)
    usual = _plain_pair(curve) if curve.values is None else _ends(curve)
    first, second = divmod(int(gaps.argmax()), len(gaps))
    return usual if gaps[usual] >= (1 - BEND) * gaps.max() else (first, second)


def _course(curve: Curve, quiet: int, loud: int) -> Course:
    if curve.values is None or {quiet, loud} == {*_ends(curve)} or max(quiet, loud) > _ends(curve)[1]:
        return Course.STEADY
    h, ends = curve.typical, list(_ends(curve))
    return Course.U_SHAPED if h[ends].min() - h[quiet] > h[loud] - h[ends].max() else Course.HUMPED


def _deciding(dependence: PartialDependence, place: int, signs: np.ndarray) -> int | None:
    """The table's column that explains over half of the variance of the rows' `signs`, if one does."""
    centred, explained = signs - signs.mean(), {}
    for other in set(dependence.places.tolist()) - {place}:
        ranks = np.unique(keyed(dependence.rows[: len(signs), other]), return_inverse=True)[1]
        bins = Bins.of(ranks.astype(float))
        explained[int(dependence.model.columns[other])] = between_squares(bins.sums(centred), bins.counts)
    best = max(explained, key=explained.__getitem__, default=None)
    return best if best is not None and explained[best] > centred @ centred / 2 else None


def _overall(
    dependence: PartialDependence, place: int, curve: Curve, pair: Pair, log_variance: np.ndarray
) -> float | None:
    """The ratio between actual rows that have about those values of a number."""
    if curve.values is None:
        return None
    low, high = (log_variance[_near(dependence, place, curve.values[k])] for k in pair)
    return float(np.exp((high.mean() - low.mean()) / 2)) if len(low) and len(high) else None


def _near(dependence: PartialDependence, place: int, value: float) -> np.ndarray:
    """The rows with this value, or like it a gap; or if those are few, the rows nearest to it in rank."""
    column = dependence.x[:, place]
    same = ~np.isfinite(column) if np.isnan(value) else column == value
    if same.sum() >= _ROWS_A_POINT or np.isnan(value):
        return np.flatnonzero(same)
    order, reach = dependence.order(place), int(_NEAR * len(column))
    middle = np.searchsorted(column, value, sorter=order)
    return order[max(middle - reach, 0) : middle + reach + 1]
