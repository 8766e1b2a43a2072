"""The quasi-likelihoods that Fisher scoring minimises: Huber's for the mean, Student's for the log-variance.

A loss is its rows and its tuning. The tuning comes from the sample, and travels to the workers alone.
Each row's term is multiplied by its sampling weight.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from daskivm.kernels.clusters import INDEPENDENT, Sampling
from daskivm.kernels.robust import TINY_VARIANCE, median, median_square, winsorized_rms

LEAST_DISPERSION = 1e-18  # a perfect fit must not divide by zero
LARGEST_LOG_VARIANCE = 200  # its exponential, and that one's square, are still finite

_VARIANCE_FLOOR = 0.01  # of the median variance: no row then weighs over 100 times a typical one
_LEAST_CUTOFF = 6.0  # standard deviations; normal noise never gets there, so the fit is least squares
_CUTOFF_GROWTH = 0.25  # a cutoff of n^(1/4) keeps the bias under skewed noise below the sampling error
_LEAST_RESIDUAL_SCALE = 1e-3  # an exact fit must not shrink the cutoff to nothing

_SQUARE_FLOOR = 0.04  # of the median square: residuals under a fifth of a typical one count alike
_LEAST_FLOOR = 1e-3  # of that: a deviation of a fiftieth of the typical one is then still right to 3%
_DEGREES_OF_FREEDOM = np.array([2.0, 3, 4, 6, 9, 15, 30])  # the efficiency is flat between neighbours
_FIRST_DF = 6.0  # the middle of that grid
_TUNING_ROWS = 2000  # enough to choose among so few
_MEDIAN_OF_T_SQUARED = 0.5  # 0.45 for normal noise and 0.67 for t(2); it only starts the iteration
_SCALE_ITERATIONS = 8
_OVER_RELAXATION = 1.3  # EM for a t scale creeps; longer steps settle it within those iterations
_LEAST_CURVATURE = 0.1  # half that of t(2) noise; less would make the steps too long
_NEARLY_NORMAL_DF = 300.0  # the likelihood then estimates the variance itself, yet its score is bounded
_NORMAL_DF = 1e6
_LONGEST_RISE = 3.0  # of a log-variance in one step
_LOG_SQUARE_BIAS = 0.7  # about -E log(e^2 + floor) for noise e of unit scale


class Derivatives(NamedTuple):
    """The derivatives of a loss L with respect to the fitted value at each of n rows."""

    score: np.ndarray  # (n,), -dL
    weight: np.ndarray  # (n,), the expected second derivative: the weight of IRLS
    dispersion: float  # Pearson's estimate; twice a fall in the loss, over this, is a chi-squared


@dataclass(frozen=True)
class HuberTuning:
    floor: float  # added to the variance, so that no few rows carry all the weight
    cutoff: float


@dataclass(frozen=True, eq=False)
class HuberLoss:
    """L = sum of rho(|y - mean| / sqrt(variance + floor)); rho(u) is u^2 / 2 to the cutoff, then linear."""

    y: np.ndarray  # (n,)
    variance: np.ndarray  # (n,)
    tuning: HuberTuning
    sampling: Sampling = INDEPENDENT

    @classmethod
    def around(
        cls, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, n_rows: int, sampling: Sampling
    ) -> "HuberLoss":
        """Tuned to the residuals of `mean`, for a table of `n_rows` in all."""
        floor = _VARIANCE_FLOOR * median(variance[sampling.resample])
        standardised = ((y - mean) / np.sqrt(variance + floor))[sampling.resample]
        scale = max(winsorized_rms(standardised), _LEAST_RESIDUAL_SCALE)
        cutoff = max(_LEAST_CUTOFF, n_rows**_CUTOFF_GROWTH) * scale
        return cls(y, variance, HuberTuning(floor, cutoff), sampling)

    @property
    def information(self) -> np.ndarray:
        """Each row's weight, if it is within the cutoff."""
        return self.sampling.weigh(1 / (self.variance + self.tuning.floor))

    def by_row(self, mean: np.ndarray) -> np.ndarray:
        size = np.abs(self.y - mean) / np.sqrt(self.variance + self.tuning.floor)
        held = np.minimum(size, self.tuning.cutoff)
        return self.sampling.weigh(held * (size - held / 2))

    def total(self, mean: np.ndarray) -> float:
        return float(self.by_row(mean).sum())

    def derivatives(self, mean: np.ndarray) -> Derivatives:
        """weight = min(1, cutoff / u) / variance, and score = weight * residual."""
        residual, variance, cutoff = self.y - mean, self.variance + self.tuning.floor, self.tuning.cutoff
        weight = cutoff / (np.maximum(np.abs(residual) / np.sqrt(variance), cutoff) * variance)
        weight = self.sampling.weigh(weight)
        score = weight * residual
        return Derivatives(score, weight, max(float(np.mean(score**2 * variance)), LEAST_DISPERSION))

    def pilot(self) -> np.ndarray:
        """A working response to smooth when there is no fit yet."""
        limit = self.tuning.cutoff * np.sqrt(self.variance + self.tuning.floor)
        return np.clip(self.y, -limit, limit)

    def safe_share(self, move: np.ndarray) -> float:
        """The share of a move that is safe to take: all, as the loss is nearly quadratic."""
        return 1.0


@dataclass(frozen=True)
class StudentTuning:
    floor: float  # added to the squares
    df: float
    curvature: float  # the information of one row; df / (2 df + 6) if the noise is exactly t

    @classmethod
    def of(cls, floor: float, df: float) -> "StudentTuning":
        return cls(floor, df, df / (2 * df + 6))


