"""Whether the spread is real. A mean that errs by delta(x) adds delta(x)^2 to the residuals' variance.

With enough rows any delta is significant, so the verdict compares sizes: louder rows' excess of variance over
quieter ones, against their excess of estimated delta^2.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from daskivm.kernels.batch import evenly
from daskivm.kernels.robust import TINY_VARIANCE, Z_90, median_square, winsorized_rms
from daskivm.model.findings import Course, Drivers, Verdict
from daskivm.stages.adaptive.corrections.mean import check_mean, smooth_stack
from daskivm.stages.adaptive.findings.combinations import course_of
from daskivm.stages.adaptive.findings.mean_error import (
    error_of_levels,
    fold_of,
    sampling_variance,
    shared_with_neighbours,
)
from daskivm.stages.adaptive.findings.predicted import Predicted
from daskivm.stages.adaptive.indices.dependence import LEVEL, first_order_threshold
from daskivm.stages.adaptive.indices.link import CLEAR, is_sharp
from daskivm.stages.adaptive.indices.state import SPREAD, FitState

_CLEAR_MISS = 0.03  # of the residual variance; a smaller miss is weighed like any other error
_SLIGHT = 0.2  # the deviation of the log-variance over the rows: a factor of 1.3 between outer deciles
_MOST_VARIANCE = 0.999  # a quantile of the fitted variance; a few far rows must not rule the estimates
_MOST_ROWS = 20_000  # bounds the search for neighbours
_MOST_DIMENSIONS = 6  # in more, no rows are near
_POWER = 0.8  # the usual one
_UNSEEN = 500  # a chi-squared; ten times what the check on the sample can miss

# A mean errs most in the tails and at edges. With the loudest fifth of the rows set aside, its errors seldom
# moved the median squared residual by more than a fifth in simulations.
_BULK = (0.2, 0.6)  # the louder rows lie between these shares, and the quieter ones beyond
_BULK_EXCESS = 0.2
_MEDIAN_ERROR = 5.2  # over sqrt(n): the standard error of the ratio of those medians, for normal noise
_SAFETY = 3  # the estimates catch only part of an error
# Among the loudest rows of those simulations, the squared bias was often 50 times the sampling variance.
_LOUDEST = (0.5, 0.2, 0.05, 0.01)
_BIAS_OVER_VARIANCE = 100


class Judgement(NamedTuple):
    verdict: Verdict
    missed_share: float | None = None  # of the residual variance, if the user's mean clearly misses
    only_shape: bool = False  # the core of the noise changes, but its tails make up for that
    only_nearby: bool = False  # neighbours tell a row's spread, but the test by runs does not pass


class _Ranked(NamedTuple):
    """Values at some rows, from the loudest to the quietest."""

    variance: np.ndarray  # fitted
    error: np.ndarray  # delta^2, as far as the fit can tell
    shared: np.ndarray  # delta^2, as neighbours show it
    squares: np.ndarray  # of the residuals

    def excesses(self, start: float, stop: float) -> list[float]:
        """For the first three fields, the mean between two shares of the rows less the mean beyond."""
        louder, quieter = self.groups(start, stop)
        return [
            float(values[louder].mean() - values[quieter].mean())
            for values in (self.variance, self.error, self.shared)
        ]

    def groups(self, start: float, stop: float) -> tuple[slice, slice]:
        n = len(self.variance)
        cut = max(int(stop * n), 2)
        return slice(int(start * n), cut), slice(cut, n)


def judge(state: FitState, log_variance: np.ndarray, predicted: Predicted, drivers: Drivers) -> Judgement:
    """The verdict on the fitted `log_variance` of the sample's rows."""
    if state.is_exact:
        return Judgement("unclear")
    sample, variance = state.sample, np.exp(log_variance)
    error, in_doubt = _missed(state)
    missed = float(sample.mean(error)) if in_doubt else 0.0
    missed_share = missed / max(winsorized_rms(sample.resampled(state.residual)) ** 2, missed, TINY_VARIANCE)
    if missed_share > _CLEAR_MISS:
        return Judgement("unclear", missed_share)
    if not (state.spread.varies or state.corrected_spread):
        return Judgement("constant")
    if sample.draw.background and not len(drivers.columns):
        return Judgement("unclear")
    if state.pvalue >= LEVEL:
        return Judgement("unclear", only_nearby=True)
    if _only_shape_changes(state, predicted):
        return Judgement("unclear", only_shape=True)
    error = error + error_of_levels(state)
    is_plain = state.index_is_mean and not in_doubt and not is_sharp(sample, state.mean.fit)
    if is_plain and variance.std() > _SAFETY * error.std():
        # Rows beyond the sample can show the spread of an error that is too small for the check.
        unseen = _UNSEEN * (1 / len(sample) - 1 / sample.n_rows) * variance.mean()
        # But an error that grew steadily along other columns would have brought those into the mean.
        is_apart = _is_steady(state) and overlap(state, drivers) < 1 / 2
        return Judgement("varies" if np.ptp(variance) >= unseen or is_apart else "unclear")
    ranked = _ranked(state, drivers, variance, error)
    real = _real_in_bulk(ranked) or _real_in_loudest(ranked, overlap(state, drivers))
    return Judgement("varies" if real else "unclear")


def _is_steady(state: FitState) -> bool:
    """Whether the spread only rises, or only falls, along an index."""
    sample, fit = state.sample_for(SPREAD), state.spread.fit
    courses = {course_of(sample, index, fit.values) for index in fit.function.index(sample.z).T}
    return not courses.isdisjoint([Course.RISING, Course.FALLING])


