"""How the spread follows the predicted mean, and what moves it among rows of the same mean.

The log-variance is fitted again, as a spline of the predicted mean plus the columns that stepwise
selection adds to it.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from daskivm.kernels.losses import StudentLoss
from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.kernels.twins import ALIKE
from daskivm.model.findings import RANGE_LEVELS, Course, Drivers, Effect, Following, Ratio
from daskivm.solvers.blocks import Columns, Design, Levels, sandwich_variance
from daskivm.solvers.level_effects import effect_sums, shrunk_means
from daskivm.solvers.penalties import FREE
from daskivm.solvers.regression import Regression, regress
from daskivm.solvers.selection import ranked
from daskivm.solvers.stepwise import select_groups
from daskivm.stages.adaptive.findings.combinations import course_of, smoothed, spline_of
from daskivm.stages.adaptive.findings.effects import BEND, DECILES
from daskivm.stages.adaptive.findings.predicted import Predicted, scale_regression
from daskivm.stages.adaptive.findings.ranges import doubt_of_form, with_range
from daskivm.stages.adaptive.findings.twins import twin_columns
from daskivm.stages.adaptive.indices.levels import category_test, passes_as_a_column
from daskivm.stages.adaptive.indices.link import CLEAR, ROWS_A_PARAMETER
from daskivm.stages.adaptive.indices.state import SPREAD, FitState
from daskivm.stages.adaptive.sample.rows import Sample

_LEAST_SHARE = 0.1  # of the log-variance's variance; if the mean explains less, the drivers stand as they are
_POWER_LAW = 0.9  # the share of the curve that a power of the mean must explain
_LEAST_RATIO = 1.1  # errors of the fitted mean make smaller effects, at any number of rows
_LEAST_TURNS = 2  # selection sees a quadratic model of the loss, which is poor at the first scores


class _Term(NamedTuple):
    place: int
    values: np.ndarray  # (n,)
    errors: np.ndarray | None = None  # (n,), of a category's effects


class _Part(NamedTuple):
    """One feature's part in the log-variance."""

    importance: float
    ratio: Ratio
    effect: Effect
    chi_squared: float  # of that, by the sandwich


def follow_mean(state: FitState, predicted: Predicted) -> Following | None:
    """How the spread follows the mean; None if that explains next to nothing of the log-variance."""
    sample, log_variance = state.sample_for(SPREAD), predicted.log_variance
    mean = sample.y_centre + sample.y_scale * state.mean_values
    if not (np.ptp(mean) and (state.spread.varies or state.corrected_spread) and np.ptp(log_variance)):
        return None
    least = np.quantile(sample.resampled(mean), RANGE_LEVELS[0])
    along = np.log(np.maximum(mean, least)) if least > 0 else state.mean_values
    spline = spline_of(sample, along)
    if (share := _explained(sample, spline, log_variance)) < _LEAST_SHARE:
        return None
    terms, fit = _with_columns(state, predicted.loss(state), spline, log_variance)
    curve = spline @ fit.coefficients[: spline.shape[1]]
    is_power = least > 0 and _explained(sample, spline[:, :2], curve) > _POWER_LAW
    power = (
        float(sample.mean(spline[:, 1] * curve) / sample.mean(spline[:, 1] ** 2) / 2) if is_power else None
    )
    beyond = _drivers(sample, spline, terms, fit, doubt_of_form(state, len(fit.coefficients)))
    return Following(share, course_of(sample, along, curve).value, power, beyond)


def _explained(sample: Sample, design: np.ndarray, values: np.ndarray) -> float:
    left, whole = (
        sample.mean((values - fitted) ** 2)
        for fitted in (smoothed(sample, design, values), sample.mean(values))
    )
    return float(1 - left / max(whole, TINY_VARIANCE))


