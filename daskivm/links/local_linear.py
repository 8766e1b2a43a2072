"""The paper's mean link: local linear regression with a Gaussian kernel, binned and tabulated."""

from dataclasses import dataclass

import numpy as np

from daskivm.links.table import bin_linearly, interpolate

_NODES = 1024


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
    low, high = np.quantile(index, [0.005, 0.995], method="nearest")
    inside = (index >= 2 * low - high) & (index <= 2 * high - low)  # an outlier must not stretch the grid
    index, y = index[inside], y[inside]
    start, step = float(index.min()), float(np.ptp(index)) / (_NODES - 1) or 1.0
    position = (index - start) / step
    counts, sums = bin_linearly(position, _NODES), bin_linearly(position, _NODES, y - y.mean())

    def left_out_error(width: float) -> float:
        values, leverage = (interpolate(table, position) for table in _smooth(counts, sums, width))
        return float(np.mean(((y - y.mean() - values) / np.maximum(1 - leverage, 1e-3)) ** 2))

    width = (
        min(np.geomspace(3, _NODES / 2, 18), key=left_out_error) if bandwidth is None else bandwidth / step
    )
    return LocalLinearLink(start, step, y.mean() + _smooth(counts, sums, width)[0], float(width * step))


def _smooth(counts: np.ndarray, sums: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The fit at each node, and the weight that a point at the node has in it."""
    reach = int(min(np.ceil(6 * width), _NODES))
    offsets = np.arange(-reach, reach + 1) / width
    kernel = np.exp(-(offsets**2) / 2)

    def moment(binned: np.ndarray, power: int) -> np.ndarray:
        return np.correlate(np.pad(binned, reach), kernel * offsets**power, mode="valid")

    s0, s1, s2 = (moment(counts, power) for power in range(3))
    s2 += 1e-4  # a lone point has no slope
    # Where the kernel covers almost no data, a line through far points is wild; bridge such gaps.
    covered = np.flatnonzero(s0 >= min(0.5, s0.max()))
    determinant = (s0 * s2 - s1**2)[covered]
    fit = (s2 * moment(sums, 0) - s1 * moment(sums, 1))[covered] / determinant
    nodes = np.arange(_NODES)
    return np.interp(nodes, covered, fit), np.interp(nodes, covered, s2[covered] / determinant)