@dataclass(frozen=True, eq=False)
class StudentLoss:
    """Student's t likelihood for h, the log of the squared scale of residuals r.

    L = sum of (h + (df + 1) log(1 + q)) / 2, where q = (r^2 + floor) exp(-h) / df.

    Its score is bounded, so it stays efficient under heavy tails. For any noise that does not depend on x,
    its minimiser is a function of the variance alone. The floor rounds off the cusp that the log has where g
    crosses zero, at which a few rows would otherwise steer the index.
    """

    squares: np.ndarray  # (n,), r^2
    tuning: StudentTuning
    sampling: Sampling = INDEPENDENT

    @classmethod
    def nearly_normal(
        cls, squares: np.ndarray, sampling: Sampling, floor: float = _SQUARE_FLOOR, mass: float = 0.0
    ) -> "StudentLoss":
        """A loss for the variance itself, jumps and all. `floor` is a share of the median square.

        If a share of the rows, `mass`, has one value of y, the others' squares are larger by 1 / (1 - mass).
        """
        floor *= median_square(squares[sampling.resample])
        return cls(squares, StudentTuning.of(floor, _NEARLY_NORMAL_DF / (1 - mass)), sampling)

    @classmethod
    def normal(cls, squares: np.ndarray, sampling: Sampling) -> "StudentLoss":
        """The Gamma quasi-likelihood, for standardised squares whose strays are already held in."""
        return cls(squares, StudentTuning.of(_LEAST_FLOOR, _NORMAL_DF), sampling)

    @classmethod
    def initial(cls, residual: np.ndarray, sampling: Sampling) -> "StudentLoss":
        """The loss to start with, when there is no fit yet to judge the tails by."""
        squares = residual**2
        floor = _SQUARE_FLOOR * median_square(squares[sampling.resample])
        return cls(squares, StudentTuning.of(floor, _FIRST_DF), sampling)

    @classmethod
    def around(
        cls, residual: np.ndarray, log_variance: np.ndarray, sampling: Sampling = INDEPENDENT
    ) -> "StudentLoss":
        """The degrees of freedom maximise the profile likelihood of the standardised residuals."""
        squares, log_variance = residual[sampling.resample] ** 2, log_variance[sampling.resample]
        floor = _SQUARE_FLOOR * median_square(squares)
        step = max(len(squares) // _TUNING_ROWS, 1)
        ratios = (squares[::step] + floor) * np.exp(-log_variance[::step])
        df = _DEGREES_OF_FREEDOM[:, None]
        scale = np.full_like(df, median_square(ratios) / _MEDIAN_OF_T_SQUARED)
        for _ in range(_SCALE_ITERATIONS):
            update = np.mean((df + 1) * ratios / (df * scale + ratios), axis=1, keepdims=True)
            scale *= update**_OVER_RELAXATION
        q = ratios / (df * scale)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * scale) / 2
        best = int(np.argmax(constant[:, 0] - (df[:, 0] + 1) / 2 * np.log1p(q).mean(axis=1)))
        curvature = (df[best, 0] + 1) / 2 * np.mean(q[best] / (1 + q[best]) ** 2)
        tuning = StudentTuning(floor, float(df[best, 0]), max(float(curvature), _LEAST_CURVATURE))
        return cls(residual**2, tuning, sampling)

    def unfloored(self) -> "StudentLoss":
        """The loss with nearly no floor, which would lift the quietest rows. The rest keeps ties finite."""
        return replace(self, tuning=replace(self.tuning, floor=_LEAST_FLOOR * self.tuning.floor))

    def bounded(self) -> "StudentLoss":
        """The loss with tails heavy enough that no one row can call for a long step."""
        return replace(self, tuning=StudentTuning.of(self.tuning.floor, _FIRST_DF))

    def _q(self, log_variance: np.ndarray) -> np.ndarray:
        precision = np.exp(-np.clip(log_variance, -LARGEST_LOG_VARIANCE, LARGEST_LOG_VARIANCE))
        return (self.squares + self.tuning.floor) * precision / self.tuning.df

    @property
    def information(self) -> np.ndarray:
        return self.sampling.weigh(np.full(len(self.squares), self.tuning.curvature))

    def by_row(self, log_variance: np.ndarray) -> np.ndarray:
        return self.sampling.weigh(log_variance + (self.tuning.df + 1) * np.log1p(self._q(log_variance))) / 2

    def total(self, log_variance: np.ndarray) -> float:
        return float(self.by_row(log_variance).sum())

    def derivatives(self, log_variance: np.ndarray) -> Derivatives:
        """score = ((df + 1) q / (1 + q) - 1) / 2, and every row has the same information."""
        q, curvature = self._q(log_variance), self.tuning.curvature
        score = self.sampling.weigh(((self.tuning.df + 1) * q / (1 + q) - 1) / 2)
        dispersion = max(float(score @ score) / len(score) / curvature, LEAST_DISPERSION)
        return Derivatives(score, self.information, dispersion)

    def pilot(self) -> np.ndarray:
        """A working response to smooth when there is no fit yet."""
        if self.tuning.df >= _NEARLY_NORMAL_DF:  # the mean of the logs may lie far below the log of the mean
            return np.log((self.squares + self.squares.mean()) / 2 + self.tuning.floor + TINY_VARIANCE)
        return np.log(self.squares + self.tuning.floor) + _LOG_SQUARE_BIAS

    def safe_share(self, move: np.ndarray) -> float:
        """The share of a move in h that is safe. A huge square can call for a rise that is slow to undo."""
        return 1 / max(move.max() / _LONGEST_RISE, 1) if self.tuning.df >= _NEARLY_NORMAL_DF else 1.0


class Tunings(NamedTuple):
    """The tuning of a fit's three losses."""

    mean_index: HuberTuning
    mean: HuberTuning  # of whichever function gives the residuals
    spread: StudentTuning


Loss = HuberLoss | StudentLoss
