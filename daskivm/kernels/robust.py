"""Measures of scale that a few absurd values cannot move."""

import numpy as np

TINY_VARIANCE = 1e-20  # stands for zero where a variance of the standardised y must be positive
TINY_DEVIATION = 1e-12  # the same, for a predicted deviation
BOUND = 4.0  # deviations: it clips one normal value in 16,000, and makes sums nearly normal under any tails
Z_90, Z_95 = 1.6448536269514722, 1.959963984540054  # standard errors on each side of such an interval
TIE_DECIMALS = 6  # sizes are compared to so many, so that rounding cannot break a tie
MOST_LEVERAGE = 0.9  # a residual that was fitted more closely tells too little to be scaled up further
_ROWS_AN_OUTLIER = 500  # more errors than one in this many rows cannot be told from a heavy tail
_OUTLIER_FACTOR = 5  # t(3) noise passes five times its 99.8% quantile about once in 60,000 rows
_LEAST_MEDIAN_SHARE = 1e-3  # of the mean square; the median is zero when most residuals are


def outlier_threshold(sizes: np.ndarray) -> float:
    """Five times the 99.8% quantile of non-negative `sizes`. Values beyond it are taken for errors."""
    place = max(len(sizes) - max(len(sizes) // _ROWS_AN_OUTLIER, 2) - 1, 0)
    return float(_OUTLIER_FACTOR * np.partition(sizes, place)[place] or sizes.max())


def winsorized(values: np.ndarray) -> np.ndarray:
    """The values, with each size held to the outlier threshold."""
    cap = outlier_threshold(np.abs(values))
    return np.clip(values, -cap, cap)


def winsorized_rms(values: np.ndarray) -> float:
    """sqrt(mean(min(|v|, c)^2)), where c is the outlier threshold."""
    sizes = np.abs(values)
    cap = outlier_threshold(sizes)
    return float(cap * np.sqrt(np.mean(np.minimum(sizes / cap, 1) ** 2))) if cap else 0.0


def median_square(squares: np.ndarray) -> float:
    """The median of squared residuals, kept above zero."""
    middle = median(squares)
    if middle < _LEAST_MEDIAN_SHARE * squares.mean():
        middle = max(middle, _LEAST_MEDIAN_SHARE * winsorized_rms(np.sqrt(squares)) ** 2)
    return max(middle, TINY_VARIANCE)


def median(values: np.ndarray) -> float:
    """The upper median, which takes a fraction of NumPy's time."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
