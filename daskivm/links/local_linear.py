"""The paper's mean link: local linear regression with a Gaussian kernel, binned and tabulated."""

from dataclasses import dataclass

import numpy as np

from daskivm.links.table import bin_linearly, interpolate

_NODES = 1024
_BULK = (0.005, 0.995)  # the grid spans three times this range, so that an outlier cannot stretch it
_WIDTHS = np.geomspace(3, _NODES / 2, 18)  # in nodes: from where binning starts to show, to a straight line
_LEAST_LEFT_OUT = 1e-3  # of 1 - leverage, which is zero at a lone point
_KERNEL_WIDTHS = 6  # the Gaussian is below 1e-7 of its peak there
_SLOPE_RIDGE = 1e-4  # a lone point has no slope
_LEAST_MASS = 0.5  # rows under the kernel; with less, a line through far points is erratic


@dataclass(frozen=True)
class LocalLinearLink:
    """A fitted link. It is flat beyond the data."""

    start: float
    step: float
    values: np.ndarray
    bandwidth: float

    def __call__(self, index: np.ndarray) -> np.ndarray:
        return interpolate(self.values, (index - self.start) / self.step)


def fit_local_linear(index: np.ndarray, y: np.ndarray, bandwidth: float | None = None) -> LocalLinearLink:
    """Smooth y against the index. Without a bandwidth, leave-one-out cross-validation chooses it."""
    low, high = np.quantile(index, _BULK, method="nearest")
    inside = (index >= 2 * low - high) & (index <= 2 * high - low)
    index, y = index[inside], y[inside]
    start, step = float(index.min()), float(np.ptp(index)) / (_NODES - 1) or 1.0
    position = (index - start) / step
    counts, sums = bin_linearly(position, _NODES), bin_linearly(position, _NODES, y - y.mean())

    def left_out_error(width: float) -> float:
        values, leverage = (interpolate(table, position) for table in _smooth(counts, sums, width))
        return float(np.mean(((y - y.mean() - values) / np.maximum(1 - leverage, _LEAST_LEFT_OUT)) ** 2))

    width = min(_WIDTHS, key=left_out_error) if bandwidth is None else bandwidth / step
    return LocalLinearLink(start, step, y.mean() + _smooth(counts, sums, width)[0], float(width * step))


def _smooth(counts: np.ndarray, sums: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The fit at each node, and the weight that a point at the node has in it."""
    half_width = int(min(np.ceil(_KERNEL_WIDTHS * width), _NODES))
    offsets = np.arange(-half_width, half_width + 1) / width
    kernel = np.exp(-(offsets**2) / 2)

    def moment(binned: np.ndarray, power: int) -> np.ndarray:
        return np.correlate(np.pad(binned, half_width), kernel * offsets**power, mode="valid")

    s0, s1, s2 = (moment(counts, power) for power in (0, 1, 2))
    s2 += _SLOPE_RIDGE
    covered = np.flatnonzero(s0 >= min(_LEAST_MASS, s0.max()))
    determinant = (s0 * s2 - s1**2)[covered]
    fit = (s2 * moment(sums, 0) - s1 * moment(sums, 1))[covered] / determinant
    nodes = np.arange(_NODES)
    return np.interp(nodes, covered, fit), np.interp(nodes, covered, s2[covered] / determinant)
