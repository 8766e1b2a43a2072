"""The story that an index tells: the shape of the spread along it, and the factor by which it changes."""

import numpy as np

from daskivm.links.terms import Margin
from daskivm.model.findings import RANGE_LEVELS, Combination, Course, ReportedIndex
from daskivm.stages.adaptive.findings.effects import BEND
from daskivm.stages.adaptive.findings.ranges import Ranges
from daskivm.stages.adaptive.indices.state import SPREAD, FitState
from daskivm.stages.adaptive.sample.rows import Sample

_KNOTS = 8  # enough for two turns
_BAND = 0.005  # of the rows, on each side of a quantile


def find_combinations(
    state: FitState, index: ReportedIndex, log_variance: np.ndarray, ranges: Ranges
) -> list[Combination]:
    """Each variance index's story. Its factor is between the rows at the ends of 98% of its curve."""
    sample, (features, weights) = state.sample_for(SPREAD), index.by_feature
    places, found = np.searchsorted(sample.scaling.columns, features), []
    weights = weights[:, : state.spread.function.n_indices] * sample.scaling.scale[places, None]
    for along in (sample.z[:, places] @ weights).T:
        curve = smoothed(sample, spline_of(sample, along), log_variance)
        rows = sample.resampled(np.arange(len(along)))
        rows = rows[np.argsort(curve[rows], kind="stable")]
        bands = np.round(np.add.outer(RANGE_LEVELS[::2], [-_BAND, _BAND]) * (len(rows) - 1)).astype(int)
        ratio = ranges.between(*(rows[start : stop + 1] for start, stop in bands))
        found.append(Combination(course_of(sample, along, curve).value, *ratio))
    return found


def spline_of(sample: Sample, values: np.ndarray) -> np.ndarray:
    """The design of a natural spline, shape (n, p): the constant, the line, and any bends."""
    bends = Margin.over(0, values, min(_KNOTS, round(np.cbrt(len(values)))))
    bent = [bends.basis(values)] if len(bends.knots) > 2 else []
    return np.vstack([np.ones(len(values)), values - sample.mean(values), *bent]).T


def smoothed(sample: Sample, design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The least-squares fit of the values on the design."""
    weighted = sample.sampling.weigh(design).T
    return design @ np.linalg.lstsq(weighted @ design, weighted @ values)[0]


def course_of(sample: Sample, along: np.ndarray, curve: np.ndarray) -> Course:
    """The shape of a smooth `curve` against the values `along`, over 98% of the rows."""
    h = sample.resampled(curve)[np.argsort(sample.resampled(along))]
    cut = int(RANGE_LEVELS[0] * len(h))
    h = h[cut : len(h) - cut]
    rise, fall = (np.max(signed - np.minimum.accumulate(signed)) for signed in (h, -h))
    if min(rise, fall) <= BEND * np.ptp(h):
        return Course.RISING if rise > fall else Course.FALLING
    dip, hump = (min(signed[0], signed[-1]) - signed.min() > BEND * np.ptp(h) for signed in (h, -h))
    return Course.WAVY if dip == hump else Course.U_SHAPED if dip else Course.HUMPED
