"""The protocol of a design, and the laws whose scores have a formula."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from daskivm.errors import InputError, require_number

WIDEST_COVARIANCE = 2048  # columns: 34 MB, which travels to every worker
_RIDGE = 1e-6  # of a variance; collinear columns must not make an estimate singular


@runtime_checkable
class Design(Protocol):
    """A law of x. Both methods take a float64 array of shape (n, d), which they must not change.

    Optional members:

    - `support`, a pair (low, high): entries outside this open interval are an error.
    - `fit(x)`: given a sample of rows, return the design to use.
    - `select(columns)`: the law of some columns. It needs independent columns, and allows tiled moments.
    """

    def score(self, x: np.ndarray) -> np.ndarray:
        """S(x) = -grad log p(x), shape (n, d)."""

    def score_derivative(self, x: np.ndarray) -> np.ndarray:
        """For independent columns, dS_j/dx_j, broadcastable to (n, d).

        Otherwise the whole Jacobian of S: shape (n, d, d), or (1, d, d) if it is constant.
        """


class Gaussian:
    """The normal law.

    Parameters
    ----------
    mean : float, or array of shape (d,)
        Of each column.
    cov : float, or array of shape (d,) or (d, d), optional
        The variances, or the whole covariance; by default the identity.

    Examples
    --------
    >>> import numpy as np
    >>> from daskivm.designs import Gaussian
    >>> Gaussian(mean=1, cov=4).score(np.array([[3.0, 1.0]]))
    array([[0.5, 0. ]])
    """

    def __init__(self, mean: ArrayLike = 0, cov: ArrayLike | None = None) -> None:
        self.mean, self.cov = mean, cov
        self._mean = np.asarray(mean, dtype=float)
        if self._mean.ndim > 1 or not np.isfinite(self._mean).all():
            raise InputError("The mean of a Gaussian must be a finite number or vector.")
        self._precision = _precision(np.asarray(1.0 if cov is None else cov, dtype=float))
        self.standard = cov is None and self._mean.ndim == 0 and self._mean == 0

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean!r}, cov={self.cov!r})"

    def score(self, x: np.ndarray) -> np.ndarray:
        if self.standard:
            return x
        self._require_width(x.shape[1])
        centred = x - self._mean
        return centred @ self._precision if self._precision.ndim == 2 else centred * self._precision

    def score_derivative(self, x: np.ndarray) -> np.ndarray:
        return self._precision[None] if self._precision.ndim == 2 else self._precision

    def select(self, columns: np.ndarray) -> "Gaussian":
        mean = self._mean[columns] if self._mean.ndim else self._mean
        if self._precision.ndim == 2:
            return Gaussian(mean, np.asarray(self.cov)[np.ix_(columns, columns)])
        variance = 1 / (self._precision[columns] if self._precision.ndim else self._precision)
        return Gaussian(mean, None if self.cov is None else variance)

    def _require_width(self, width: int) -> None:
        for name, value in (("mean", self._mean), ("cov", self._precision)):
            if value.ndim and len(value) != width:
                raise InputError(f"The Gaussian's {name} is for {len(value)} columns, but X has {width}.")


def _precision(cov: np.ndarray) -> np.ndarray:
    """The inverse of `cov`, kept as a number or a vector when the columns are independent."""
    if cov.ndim > 2 or (cov.ndim == 2 and cov.shape[0] != cov.shape[1]):
        raise InputError(f"cov must be a number, a vector or a square matrix; got shape {cov.shape}.")
    variances = np.diagonal(cov) if cov.ndim == 2 else cov
    if not np.isfinite(cov).all() or (variances <= 0).any():
        raise InputError("cov must be finite, with a positive variance for every column.")
    if cov.ndim < 2 or np.count_nonzero(cov) == len(cov):
        return np.asarray(1 / variances)
    scale = np.sqrt(np.outer(variances, variances))
    try:
        if not np.allclose(cov / scale, cov.T / scale):
            raise linalg.LinAlgError
        inverse = linalg.cho_solve(linalg.cho_factor(cov / scale), np.eye(len(cov))) / scale
    except linalg.LinAlgError:
        raise InputError("cov must be symmetric and positive definite; drop collinear columns.") from None
    return (inverse + inverse.T) / 2


class EstimatedGaussian(Gaussian):
    """A Gaussian whose mean and covariance come from the data (variances only, on very wide data)."""

    def __init__(self) -> None:
        super().__init__()

    def __repr__(self) -> str:
        return "EstimatedGaussian()"

    def fit(self, x: np.ndarray) -> Gaussian:
        n, d = x.shape
        variances = np.where(np.ptp(x, axis=0) > 0, x.var(axis=0), 1.0)
        if d > min(WIDEST_COVARIANCE, n // 2):
            return Gaussian(x.mean(axis=0), variances)
        cov = np.atleast_2d(np.cov(x, rowvar=False, bias=True))
        np.fill_diagonal(cov, variances * (1 + _RIDGE))
        return Gaussian(x.mean(axis=0), cov)


class StudentT:
    """Independent Student t columns.

    Parameters
    ----------
    df : float
        The degrees of freedom.

    Examples
    --------
    >>> import numpy as np
    >>> from daskivm.designs import StudentT
    >>> StudentT(3).score(np.array([[1.0, -3.0]]))
    array([[ 1., -1.]])
    """

    def __init__(self, df: float) -> None:
        require_number("df", df)
        self.df = df

    def __repr__(self) -> str:
        return f"StudentT(df={self.df!r})"

    def score(self, x: np.ndarray) -> np.ndarray:
        return (self.df + 1) * x / (self.df + x**2)

    def score_derivative(self, x: np.ndarray) -> np.ndarray:
        inverse = 1 / (self.df + x**2)
        return (self.df + 1) * inverse * (2 * self.df * inverse - 1)

    def select(self, columns: np.ndarray) -> "StudentT":
        return self


class Gamma:
    """Independent Gamma columns.

    Parameters
    ----------
    shape, scale : float
        Their product is the mean.

    Examples
    --------
    >>> import numpy as np
    >>> from daskivm.designs import Gamma
    >>> Gamma(3, 2).score(np.array([[4.0, 8.0]]))
    array([[0.  , 0.25]])
    """

    support = (0.0, np.inf)

    def __init__(self, shape: float, scale: float) -> None:
        require_number("shape", shape)
        require_number("scale", scale)
        self.shape, self.scale = shape, scale

    def __repr__(self) -> str:
        return f"Gamma(shape={self.shape!r}, scale={self.scale!r})"

    def score(self, x: np.ndarray) -> np.ndarray:
        return 1 / self.scale - (self.shape - 1) / x

    def score_derivative(self, x: np.ndarray) -> np.ndarray:
        return (self.shape - 1) / x**2

    def select(self, columns: np.ndarray) -> "Gamma":
        return self