def _only_shape_changes(state: FitState, predicted: Predicted) -> bool:
    """Whether the shape changes while the variance's slope in the link is neither clear nor large."""
    size, error = abs(predicted.slope), predicted.slope_error
    if state.corrected_spread or not (predicted.changes_shape or state.jumps):
        return False
    is_slight = (size + Z_90 * error) * state.spread.fit.values.std() < _SLIGHT
    # The link was fitted to these rows, so each of its columns must earn its place by the squares too.
    price = state.sample.selection_penalty(1) * len(state.spread.function.columns) + CLEAR
    return bool(is_slight and (size / error) ** 2 < price)


def unseen_ratio(state: FitState) -> float:
    """The ratio between a normal column's outer deciles that the test would find with a chance of `_POWER`.

    If the log deviation has a slope b, the mean of the standardised w(r) has the slope b E[r w'(r)].
    """
    sample, w = state.sample, state.transform(SPREAD, state.residual)
    sensitivity = 2 * w.sensitivity(sample.resampled(state.residual))
    effects = state.plain.design_effects(sample.sampling.weigh(w(state.residual)))
    rows = sample.n_rows * sample.effective_size / len(sample) / np.median(sample.on_all_rows(effects))
    needed = first_order_threshold(sample.n_columns) + ndtri(_POWER)
    log_ratio = 2 * ndtri(0.9) * needed / max(sensitivity * np.sqrt(rows), 1)
    return float(np.exp(log_ratio))


def _missed(state: FitState) -> tuple[np.ndarray, bool]:
    """The squared gap between a mean that the user chose and our own; and whether it is in doubt."""
    if state.settings.regressor is None and (state.settings.corrects_mean or not state.mean_in_doubt):
        return np.zeros(len(state.sample)), state.mean_in_doubt
    own = smooth_stack(state, check_mean(state))
    error = (own.values - state.mean_values) ** 2 if own.gains else np.zeros(len(state.sample))
    return error, state.mean_in_doubt or bool(check_mean(state, strict=True))


def _ranked(state: FitState, drivers: Drivers, variance: np.ndarray, error: np.ndarray) -> _Ranked:
    rows = np.unique(state.sample.resampled(np.arange(len(variance))))  # the lightest rows are thinned out
    rows = rows[evenly(len(rows), _MOST_ROWS)]
    variance = np.minimum(variance, np.quantile(variance, _MOST_VARIANCE))
    error = np.minimum(error[rows] + sampling_variance(state, rows), variance[rows])  # it is a part of that
    values = variance[rows], error, _shared_along(state, drivers, variance, rows), state.residual[rows] ** 2
    return _Ranked(*np.array(values)[:, np.argsort(-variance[rows], kind="stable")])


def _shared_along(state: FitState, drivers: Drivers, variance: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """What residuals share with their neighbours along the drivers, where a mean's error would show."""
    sample = state.sample_for(SPREAD)
    owners, h = sample.draw.schema.column_of(sample.scaling.columns), np.log(variance[rows])
    along = []
    for column, importance in zip(drivers.columns[:_MOST_DIMENSIONS], drivers.importance, strict=False):
        z = sample.z[np.ix_(rows, owners == column)]
        if z.shape[1] > 1:  # of several features, the combination that the spread follows
            z = z @ (z.T @ (h - h.mean()))[:, None]
            z /= z.std() or 1
        along.append(z[:, 0] * np.sqrt(np.sqrt(importance)))  # importance goes as delta^4
    points, fold = np.reshape(along, (-1, len(rows))).T, fold_of(state)[rows]
    return shared_with_neighbours(points, fold, sample.units[rows], state.residual[rows], variance[rows])


def overlap(state: FitState, drivers: Drivers) -> float:
    """The share of the spread's importance that lies in columns which the mean is known to use."""
    mean = state.corrected_mean
    in_terms = mean.stack.term_columns if mean else []
    in_indices = [function.columns for function in (mean.indices if mean else [state.mean.function])]
    in_mean = state.functions().columns_at(np.concatenate([in_terms, *in_indices]).astype(int))
    return float(drivers.importance[np.isin(drivers.columns, in_mean)].sum())


def _real_in_bulk(ranked: _Ranked) -> bool:
    """Whether the typical residual of ordinary rows moves too. An error of the mean moves only a few."""
    excess, error, shared = ranked.excesses(0, _BULK[0])
    if error + abs(shared) > excess / 2:  # errors that rule the loudest rows also reach into the bulk
        return False
    excess, error, shared = ranked.excesses(*_BULK)
    louder, quieter = (median_square(ranked.squares[rows]) for rows in ranked.groups(*_BULK))
    typical = louder / quieter - 1 - 2 * _MEDIAN_ERROR / np.sqrt(len(ranked.squares))
    broad = min(excess / float(np.median(ranked.variance)), typical) > _BULK_EXCESS
    return broad and excess > _SAFETY * (error + max(shared, 0))


def _real_in_loudest(ranked: _Ranked, in_mean: float) -> bool:
    """Whether a slight or narrow effect is real: it must lie in other columns, or the mean be sure."""
    for share in _LOUDEST:
        (_, error, shared), groups = ranked.excesses(0, share), ranked.groups(0, share)
        excess = np.subtract(*(np.median(ranked.variance[rows]) for rows in groups))  # no few rows decide
        scale = np.sqrt(sum(1 / len(ranked.error[rows]) for rows in groups))
        doubt = max(error - 2 * scale * ranked.error.std(), in_mean * ranked.error[groups[0]].mean())
        shared_error = np.sqrt(sum(ranked.shared[rows].var() / len(ranked.shared[rows]) for rows in groups))
        if excess > _BIAS_OVER_VARIANCE * doubt + _SAFETY * (max(shared, 0) + 2 * shared_error):
            return True
    return False
