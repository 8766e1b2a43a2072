import dask.array as da
import numpy as np
import pytest
from scipy import linalg

from daskivm import stein_moments
from daskivm.designs import Gamma, Gaussian, ScoreMatching, StudentT
from daskivm.kernels.batch import Batch
from daskivm.kernels.screening import ColumnScreen
from daskivm.kernels.truncated import cross_sum, soft_truncated_sum

from support import assert_close, gaussian_moment, literal_moment

N, D = 300, 7
# No entry of its inverse is zero: rounding there, times an entry of 1e12, would blur the score itself.
COV = 0.5 * linalg.toeplitz(1 / (1 + np.arange(D)))
MEAN = np.linspace(-1, 2, D)


def independent(score, diagonal):
    def hessian(x):
        H = np.outer(score(x), score(x))
        np.fill_diagonal(H, diagonal(x))
        return H

    return score, hessian


def gaussian(mean, cov):
    def score(x):
        return np.linalg.solve(cov, x - mean)

    return score, lambda x: np.outer(score(x), score(x)) - np.linalg.inv(cov)


class Logistic:
    def score(self, x):
        return np.tanh(x / 2)

    def score_derivative(self, x):
        return (1 - np.tanh(x / 2) ** 2) / 2


class JointT:
    """The multivariate t with 5 degrees of freedom, whose Jacobian differs from row to row."""

    def score(self, x):
        return (5 + D) * x / (5 + np.sum(x**2, axis=1, keepdims=True))

    def score_derivative(self, x):
        q = (5 + np.sum(x**2, axis=1))[:, None, None]
        return (5 + D) * (np.eye(D) / q - 2 * x[:, :, None] * x[:, None, :] / q**2)


# The scores are those of the paper's Table 1, or derived by hand from the density.
LAWS = {
    "standard": (Gaussian(), *gaussian(0, np.eye(D))),
    "diagonal": (Gaussian(MEAN, np.linspace(0.2, 3, D)), *gaussian(MEAN, np.diag(np.linspace(0.2, 3, D)))),
    "correlated": (Gaussian(MEAN, COV), *gaussian(MEAN, COV)),
    "t": (
        StudentT(13),
        *independent(
            lambda x: 14 * x / (13 + x**2), lambda x: 224 * x**2 / (13 + x**2) ** 2 - 14 / (13 + x**2)
        ),
    ),
    "gamma": (Gamma(13, 2), *independent(lambda x: 0.5 - 12 / x, lambda x: 132 / x**2 - 12 / x + 0.25)),
    "own": (Logistic(), *independent(lambda x: np.tanh(x / 2), lambda x: 1.5 * np.tanh(x / 2) ** 2 - 0.5)),
    "own joint": (
        JointT(),
        lambda x: 12 * x / (5 + x @ x),
        lambda x: 12 * (14 * np.outer(x, x) / (5 + x @ x) ** 2 - np.eye(D) / (5 + x @ x)),
    ),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("tau", [0.05, 0.9, 6.0, 25.0, np.inf])
def test_equals_the_literal_formula(law, order, tau):
    rng = np.random.default_rng(1)
    design, score, hessian = LAWS[law]
    X = rng.gamma(13, 2, (N, D)) if law == "gamma" else 1.5 * rng.normal(size=(N, D))
    weights = rng.normal(size=N)
    for wild in (False, True):
        if wild:
            X[5, 2], X[6, 3], X[6, 4] = 1e12, 1e12, 1e-12
        found = stein_moments(
            da.from_array(X, (70, 3)), da.from_array(weights, 41), design=design, order=order, tau=tau
        )
        assert_close(found, literal_moment(score, hessian, X, weights, order, tau))


@pytest.mark.parametrize("seed", range(6))
def test_any_shape_and_tail_equals_the_literal_formula(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(1, 1500), rng.choice([1, 2, 30, 220])
    X, weights, tau = (
        rng.standard_t(2, (n, d)),
        rng.normal(size=n) * (rng.random(n) < 0.9),
        rng.uniform(1, 30),
    )
    found = stein_moments(X, weights, design=Gaussian(), order=2, tau=tau)
    assert_close(found, gaussian_moment(X, weights, 2, tau))


def test_score_matching_moment_uses_the_fitted_scores():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(N, D)), rng.normal(size=N)
    unfitted, fitted = ScoreMatching(), ScoreMatching().fit(X)
    score, hessian = independent(
        lambda x: fitted.score(x[None])[0],
        lambda x: fitted.score(x[None])[0] ** 2 - fitted.score_derivative(x[None])[0],
    )
    found = stein_moments(X, weights, design=unfitted, order=2, tau=2.0)
    assert_close(found, literal_moment(score, hessian, X, weights, 2, 2.0))
    assert not unfitted.fitted


def test_a_tile_equals_that_part_of_the_whole():
    rng = np.random.default_rng(0)
    X, weights = rng.standard_t(2, (N, D)), rng.normal(size=N)
    X[0, 0] = X[1, 5] = 1e12
    assert_close(cross_sum(X[:, :3], X[:, 3:], weights, 4.0) / N, gaussian_moment(X, weights, 2, 4.0)[:3, 3:])


def test_soft_truncation_equals_the_matrix_function():
    rng = np.random.default_rng(0)
    X, weights, kappa = rng.normal(size=(50, D)), rng.exponential(size=50), 0.3
    X[0] = 0
    expected = 0
    for x, w in zip(X, weights, strict=True):
        values, vectors = np.linalg.eigh(kappa * w * (np.outer(x, x) - np.eye(D)))
        expected += (
            (vectors * np.sign(values) * np.log(1 + np.abs(values) + values**2 / 2)) @ vectors.T / kappa
        )
    assert_close(soft_truncated_sum(X, 1.0, weights, kappa), expected)


def test_screening_sums_merge_to_correlations_whatever_the_offset():
    rng = np.random.default_rng(0)
    X, w = rng.exponential(size=(N, 40)), rng.normal(size=(N, 2))
    first, second = (
        ColumnScreen().compute(Batch(X + 1e6, np.zeros(N), np.arange(N), factors=w).take(part))
        for part in (slice(0, 77), slice(77, N))
    )
    for z, values in zip((first + second).centred().z_values(), (X, (X - X.mean(axis=0)) ** 2), strict=True):
        np.testing.assert_allclose(z, np.sqrt(N) * np.corrcoef(w.T, values.T)[:2, 2:], atol=1e-5)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("design", [Gaussian(), Gamma(2, 1)])
def test_truncation_does_not_hide_a_gap(design, value):
    X = np.ones((20, 3))
    X[4, 1] = value
    with pytest.raises(ValueError, match=r"column 1 \(1 row\)"):
        stein_moments(X, np.zeros(20), design=design, order=2, tau=1.0)