def _with_columns(
    state: FitState, loss: StudentLoss, spline: np.ndarray, log_variance: np.ndarray
) -> tuple[list[_Term], Regression]:
    """The terms that stepwise selection adds to the spline, and the fit with both."""
    sample, weight, k = state.sample_for(SPREAD), loss.information, spline.shape[1]
    fit = scale_regression(loss, spline.T, log_variance)
    terms, used = _number_terms(state, spline, fit), np.arange(k)
    design = np.column_stack([spline, *(term.values for term in terms)])
    gram, most = design.T * weight @ design, k + len(sample) // ROWS_A_PARAMETER
    for turn in count(1):
        penalties = sample.sampling.design_effects(fit.derivatives.score, design, np.arange(len(gram)))
        penalties *= fit.derivatives.dispersion * _penalty(sample)
        penalties[:k] = 0
        target = gram[:, used] @ fit.coefficients + fit.derivatives.score @ design
        used = np.union1d(used[:k], np.flatnonzero(select_groups(gram, target, 1, used, penalties, most)))
        fit = scale_regression(loss, design.T[used], log_variance)
        if (place := _next_category(sample, fit, tried={term.place for term in terms})) is not None:
            terms.append(_category_term(sample, loss, place, design.T[used[k:]], fit))
            design = np.column_stack([design, terms[-1].values])
            products = weight * terms[-1].values @ design
            gram = np.block([[gram, products[:-1, None]], [products]])
        elif turn >= _LEAST_TURNS:
            break
    return [terms[i - k] for i in used[k:]], fit


def _number_terms(state: FitState, spline: np.ndarray, fit: Regression) -> list[_Term]:
    """A line in each number, and a bend in those that the spread reads."""
    sample, bent = state.sample_for(SPREAD), state.functions().spread_places
    numbers = _free_numbers(sample, spline, fit.derivatives.score)
    terms = [_Term(j, sample.z[:, j]) for j in numbers]
    for j in np.intersect1d(numbers, bent).tolist():
        if len((margin := state.plain.sample.margin(j, 3)).knots) > 2:
            terms.append(_Term(j, margin.basis(sample.z[:, j])[0]))
    return terms


def _next_category(sample: Sample, fit: Regression, tried: set[int]) -> int | None:
    """The new category that is clearest in the scores of the `fit`, and then has the fewest levels.

    It must pass this test, since selection would flatter effects that were fitted to those scores.
    """
    codes = {place: sample.level_codes(place) for place in sample.factors if place not in tried}
    pvalues = {place: category_test(sample, codes[place], fit.derivatives.score).pvalue for place in codes}
    passing = [place for place in codes if passes_as_a_column(sample, pvalues[place])]
    return min(passing, key=lambda place: (pvalues[place], codes[place].max()), default=None)


def _category_term(
    sample: Sample, loss: StudentLoss, place: int, selected: np.ndarray, fit: Regression
) -> _Term:
    """A category's effects, in a mixed model with the columns (p, n) `selected` last in the `fit`.

    A column that only stood in for the category must vanish: a charge c drops a chi-squared under about 4 c.
    The spline is held fixed, or levels that set the mean would take its place.
    """
    level = np.unique(sample.level_codes(place), return_inverse=True)[1]
    columns, size = [Columns(column[None], _penalty(sample) / 4) for column in selected], level.max() + 1
    design = Design([Columns(np.ones((1, len(level))), FREE), *columns, Levels(level, size)])
    start = np.r_[0, fit.coefficients[len(fit.coefficients) - len(selected) :], np.zeros(size)]
    mixed = regress(loss, design, design.penalty, fit.values, coefficients=start)
    score, weight, dispersion = mixed.derivatives
    sums = effect_sums(level, weight, score + weight * mixed.coefficients[-size:][level])
    effects, errors = shrunk_means(dispersion, *sums)[:2]
    return _Term(place, effects[level], errors[level])


def _free_numbers(sample: Sample, spline: np.ndarray, score: np.ndarray) -> list[int]:
    """The numbers to try: the twin with the greatest score, and none that the mean all but fixes."""
    numbers = np.setdiff1d(sample.varying, list(sample.factors)).astype(int)
    left = sample.z[:, numbers] - smoothed(sample, spline, sample.z[:, numbers])
    variances = sample.mean(left**2) + TINY_VARIANCE
    fixed = variances < (1 - ALIKE**2) * sample.deviations[numbers] ** 2
    best, groups = numbers[ranked((score @ left) ** 2 / variances)], sample.twin_groups
    best = best[np.unique(groups[best], return_index=True)[1]]
    return sorted(best[~np.isin(groups[best], groups[numbers[fixed]])].tolist())


