import dask
import numpy as np
import pytest
from scipy import linalg, stats

from daskivm.datasets import make_index_volatility
from daskivm.metrics import cosine_distance, sine_distance

from support import simulated


def test_distances_equal_their_definitions():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 9, 3))
    assert sine_distance(a, b) == pytest.approx(np.linalg.norm(np.sin(linalg.subspace_angles(a, b))))
    assert cosine_distance([3, 0], [[-1], [1]]) == pytest.approx(1 - np.sqrt(0.5))
    assert cosine_distance([1, 0], [1, 1e-10]) == pytest.approx(5e-21, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="no direction"):
        cosine_distance([0, 0], [1, 0])


@pytest.mark.parametrize("design", ["gaussian", "t", "gamma"])
def test_data_depends_on_the_seed_and_not_on_the_chunks(design):
    def draw(**settings):
        return dask.compute(*make_index_volatility(5000, 30, design=design, correlation=0.3, **settings)[:2])

    (X, y), (same_X, same_y), (other_X, _) = draw(), draw(chunks=(777, 7)), draw(random_state=1)
    assert np.array_equal(X, same_X) and np.array_equal(y, same_y)
    assert not np.isin(other_X[:10], X).any()


@pytest.mark.parametrize(
    ("design", "law"), [("gaussian", stats.norm()), ("t", stats.t(13)), ("gamma", stats.gamma(13, scale=2))]
)
def test_data_follows_the_model(design, law):
    X, y, truth = simulated(20_000, 12, design=design, link="g4", n_indices=2, noise_df=5, orthogonal=True)
    u, v = X @ truth.mean_index, X @ truth.variance_index
    noise = (y - 2 * u - np.cos(u)) / (v**2 + v + np.cos(v)).sum(axis=1)
    assert stats.kstest(X.ravel(), law.cdf).pvalue > 0.001
    assert stats.kstest(noise, stats.t(5, scale=np.sqrt(0.6)).cdf).pvalue > 0.001
    indices = np.column_stack([truth.mean_index, truth.variance_index])
    np.testing.assert_allclose(indices.T @ indices, np.eye(3), atol=1e-12)


def test_correlated_columns_have_the_stated_covariance():
    X, _, truth = simulated(30_000, 6, correlation=0.6)
    np.testing.assert_allclose(np.cov(X.T), linalg.toeplitz(0.6 ** np.arange(6)), atol=0.03)
    np.testing.assert_allclose(truth.design.cov, linalg.toeplitz(0.6 ** np.arange(6)))


def test_huge_data_is_lazy():
    X, y, _ = make_index_volatility(10**9, 100)
    assert X.shape == (10**9, 100) and y[:3].compute().shape == (3,)
