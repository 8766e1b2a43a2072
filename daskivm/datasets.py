"""Seeded, lazy data from the index volatility model, with the paper's designs and links."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from daskivm.designs import Design, Gamma, Gaussian, StudentT
from daskivm.designs.laws import WIDEST_COVARIANCE
from daskivm.errors import InputError, require_choice, require_count, require_number
from daskivm.kernels.statistic import FLOAT_BYTES

__all__ = ["Truth", "make_index_volatility"]

Link = Callable[[np.ndarray], np.ndarray]

_CHUNK_BYTES = 32 * 2**20
_PAGE_ENTRIES = 2**16  # rows are drawn a page at a time, so that the chunks do not change them
_NOISE_PAGE_ROWS = 4096
_CHUNKS_A_PIECE = 4  # rows are drawn whole, so a stripe of very wide chunks is drawn in pieces this large
_USUAL_SPARSITY = 10  # the paper's


def _logistic_density(u: np.ndarray) -> np.ndarray:
    decay = np.exp(-np.abs(u))
    return decay / (1 + decay) ** 2


VARIANCE_LINKS: dict[str, Link] = {
    "g1": lambda u: u + 1 + np.cos(u),
    "g2": lambda u: u + 1 + np.exp(-(u**2)),
    "g3": lambda u: u + 1 + _logistic_density(u),
    "g4": lambda u: u**2 + u + np.cos(u),
    "g5": lambda u: u**2 + u + np.exp(-(u**2)),
    "g6": lambda u: u**2 + u + _logistic_density(u),
    "quadratic": lambda u: 0.5 + u**2,
    "exponential": lambda u: np.exp(u / 2),
    "constant": np.ones_like,
}
MEAN_LINKS: dict[str, Link] = {
    "paper": lambda u: 2 * u + np.cos(u),
    "linear": lambda u: u,
    "square": np.square,
    "flat": np.zeros_like,
}
_T, _GAMMA = StudentT(13), Gamma(13, 2)
DESIGNS: dict[str, Design] = {"gaussian": Gaussian(), "t": _T, "gamma": _GAMMA}


@dataclass(frozen=True)
class Truth:
    """What made the data. `design` is the law of x, or None where it has no formula here."""

    mean_index: np.ndarray
    variance_index: np.ndarray
    mean_link: Link
    variance_link: Link
    design: Design | None


def make_index_volatility(
    n_samples: int = 20_000,
    n_features: int = 100,
    *,
    sparsity: int | None = None,
    n_indices: int = 1,
    design: str = "gaussian",
    link: str | Link = "g1",
    mean_link: str | Link = "paper",
    correlation: float = 0.0,
    noise_df: float | None = None,
    orthogonal: bool = False,
    chunks: int | tuple[int, int] | None = None,
    dtype: str = "float64",
    random_state: int = 0,
) -> tuple[da.Array, da.Array, Truth]:
    """Simulate y = f(beta.x) + sum_j g(gamma_j.x) eps, as in the paper's experiments.

    Parameters
    ----------
    n_samples, n_features, n_indices : int
        n, d and the number of variance indices.
    sparsity : int, optional
        The nonzero entries of each index, all +-1/sqrt(s); by default 10, or as many as fit. The variance
        indices share no column.
    design : str
        "gaussian", "t" (13 degrees of freedom) or "gamma" (shape 13, scale 2).
    link : str or callable
        g, as "g1" to "g6", "quadratic" (0.5 + u^2), "exponential" (exp(u/2)) or "constant".
    mean_link : str or callable
        f, as "paper" (2u + cos u), "linear", "square" or "flat".
    correlation : float
        Makes the columns an AR(1) series with this coefficient.
    noise_df : float, optional
        Makes the noise Student t, scaled to unit variance.
    orthogonal : bool
        The mean index shares no column with the variance indices.
    chunks : int or pair of int, optional
        Rows, or rows and columns, in a chunk. The values do not depend on it.
    dtype : str
        "float64" or "float32".
    random_state : int
        Seeds the indices and the rows.

    Returns
    -------
    X, y : Dask arrays of shape (n, d) and (n,)
        Nothing is drawn until they are computed.
    truth : Truth
        The indices, the links and the law of x.

    Examples
    --------
    >>> from daskivm.datasets import make_index_volatility
    >>> X, y, truth = make_index_volatility(10**8, 50, n_indices=2)
    >>> X.shape, truth.variance_index.shape
    ((100000000, 50), (50, 2))
    """
    for name, count in (("n_samples", n_samples), ("n_features", n_features), ("n_indices", n_indices)):
        require_count(name, count)
    require_count("random_state", random_state, 0)
    require_choice("design", design, list(DESIGNS))
    require_choice("dtype", getattr(dtype, "__name__", str(dtype)), ("float64", "float32"))
    require_choice("orthogonal", orthogonal, (False, True))
    if not (isinstance(correlation, numbers.Real) and -1 < float(correlation) < 1):
        raise InputError(f"correlation must lie strictly between -1 and 1; got {correlation!r}.")
    if noise_df is not None:
        require_number("noise_df", noise_df)
        if noise_df <= 2:
            raise InputError(f"noise_df must exceed 2, or the noise has no variance; got {noise_df!r}.")

    beta, gammas = _indices(n_features, sparsity, n_indices, orthogonal, random_state)
    truth = Truth(
        beta,
        gammas,
        _link("mean_link", mean_link, MEAN_LINKS),
        _link("link", link, VARIANCE_LINKS),
        _law(design, correlation, n_features),
    )
    page_rows, row_bytes = max(_PAGE_ENTRIES // n_features, 1), FLOAT_BYTES * n_features
    if chunks is None:
        chunks = page_rows * max(_CHUNK_BYTES // (row_bytes * page_rows), 1)
    rows, columns = chunks if isinstance(chunks, tuple | list) and len(chunks) == 2 else (chunks, n_features)
    for size in (rows, columns):
        require_count("chunks", n_features if size == -1 else size)
    row_chunks = da.empty(n_samples, chunks=rows).chunks[0]
    most_rows = max(_CHUNKS_A_PIECE * _CHUNK_BYTES // row_bytes, 1) if 0 < columns < n_features else n_samples
    drawn = tuple(size for stripe in row_chunks for size in _pieces(stripe, most_rows))
    active = np.flatnonzero((beta != 0) | gammas.any(axis=1))
    indices = np.column_stack([beta, gammas])[active]

    covariates = _Covariates(design, correlation, n_features, page_rows, dtype, random_state)
    response = _Response(active, indices, truth.mean_link, truth.variance_link, noise_df, random_state)
    token = tokenize(covariates, drawn)
    X = da.map_blocks(
        covariates, chunks=(drawn, (n_features,)), name=f"simulate-x-{token}", meta=np.empty((0, 0), dtype)
    )
    y = X.map_blocks(response, drop_axis=1, name=f"simulate-y-{tokenize(token, response)}", meta=np.empty(0))
    return X.rechunk({1: columns}).rechunk({0: row_chunks}), y.rechunk((row_chunks,)), truth


def _pieces(total: int, most: int) -> list[int]:
    return [min(most, total - start) for start in range(0, total, most)]


def _link(name: str, link: str | Link, known: dict[str, Link]) -> Link:
    if callable(link):
        return link
    require_choice(name, link, list(known))
    return known[link]


def _law(design: str, correlation: float, d: int) -> Design | None:
    if correlation == 0:
        return DESIGNS[design]
    if design != "gaussian" or d > WIDEST_COVARIANCE:
        return None
    return Gaussian(cov=correlation ** np.abs(np.subtract.outer(np.arange(d), np.arange(d))))


def _indices(d: int, s: int | None, v: int, orthogonal: bool, seed: int) -> tuple[np.ndarray, np.ndarray]:
    groups = v + orthogonal
    s = max(min(_USUAL_SPARSITY, d // groups), 1) if s is None else s
    require_count("sparsity", s)
    if s * groups > d:
        raise InputError(f"{groups} indices of {s} columns each need n_features >= {s * groups}; got {d}.")
    rng = np.random.default_rng([seed, 0])
    # As in the paper, one index lies anywhere, and several take the first columns in turn.
    supports = rng.choice(d, (1, s), replace=False) if v == 1 else np.arange(s * v).reshape(v, s)
    free = np.setdiff1d(np.arange(d), supports) if orthogonal else d
    indices = np.zeros((d, v + 1))
    for k, support in enumerate([rng.choice(free, s, replace=False), *supports]):
        indices[support, k] = rng.choice([-1.0, 1.0], s) / np.sqrt(s)
    return indices[:, 0], indices[:, 1:]


def _paged(
    draw: Callable[..., np.ndarray], stream: list[int], page_rows: int, out: np.ndarray, start: int
) -> None:
    """Fill `out` with the rows from `start` of an endless array, each page of which has its own seed."""
    stop = start + len(out)
    for page in range(start // page_rows, -(-stop // page_rows)):
        first, last = max(start, page * page_rows), min(stop, (page + 1) * page_rows)
        values = draw(np.random.default_rng([*stream, page]), (last - page * page_rows, *out.shape[1:]))
        out[first - start : last - start] = values[first - page * page_rows :]


@dataclass(frozen=True)
class _Covariates:
    design: str
    correlation: float
    n_features: int
    page_rows: int
    dtype: str
    seed: int

    def __call__(self, block_info: Any = None) -> np.ndarray:
        start, stop = block_info[None]["array-location"][0]
        x = np.empty((stop - start, self.n_features), self.dtype)
        _paged(self._draw, [self.seed, 1], self.page_rows, x, start)
        return x

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        if self.design == "gaussian":
            x = rng.standard_normal(shape)
        elif self.design == "t":
            x = rng.standard_t(_T.df, shape)
        else:
            x = rng.gamma(_GAMMA.shape, _GAMMA.scale, shape)
        if self.correlation == 0:
            return x
        from scipy.signal import lfilter

        centre = _GAMMA.shape * _GAMMA.scale if self.design == "gamma" else 0.0
        x -= centre
        x[:, 1:] *= np.sqrt(1 - self.correlation**2)
        return centre + lfilter([1.0], [1.0, -self.correlation], x, axis=1)


@dataclass(frozen=True)
class _Response:
    active: np.ndarray
    indices: np.ndarray
    mean_link: Link
    variance_link: Link
    noise_df: float | None
    seed: int

    def __call__(self, x: np.ndarray, block_info: Any = None) -> np.ndarray:
        noise = np.empty(len(x))
        _paged(self._draw, [self.seed, 2], _NOISE_PAGE_ROWS, noise, block_info[0]["array-location"][0][0])
        # Not BLAS, whose rounding depends on the number of rows in the chunk.
        mean, *spreads = (
            sum((x[:, j] * b for j, b in zip(self.active, index, strict=True) if b), np.zeros(len(x)))
            for index in self.indices.T
        )
        return self.mean_link(mean) + sum(map(self.variance_link, spreads)) * noise

    def _draw(self, rng: np.random.Generator, shape: tuple[int]) -> np.ndarray:
        if self.noise_df is None:
            return rng.standard_normal(shape)
        return rng.standard_t(self.noise_df, shape) * np.sqrt(1 - 2 / self.noise_df)