def _drivers(
    sample: Sample, spline: np.ndarray, terms: list[_Term], fit: Regression, doubt: float
) -> Drivers:
    """The terms as drivers. A column of several features has all their importance, and the leader's ratio."""
    columns = np.vstack([spline.T, *(term.values for term in terms)])
    places = sorted({term.place for term in terms})
    parts = [_part(sample, columns, terms, fit, doubt, place) for place in places]
    by_column: dict[int, _Part] = {}
    for part in sorted(parts, key=lambda part: -part.importance):
        # Selection's own test trusts a rare column's few rows too much.
        if part.effect.ratio > _LEAST_RATIO and part.chi_squared > _penalty(sample):
            first = by_column.get(part.effect.columns[0], part._replace(importance=0.0))
            by_column[part.effect.columns[0]] = first._replace(importance=first.importance + part.importance)
    found = sorted(by_column.values(), key=lambda part: -part.importance)
    return Drivers.of(
        np.array([part.effect.columns[0] for part in found], dtype=int),
        np.array([part.importance for part in found]),
        [part.ratio for part in found],
        [part.effect.ratio for part in found],
        [part.effect for part in found],
    )


def _penalty(sample: Sample) -> float:
    """The chi-squared that a column must earn."""
    return sample.selection_penalty(1) + CLEAR / 2


def _part(
    sample: Sample, columns: np.ndarray, terms: list[_Term], fit: Regression, doubt: float, place: int
) -> _Part:
    first = len(fit.coefficients) - len(terms)
    own = {i: term for i, term in enumerate(terms, first) if term.place == place}
    h = sum((fit.coefficients[i] * term.values for i, term in own.items()), np.zeros(len(sample)))

    def variance(before: int, after: int) -> float:
        contrast = np.zeros(len(fit.coefficients))
        contrast[list(own)] = [term.values[after] - term.values[before] for term in own.values()]
        of_levels = sum(
            np.sum(term.errors[[before, after]] ** 2) for term in own.values() if term.errors is not None
        )
        return max(sandwich_variance(fit, columns, sample.sampling, contrast), of_levels, TINY_VARIANCE)

    def ratio(before: int, after: int) -> Ratio:
        change = h[after] - h[before]
        # Errors of the mean dilute an effect: on real columns by 7%, about the relative doubt of its form.
        undiluted = change * (1 + np.sqrt(doubt))
        return with_range(change, undiluted, variance(before, after) + doubt * change**2)

    rows, x, course = sample.resampled(np.arange(len(sample))), sample.batch.x[:, place], Course.STEADY
    if place not in sample.factors:
        rows = rows[np.argsort(x[rows])]
        deciles = rows[np.round(DECILES * (len(rows) - 1)).astype(int)]
        rows = deciles if np.ptp(x[deciles]) else rows[[0, -1]]
    quiet, loud = rows[h[rows].argmin()], rows[h[rows].argmax()]
    plain = (quiet, loud) if place in sample.factors else (rows[0], rows[-1])
    if np.ptp(h[list(plain)]) >= (1 - BEND) * np.ptp(h[rows]):
        quiet, loud = sorted(plain, key=h.__getitem__)
    else:
        course = Course.HUMPED if quiet in plain else Course.U_SHAPED
    (column, part), (value, lower, upper) = sample.origin(place), ratio(quiet, loud)
    labels = (sample.label(place, x[row]) for row in (quiet, loud))
    twins = twin_columns(sample).get(column, ())
    effect = Effect(
        [column, *twins], part, next(labels), next(labels), value, None, lower, upper, course.value
    )
    chi_squared = (h[loud] - h[quiet]) ** 2 / variance(quiet, loud)
    return _Part(float(sample.mean((h - sample.mean(h)) ** 2)), ratio(*plain), effect, chi_squared)
