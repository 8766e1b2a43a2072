"""Rare pockets of loud rows, in a level or in a column's tail, which a sample is too small to show."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.model.pockets import RARE, Pocket
from daskivm.model.predictions import COVERAGE
from daskivm.model.predictor import Model
from daskivm.model.unfamiliar import slip_factor
from daskivm.stages.adaptive.findings.tails import Strata

_FALSE_ALARMS = 1e-3  # the chance of one in a whole search, by Chernoff's and Bonferroni's bounds
_LEAST_FACTOR = 1.4  # below this, 90% intervals still cover 75% of a normal pocket
_MOST_POCKETS = 8  # more would be a fault of the whole fit, which the intervals show


def find_pockets(strata: Strata, model: Model) -> tuple[list[Pocket], Strata]:
    """The pockets, the strongest first; and the strata, with each pocket's residuals scaled down."""
    places = np.searchsorted(strata.sample.scaling.columns, model.functions.scaling.columns)
    x = np.vstack([strata.sample.batch.x[:, places], strata.loud.x[:, places]])
    of_slips, pockets = slip_factor(model, x), list[Pocket]()
    while len(pockets) < _MOST_POCKETS:
        sizes = np.abs(strata.u) / of_slips
        usual = np.maximum(_scales(strata, sizes, slice(None)), TINY_DEVIATION)
        measured = (
            suspect._replace(factor=float(np.min(_scales(strata, sizes, strata.within(suspect)) / usual)))
            for suspect in _suspects(strata, sizes)
        )
        if (found := next((pocket for pocket in measured if pocket.factor > _LEAST_FACTOR), None)) is None:
            break
        pockets.append(found)
        strata = replace(strata, u=strata.u / np.where(strata.within(found), found.factor, 1))
    return pockets, strata


def _scales(strata: Strata, sizes: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """A quantile, which slips cannot move; and the root mean square, which a point mass cannot."""
    square = np.average(sizes[rows] ** 2, weights=strata.weight[rows])
    return np.array([strata.quantile(sizes, COVERAGE, rows), np.sqrt(square)])


def _suspects(strata: Strata, sizes: np.ndarray) -> list[Pocket]:
    """Levels and columns' tails with too many misses for their rows in the sample: a case-control study.

    With k misses and s sampled rows there, k is binomial if the misses fall anywhere alike. The statistic is
    its likelihood ratio.
    """
    sample, loud = strata.sample, strata.loud
    m, share = len(sample), len(loud) / sample.n_rows
    misses = np.flatnonzero(sizes[m:] > strata.quantile(sizes, 1 - share))
    if sample.sampling.dependent:  # a burst within one cluster is one event
        misses = misses[np.argsort(-sizes[m:][misses])]
        units = sample.clustering.sampling(loud).units(loud.position)
        misses = misses[np.unique(units[misses], return_index=True)[1]]
    if not len(misses):
        return []
    chance, found, tried = len(loud) / (len(loud) + m), [], 0
    missed, sampled = (np.array(x.T, order="C") for x in (loud.x[misses], sample.batch.x))
    missed.sort(axis=1)
    sampled.sort(axis=1)
    for place, feature in enumerate(sample.scaling.columns.tolist()):
        for lows, highs in _regions(missed[place], is_factor=place in sample.factors):
            k, s = (_count(ordered[place], lows, highs) for ordered in (missed, sampled))
            ratio = xlogy(k, k / (chance * (k + s))) + xlogy(s, s / ((1 - chance) * (k + s)))
            ratio *= (k > chance * (k + s)) & (s <= RARE * m)
            tried += int(np.sum(s <= RARE * m))
            for best in np.argsort(-ratio)[: _MOST_POCKETS if place in sample.factors else 1]:
                low, high = (float(end[best]) if np.isfinite(end[best]) else None for end in (lows, highs))
                found.append((ratio[best], Pocket(feature, low, high, 1.0)))
    found.sort(key=lambda pair: -pair[0])
    return [pocket for ratio, pocket in found if ratio > np.log(max(tried, 1) / _FALSE_ALARMS)]


def _regions(values: np.ndarray, *, is_factor: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The lows and highs of each level, or of each tail, that ends at one of the values."""
    ends = np.unique(values)
    far = np.full(len(ends), np.inf)
    yield from [(ends, ends)] if is_factor else [(ends, far), (-far, ends)]


def _count(ordered: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered, highs, "right") - np.searchsorted(ordered, lows)
