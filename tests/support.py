"""Independent truths and small helpers for the tests."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

from daskivm import IndexVolatilityRegressor
from daskivm.datasets import make_index_volatility
from daskivm.metrics import cosine_distance

ROOT = Path(__file__).parent.parent


def simulated(n=2000, d=8, *, link="exponential", sparsity=3, **settings):
    X, y, truth = make_index_volatility(n, d, link=link, sparsity=sparsity, **settings)
    return (*dask.compute(X, y, scheduler="sync"), truth)


def psi(values, tau):
    return values * (np.abs(values) <= tau)


def literal_moment(score, hessian, X, weights, order, tau):
    """The paper's formula, a row at a time."""
    of_row = score if order == 1 else hessian
    return sum(w * psi(of_row(x), tau) for x, w in zip(X, weights, strict=True)) / len(X)


def gaussian_moment(X, weights, order=2, tau=np.inf):
    return literal_moment(lambda x: x, lambda x: np.outer(x, x) - np.eye(len(x)), X, weights, order, tau)


def assert_close(found, expected, relative=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=relative * np.abs(expected).max())


def sdp_optimum(A, rank, penalty):
    """The Fantope problem by an interior-point solver: its objective and its solution."""
    import cvxpy as cp

    V = cp.Variable(A.shape, symmetric=True)
    objective = cp.Maximize(cp.trace(A @ V) - penalty * cp.sum(cp.abs(V)))
    problem = cp.Problem(objective, [V >> 0, np.eye(len(A)) - V >> 0, cp.trace(V) == rank])
    return problem.solve(solver="CLARABEL"), V.value


def fit(X, y, **parameters):
    return IndexVolatilityRegressor(**parameters).fit(X, y)


def assert_same_fit(found, expected):
    assert found.n_samples_ == expected.n_samples_
    assert cosine_distance(found.variance_index_, expected.variance_index_) < 1e-8
    assert cosine_distance(found.mean_index_, expected.mean_index_) < 1e-8


def write_group(store, X, y, chunks=(500, 8), zarr_format=3, **array_options):
    group = zarr.create_group(store, zarr_format=zarr_format)
    group.create_array("X", shape=X.shape, dtype=X.dtype, chunks=chunks, **array_options)[:] = X
    group.create_array("y", shape=y.shape, dtype=y.dtype, chunks=(700,))[:] = y
    return group


class CountingStore(WrapperStore):
    """A real store on disk that counts the reads of each chunk of X."""

    def __init__(self, path):
        super().__init__(LocalStore(path, read_only=True))
        self.reads = Counter()

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("X/c/"):
            self.reads[key] += 1
        return await super().get(key, prototype, byte_range)

    def arrays(self):
        return [zarr.open_array(self, path=name, mode="r") for name in ("X", "y")]


def command_line(*arguments):
    return [sys.executable, "-m", "daskivm", *map(str, arguments)]


def run_command(*arguments, **options):
    return subprocess.run(command_line(*arguments), capture_output=True, text=True, timeout=240, **options)
