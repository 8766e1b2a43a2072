"""Fits the predictive distribution to the held-out residuals: its atoms, its spacings and its one law."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from daskivm.kernels.batch import evenly
from daskivm.kernels.clusters import Sampling
from daskivm.kernels.robust import TINY_DEVIATION, Z_90, outlier_threshold
from daskivm.model.distribution import LEAST_SHARE, SCORES, Additive, Forecast, Noise, spacing
from daskivm.model.support import Support
from daskivm.stages.adaptive.findings.moment_check import MomentCheck
from daskivm.stages.adaptive.findings.support import find_atoms, find_steps, jittered
from daskivm.stages.adaptive.findings.traits import Traits

_TAILS = np.array([0.5, 0.2, 0.05, 0.01])  # the chance beyond each anchor, from the median outward
_FEWEST_BEYOND = 15  # rows; fewer cannot tell how an anchor moves
_MOST_ROWS = 8000  # to fit or judge one step of the shape; more only take time
_MOST_BALANCING = 0.6  # a factor; more would spoil the outer quantiles
_LEAST_LEVER = 0.01  # deviations by which that must move the mean, or scaling is no remedy
_LEAST_STRAY = 1.0  # deviations, in case nearly all residuals are zero
_MOST_NOVELTY = 2.0  # the residuals are then a quarter of the variance, too little to set its shape
_CERTAIN = 50.0  # log odds
_TAIL_SHAPE = 0.2  # of a generalised Pareto law: between an exponential tail's 0 and t(3)'s 1 / 3
_TAIL_ROWS = (2, 200)  # the root of the rows, within these, set its scale


def fit_noise(
    y: np.ndarray, forecast: Forecast, scale: float, support: Support, sampling: Sampling, penalty: float
) -> Noise:
    """The law of the residuals over `scale`, which are like new rows'. A trait must earn the `penalty`."""
    traits, typical = Traits(forecast.z, forecast.base(support), sampling, penalty), y[sampling.resample]
    widened = support.held(forecast.mean + (y - forecast.mean) / scale)  # no new row can pass a bound
    steps, atoms, none = find_steps(typical, support), find_atoms(typical, support), np.empty(0)
    # Where the mean is all but exact, a smooth chance can put an atom, a step or a long tail on rows that
    # have none. So a simpler distribution takes over until one agrees with the residuals.
    forms = [(steps, atoms)] if len(atoms) else []
    forms += [(steps, none), (none, none)] if len(steps) else [(none, none)]
    rows = np.arange(len(y))[sampling.resample][evenly(len(y), _MOST_ROWS)]

    def judged(noise: Noise) -> MomentCheck:
        some = widened[rows], forecast.take(rows), support
        return MomentCheck.of(_balanced(noise, *some), *some)

    for form in forms:
        plain, bent = _fitted(y, widened, forecast, support, sampling, traits, *form)
        check = judged(plain)
        if bent and (rival := judged(bent)).suits and rival.has_better_quantiles_than(check):
            check = rival
        if check.suits:
            break
    return check.decided


def _balanced(noise: Noise, y: np.ndarray, forecast: Forecast, support: Support) -> Noise:
    """The noise with its tails scaled so that the means total y, as an insurer's must total the claims.

    The table's tails are on the safe side, and where most of the total lies in them, that would bias it. The
    90% intervals stay as they are.
    """
    if not len(noise.atoms) or len(noise.steps):
        return noise
    usual = np.abs(noise.at(forecast, support).unbent((y - forecast.mean) / forecast.std)) <= noise.stray_size
    forecast, y = forecast.take(usual), y[usual]
    core = np.clip(noise.residuals, *np.interp([-Z_90, Z_90], SCORES, noise.residuals))

    def with_tails(factor: float) -> Noise:
        return replace(noise, residuals=core + factor * (noise.residuals - core))

    now, thinner = (with_tails(f).at(forecast, support).moments()[0].mean() for f in (1, _MOST_BALANCING))
    if abs(now - thinner) < _LEAST_LEVER * forecast.std.mean():
        return noise
    factor = 1 + (_MOST_BALANCING - 1) * (y.mean() - now) / (thinner - now)
    return with_tails(float(np.clip(factor, _MOST_BALANCING, 1 / _MOST_BALANCING)))


