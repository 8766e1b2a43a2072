"""Independent truths and small helpers for the tests."""

import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import zarr
from sklearn.base import BaseEstimator, RegressorMixin
from zarr.storage import LocalStore, WrapperStore

from daskivm import IndexVolatilityRegressor
from daskivm.datasets import make_index_volatility
from daskivm.kernels.losses import HuberLoss, HuberTuning, StudentLoss
from daskivm.links.bases import RadialBasis, SplineBasis
from daskivm.links.index_function import IndexFunction
from daskivm.metrics import cosine_distance
from daskivm.solvers.scoring import whitened

ROOT = Path(__file__).parent.parent
LOOPBACK = {"host": "127.0.0.1"} | dict.fromkeys(
    ["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0"
)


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


class LeastSquares(RegressorMixin, BaseEstimator):
    """A user's own regressor. Saved pickles name it, so it stays here, as it is."""

    def fit(self, X, y):
        self.coef_ = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0]
        return self

    def predict(self, X):
        return np.column_stack([X, np.ones(len(X))]) @ self.coef_


def fit(X, y, sample_weight=None, groups=None, **parameters):
    return IndexVolatilityRegressor(**parameters).fit(X, y, sample_weight, groups)


def assert_same_fit(found, expected):
    assert found.n_samples_ == expected.n_samples_
    assert cosine_distance(found.variance_index_, expected.variance_index_) < 1e-8
    assert cosine_distance(found.mean_index_, expected.mean_index_) < 1e-8


def index_problem(role, v, n=1500, seed=0):
    """An index function near its optimum, its rows and its loss.

    The columns are skewed and bent, so the link's error spills into the directions. The noise is not what
    the loss assumes, so the information is not the score's variance.
    """
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 5))
    z[:, 1] += z[:, 0] ** 2
    z[:, 3] = rng.exponential(size=n) + np.abs(z[:, 2])
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    columns = np.arange(4)
    directions = np.array([[1.0, 0.2], [0.3, 0], [-0.2, 1], [0.4, 0.3]])[:, :v]
    directions = whitened(directions, np.cov(z[:, columns].T, bias=True))
    index = z[:, columns] @ directions
    signal = 2 * np.tanh(index[:, 0]) + np.sin(index[:, -1])
    if role == "mean":
        y = signal + np.exp(z[:, 2] / 2) * rng.standard_t(4, n) / 3
        loss = HuberLoss(y, np.exp(z[:, 4] / 2), HuberTuning(floor=0.01, cutoff=1.5))
    else:
        loss = StudentLoss.around(np.exp(signal / 2) * rng.uniform(-2, 2, n), signal)
    # The margin keeps every row off the ends of the basis, where a finite difference would meet a kink.
    basis = SplineBasis.over(index, 8, 0.1) if v == 1 else RadialBasis.over(index)
    basis = basis if v == 1 else replace(basis, low=index.min(axis=0) - 1, high=index.max(axis=0) + 1)
    rows = basis.at(index)
    gram = rows.gram(np.ones(n)) + 0.1 * basis.roughness.T @ basis.roughness
    return IndexFunction(columns, directions, basis, np.linalg.solve(gram, rows.cross(signal))), z, loss


def numerical_jacobian(of_function, function, step=1e-7):
    """Central differences over the link's coefficients, then the directions row by row; the last axis."""
    start, size = (
        np.concatenate([function.coefficients, function.directions.ravel()]),
        len(function.coefficients),
    )

    def at(point):
        directions = point[size:].reshape(function.directions.shape)
        return of_function(replace(function, coefficients=point[:size], directions=directions))

    return np.stack(
        [(at(start + move) - at(start - move)) / (2 * step) for move in step * np.eye(len(start))], -1
    )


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


def many_small_effects(n=1500, d=600):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)).astype(np.float32)
    return X, X @ rng.normal(size=d) / np.sqrt(d) + np.exp(X[:, 5] / 2) * rng.normal(size=n) / 2
