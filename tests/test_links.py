import numpy as np
import pytest

from daskivm.links.bases import RadialBasis, SplineBasis
from daskivm.links.local_linear import fit_local_linear
from daskivm.links.terms import Margin


def test_binned_local_linear_equals_the_papers_formula():
    rng = np.random.default_rng(0)
    u = rng.normal(size=2000)
    y = 2 * u + np.cos(u) + rng.normal(size=2000)
    grid = np.linspace(-2, 2, 15)
    offsets = u - grid[:, None]
    kernel = np.exp(-((offsets / 0.3) ** 2) / 2)
    s1, s2 = ((kernel * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights = kernel * (s2 - offsets * s1)
    np.testing.assert_allclose(
        fit_local_linear(u, y, 0.3)(grid), weights @ y / weights.sum(axis=1), atol=1e-3
    )


def test_the_bandwidth_follows_the_data_and_an_outlier_does_not_stretch_the_grid():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(2, 5000))
    u[0] = 1e12
    wiggly, straight = fit_local_linear(u, np.sin(6 * u) + noise / 3), fit_local_linear(u, u + noise / 3)
    assert wiggly.bandwidth < straight.bandwidth / 3
    assert np.abs(wiggly(u) - np.sin(6 * u))[np.abs(u) < 2].max() < 0.2
    assert straight(np.array([1e300]))[0] == pytest.approx(u[1:].max(), abs=0.3)


@pytest.mark.parametrize("v", [1, 3])
def test_a_basis_agrees_with_its_own_matrix_and_finite_differences(v):
    rng = np.random.default_rng(0)
    index, weights = rng.normal(size=(800, v)), rng.exponential(size=800)
    basis = SplineBasis.over(index, 12, 0.1) if v == 1 else RadialBasis.over(index)
    inner = 0.9 * index
    rows, size = basis.at(inner), basis.roughness.shape[1]
    matrix, theta = np.column_stack([rows.value(unit) for unit in np.eye(size)]), rng.normal(size=size)
    np.testing.assert_allclose(rows.gram(weights), matrix.T * weights @ matrix, atol=1e-9)
    np.testing.assert_allclose(rows.cross(weights), weights @ matrix, atol=1e-9)
    slopes = [(basis.at(inner + 1e-7 * unit).value(theta) - rows.value(theta)) / 1e-7 for unit in np.eye(v)]
    np.testing.assert_allclose(rows.gradient(theta), np.column_stack(slopes), atol=1e-4)


@pytest.mark.parametrize(
    ("levels", "bends"), [([-1.4, 0.69, 0.7], False), ([-1.4, 0.0, 0.7], True), ([-1, -0.99, 1, 1.01], False)]
)
def test_no_bend_is_vast_where_a_new_level_lies(levels, bends):
    margin = Margin.over(0, np.repeat(levels, 100), 3)
    assert (len(margin.knots) > 2) == bends and np.abs(margin.basis(np.zeros(1))).max() < 3