def _fitted(
    y: np.ndarray,
    widened: np.ndarray,
    forecast: Forecast,
    support: Support,
    sampling: Sampling,
    traits: Traits,
    steps: np.ndarray,
    atoms: np.ndarray,
) -> tuple[Noise, Noise | None]:
    """The noise with one shape for all rows; and with spacings, if any trait moves them."""
    rows, hazards = np.arange(len(y))[sampling.resample], []
    for atom in atoms:
        events = y[rows] == atom
        hazards.append(
            _CERTAIN * np.eye(1, traits.size)[0] if events.all() else traits.log_odds(rows, 1.0 * events)
        )
        rows = rows[~events]
    u = (widened - forecast.mean + (jittered(y, steps) - y)) / forecast.std
    plain = Noise(
        residuals=SCORES,
        rows=len(y) ** 2 / float(np.sum(sampling.weigh(np.ones(len(y))) ** 2)),
        atoms=atoms,
        hazards=traits.additive(np.reshape(hazards, (-1, traits.size))),
        steps=np.setdiff1d(steps, atoms),
        anchors=np.empty(0),
        spacings=Additive(np.empty(0), []),
        least_std=float(forecast.std.min()) * (1 if len(steps) else LEAST_SHARE),
        most_novelty=_MOST_NOVELTY,
    )
    anchors, spacings = _spacings(traits, rows, u)
    if not len(anchors):
        return _with_law(plain, u[rows]), None
    bent = replace(plain, anchors=anchors, spacings=traits.additive(spacings))
    return _with_law(plain, u[rows]), _with_law(bent, bent.at(forecast, support).unbent(u)[rows])


def _with_law(noise: Noise, e: np.ndarray) -> Noise:
    if not len(e):
        return noise
    stray_size = max(outlier_threshold(np.abs(e)), _LEAST_STRAY)
    return replace(noise, residuals=tabled(e, np.ones(len(e))), stray_size=stray_size)


def _spacings(traits: Traits, rows: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantile spacings, after Schmidt and Zhu: the anchors, and a row of coefficients for each.

    From the median outward, the log of each further distance is a quantile regression among the rows that
    lie beyond, with the last one as its offset. So the quantiles cannot cross. None if nothing moves them.
    """
    none, tails = (np.empty(0), np.empty((0, traits.size))), _TAILS[len(rows) * _TAILS >= _FEWEST_BEYOND]
    if len(tails) < 2:
        return none
    some = rows[evenly(len(rows), _MOST_ROWS)]
    median = traits.quantile(some, u[some], 1 / 2)
    lower, upper = list[np.ndarray](), list[np.ndarray]()
    for side, found in ((-1, lower), (1, upper)):
        distance, coefficients = side * (u - traits.values(median)), np.zeros(traits.size)
        for inner, outer in pairwise(tails):
            if len(beyond := rows[distance[rows] > TINY_DEVIATION]) < _FEWEST_BEYOND:  # the rest are ties
                return none
            beyond = beyond[evenly(len(beyond), _MOST_ROWS)]
            logs = np.log(spacing(np.log(distance[beyond]))) - traits.values(coefficients)[beyond]
            coefficients = coefficients + traits.quantile(beyond, logs, 1 - outer / inner)
            distance = distance - spacing(traits.values(coefficients))
            found.append(coefficients)
    anchors, spacings = np.r_[ndtri(tails[::-1]), -ndtri(tails[1:])], np.array([*lower[::-1], median, *upper])
    return (anchors, spacings) if spacings[:, 1:].any() else none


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
