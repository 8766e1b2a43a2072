"""Fits the predictive distribution to the held-out residuals: its atoms, its spacings and its one law."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.kernels.clusters import Sampling
from daskivm.kernels.robust import TINY_DEVIATION
from daskivm.model.distribution import SCORES, Forecast, Noise, spacing
from daskivm.model.support import Support
from daskivm.stages.adaptive.findings.support import find_atoms, find_steps, jittered
from daskivm.stages.adaptive.findings.traits import Traits

_TAILS = np.array([0.5, 0.2, 0.05, 0.01])  # the chance beyond each anchor, from the median outward
_FEWEST_BEYOND = 15  # rows; fewer cannot tell how an anchor moves
_CERTAIN = 50.0  # log odds
_TAIL_SHAPE = 0.2  # of a generalised Pareto law: between an exponential tail's 0 and t(3)'s 1 / 3
_TAIL_ROWS = (2, 200)  # the root of the rows, within these, set its scale


def fit_noise(
    y: np.ndarray, forecast: Forecast, scale: float, support: Support, sampling: Sampling, penalty: float
) -> Noise:
    """The residuals are divided by `scale`, to be those of new rows. A trait must earn the `penalty`."""
    traits, rows = Traits(forecast.z, forecast.base(support), sampling, penalty), np.arange(len(y))
    rows, hazards = rows[sampling.resample], []
    steps = find_steps(y[rows], support)
    atoms = find_atoms(y[rows], support, discrete=len(steps) > 0)
    for atom in atoms:
        events = y[rows] == atom
        hazards.append(
            _CERTAIN * np.eye(1, traits.size)[0] if events.all() else traits.log_odds(rows, 1.0 * events)
        )
        rows = rows[~events]
    widened = support.held(forecast.mean + (y - forecast.mean) / scale)  # no new row can pass a bound
    u = (widened - forecast.mean + (jittered(y, steps) - y)) / forecast.std
    anchors, spacings = _spacings(traits, rows, u)
    noise = Noise(
        residuals=SCORES,
        rows=len(y) ** 2 / float(np.sum(sampling.weigh(np.ones(len(y))) ** 2)),
        atoms=atoms,
        hazards=traits.additive(np.reshape(hazards, (-1, traits.size))),
        steps=np.setdiff1d(steps, atoms),
        anchors=anchors,
        spacings=traits.additive(spacings),
    )
    e = noise.at(forecast, support).unbent(u)[rows]
    return replace(noise, residuals=tabled(e, np.ones(len(e)))) if len(e) else noise


def _spacings(traits: Traits, rows: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantile spacings, after Schmidt and Zhu: the anchors, and a row of coefficients for each.

    From the median outward, the log of each further distance is a quantile regression among the rows that
    lie beyond, with the last one as its offset. So the quantiles cannot cross. None if nothing moves them.
    """
    none, tails = (np.empty(0), np.empty((0, traits.size))), _TAILS[len(rows) * _TAILS >= _FEWEST_BEYOND]
    if len(tails) < 2:
        return none
    median = traits.quantile(rows, u[rows], 1 / 2)
    found = [median]
    for side in (-1, 1):
        distance, coefficients = side * (u - traits.values(median)), np.zeros(traits.size)
        for inner, outer in pairwise(tails):
            if len(beyond := rows[distance[rows] > TINY_DEVIATION]) < _FEWEST_BEYOND:  # the rest are ties
                return none
            logs = np.log(spacing(np.log(distance[beyond]))) - traits.values(coefficients)[beyond]
            coefficients = coefficients + traits.quantile(beyond, logs, 1 - outer / inner)
            distance = distance - spacing(traits.values(coefficients))
            found.insert(len(found) * (side > 0), coefficients)
    return (
        (np.r_[ndtri(tails[::-1]), -ndtri(tails[1:])], np.array(found))
        if np.array(found)[:, 1:].any()
        else none
    )


def tabled(e: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The quantiles at `SCORES` of residuals that each stand for `weight` rows.

    The k-th of n stands at the level k / (n + 1), as in conformal prediction. Past the last, the tail is
    generalised Pareto, with the mean excess of the outermost residuals.
    """
    order = np.argsort(e)
    e, weight = e[order], weight[order]
    levels = (np.cumsum(weight) - (weight - 1) / 2) / (weight.sum() + 1)
    table = np.interp(ndtr(SCORES), levels, e)
    count = min(int(np.clip(np.sqrt(len(e)), *_TAIL_ROWS)), len(e) - 1)
    for side, outer, tails in ((-1, e, levels), (1, e[::-1], 1 - levels[::-1])) if count else ():
        scale = (
            (1 - _TAIL_SHAPE)
            * np.abs(outer[:count] - outer[count]).mean()
            * (tails[count] / tails[0]) ** _TAIL_SHAPE
        )
        rarer = np.maximum(tails[0] / ndtr(-side * SCORES), 1)
        table += side * scale * (rarer**_TAIL_SHAPE - 1) / _TAIL_SHAPE
    return table + TINY_DEVIATION * SCORES  # so that it can be read backward too
