"""Finds the values that y can take: its bounds, its atoms, and its steps if it is discrete."""

import numpy as np

from daskivm.kernels.codes import IN_Y
from daskivm.kernels.row_hash import GOLDEN_RATIO
from daskivm.model.support import Support
from daskivm.stages.adaptive.sample.rows import Sample

_TAIL = 0.05  # the usual interval's
_PRESSES = 0.6  # a tail's distance from a bound, over the median's; a lognormal's from sigma = 0.3 up
_ON_A_BOUND = (0.005, 3)  # a share and a count of the rows; fewer at an end are ties by chance
_ON_AN_ATOM = (0.02, 10)  # the same, between the ends
_MISSED_BEYOND = 7  # rows; chance leaves so many expected ones out once in a thousand times
_SPIKE = 3  # times the rows of either neighbour; a value with fewer is only one step among many
_COARSE = 0.2  # of the rows at the commonest value; finer steps hardly move a quantile
_LONERS = 0.2  # the most of the other rows that a discrete y leaves with a value to themselves
_MOST_STEPS = 200


def find_support(sample: Sample) -> Support:
    """The bounds of y: an end that many rows share; or 0, or 1 for a share, if y presses against it."""
    y = sample.resampled(sample.batch.y)
    least = float(sample.batch.y.min())
    greatest = float(sample.batch.y.max())
    lower, median, upper = np.quantile(y, [_TAIL, 1 / 2, 1 - _TAIL])
    top = 0.0 if greatest <= 0 else 1.0 if least >= 0 else -np.inf
    natural = (
        0.0 if least >= 0 and lower < _PRESSES * median else None,
        top if greatest <= top and top - upper < _PRESSES * (top - median) else None,
    )
    rising = np.unique(sample.batch.y, return_counts=True)[1]
    low, high = (
        end if _stops_short(counts, _fewest(_ON_A_BOUND, y)) else otherwise
        for end, counts, otherwise in zip((least, greatest), (rising, rising[::-1]), natural, strict=True)
    )
    return Support(low, high, [code for code in sample.draw.dropped_codes if code.column == IN_Y])


def _stops_short(counts: np.ndarray, fewest: float) -> bool:
    """Whether many rows would lie beyond an end, had the `counts` of the values, from it inward, gone on."""
    expected_beyond = counts[0] ** 2 / counts[:2][-1]
    return bool(counts[0] >= fewest and expected_beyond >= _MISSED_BEYOND)


def _fewest(rule: tuple[float, int], y: np.ndarray) -> float:
    return max(rule[0] * len(y), rule[1])


def find_atoms(y: np.ndarray, support: Support) -> np.ndarray:
    """A bound that many rows lie on; and a value with far more than its neighbours."""
    values, counts = np.unique(y, return_counts=True)
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    spikes = counts >= np.maximum(_fewest(_ON_AN_ATOM, y), _SPIKE * beside)
    return values[spikes | (np.isin(values, support.bounds) & (counts >= _fewest(_ON_A_BOUND, y)))]


def find_steps(y: np.ndarray, support: Support) -> np.ndarray:
    """The values of a coarse y, such as a rating or a small count, with as many again past an open end."""
    values, counts = np.unique(y, return_counts=True)
    coarse = counts.max() > _COARSE * len(y) and np.sum(counts == 1) < _LONERS * (len(y) - counts.max())
    if not coarse or len(values) > _MOST_STEPS:
        return np.empty(0)
    further = np.median(np.diff(values)) * np.arange(1, len(values) + 1)
    steps = np.r_[values[0] - further[::-1], values, values[-1] + further]
    return steps[steps == support.held(steps)]


def jittered(y: np.ndarray, steps: np.ndarray, first_row: int = 0) -> np.ndarray:
    """A discrete y, spread evenly over what rounds to it. Its quantiles round to those of y."""
    if len(steps) < 2:
        return y
    place = np.searchsorted(steps, y) + (first_row + np.arange(len(y))) * GOLDEN_RATIO % 1 + 1 / 2
    beyond = np.r_[2 * steps[0] - steps[1], steps, 2 * steps[-1] - steps[-2]]
    return np.interp(place, np.arange(len(beyond)), beyond)
