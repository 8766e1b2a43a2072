"""Scores estimated from the data by the paper's score matching."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from daskivm.errors import InputError, require_choice, require_number
from daskivm.links.table import bin_linearly, interpolate

_CENTRES, _SPACING, _WIDTH, _FIRST_CENTRE = 101, 0.25, 0.5, -5.0  # the paper's kernels
_MARGIN = 6 * _WIDTH  # beyond it every kernel has died away
_STEP = 1 / 64  # of the table: a line between nodes then misses a kernel by 1e-4 of its height
_GRID = np.arange(-_MARGIN, (_CENTRES - 1) * _SPACING + _MARGIN + _STEP / 2, _STEP)
_MOST_COLUMNS = 4096  # their tables take 130 MB
_BULK = (0.001, 0.999)  # quantiles; an outlier must not stretch the kernels


class ScoreMatching:
    """Independent columns, each with a score that is a sum of 101 Gaussian kernels.

    The coefficients are (E[k k'] + ridge I)^-1 E[dk/dx]. The fitted score and its derivative are tabulated,
    so a pass costs one look-up an entry. The estimators and `stein_moments` fit it on a sample of rows.

    Parameters
    ----------
    basis : "data" or "published"
        "data" lays the kernels over each column's median, in units of its spread. "published" is the paper's
        grid, from -5 to 20 whatever the data.
    ridge : float
        Keeps the score smooth where rows are few.

    Examples
    --------
    >>> import numpy as np
    >>> from daskivm.designs import ScoreMatching
    >>> design = ScoreMatching().fit(np.random.default_rng(0).normal(size=(20_000, 1)))
    >>> design.score(np.array([[1.0]])).round()
    array([[1.]])
    """

    def __init__(self, basis: str = "data", ridge: float = 0.01) -> None:
        require_choice("basis", basis, ("data", "published"))
        require_number("ridge", ridge)
        self.basis, self.ridge = basis, ridge
        self._tables: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"ScoreMatching(basis={self.basis!r}, ridge={self.ridge!r})"

    @property
    def fitted(self) -> bool:
        return self._tables is not None

    def fit(self, x: ArrayLike) -> "ScoreMatching":
        """Estimate the scores from rows in memory, shape (n, d)."""
        x = np.asarray(x, dtype=float)
        if x.ndim != 2 or not np.isfinite(x).all():
            raise InputError("ScoreMatching.fit needs a finite array of shape (n, d).")
        if x.shape[1] > _MOST_COLUMNS:
            raise InputError(f"ScoreMatching takes at most {_MOST_COLUMNS:,} columns; name a law instead.")
        if self.basis == "published":
            self._origin, self._unit = np.full(x.shape[1], _FIRST_CENTRE), np.ones(x.shape[1])
        else:
            low, high, median = np.quantile(x, [*_BULK, 1 / 2], axis=0, method="nearest")
            self._unit = np.where(high > low, np.clip(x, low, high).std(axis=0), 1.0)
            self._origin = median - self._unit * _SPACING * (_CENTRES // 2)

        offsets = _GRID[:, None] - _SPACING * np.arange(_CENTRES)
        kernels = np.exp(-((offsets / _WIDTH) ** 2) / 2) / (_WIDTH * np.sqrt(2 * np.pi))
        slopes = -offsets / _WIDTH**2 * kernels
        self._tables = np.empty((2, x.shape[1], len(_GRID)))
        for j, position in enumerate(self._position(x).T):
            mass = bin_linearly(position, len(_GRID)) / len(x)
            gram = (kernels.T * mass) @ kernels + self.ridge * np.eye(_CENTRES)
            coefficients = np.linalg.solve(gram, mass @ slopes)
            self._tables[0, j] = kernels @ coefficients / self._unit[j]
            self._tables[1, j] = slopes @ coefficients / self._unit[j] ** 2
        return self

    def score(self, x: np.ndarray) -> np.ndarray:
        return interpolate(self._fitted_tables()[0], self._position(x))

    def score_derivative(self, x: np.ndarray) -> np.ndarray:
        return interpolate(self._fitted_tables()[1], self._position(x))

    def select(self, columns: np.ndarray) -> "ScoreMatching":
        part = copy.copy(self)
        if self._tables is not None:
            part._tables = np.ascontiguousarray(self._tables[:, columns])
            part._origin, part._unit = self._origin[columns], self._unit[columns]
        return part

    def _fitted_tables(self) -> np.ndarray:
        if self._tables is None:
            raise InputError("This ScoreMatching has no scores yet; call its fit(x) first.")
        return self._tables

    def _position(self, x: np.ndarray) -> np.ndarray:
        if x.shape[1] != len(self._unit):
            raise InputError(f"ScoreMatching was fitted on {len(self._unit)} columns; X has {x.shape[1]}.")
        return (x - (self._origin - _MARGIN * self._unit)) / (_STEP * self._unit)
