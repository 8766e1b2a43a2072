import lightgbm
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from daskivm.kernels.losses import HuberLoss, HuberTuning
from daskivm.kernels.terms import term_sums
from daskivm.links.terms import BASE, Margin, design
from daskivm.links.trees import Forest
from daskivm.solvers.boosting import as_forest
from daskivm.solvers.elimination import eliminate
from daskivm.stages.adaptive.findings.mean_error import shared_with_neighbours

from support import assert_close


@pytest.mark.parametrize("leaves", [2, 8, 9, 33, 64])
def test_a_forest_predicts_what_lightgbm_does(leaves):
    rng = np.random.default_rng(leaves)
    X = np.column_stack([rng.normal(size=(3000, 3)), rng.integers(-1, 2, 3000)])
    settings = {"num_leaves": leaves, "min_data_in_leaf": 3, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(X, np.sin(X.sum(axis=1)), params=settings), 30)
    forest, short = as_forest(booster, 30), as_forest(booster, 4)
    # Also exactly on each threshold, but for the two of 1e-35 within which LightGBM rounds a value to zero.
    new = np.vstack([2 * X, np.tile(forest.thresholds[np.abs(forest.thresholds) > 1e-30, None], 4)])
    assert_close(forest(new), booster.predict(new, num_threads=1))
    assert_close(Forest.blend([short, forest], [0.5, 2])(new), 0.5 * short(new) + 2 * forest(new))


def test_terms_span_the_natural_splines_and_their_products_and_sum_to_the_normal_equations():
    rng = np.random.default_rng(0)
    z, base, knots = rng.uniform(-2, 2, (5000, 2)), rng.uniform(-2, 2, (5000, 1)), np.array([-2, -1, 0.3, 2])
    terms = [[], [Margin(1, knots), Margin(BASE, knots[[0, -1]])]]
    matrix = design(terms, z, base)
    truth = 3 + CubicSpline(knots, [1, -2, 0, 4], bc_type="natural")(z[:, 1]) * (1 + base[:, 0])
    assert_close(np.linalg.lstsq(matrix.T, truth)[0] @ matrix, truth)

    y, weight = truth + rng.normal(size=5000), rng.exponential(size=5000) + 0.1
    sums = term_sums(terms, z, base, truth, HuberLoss(y, 1 / weight, HuberTuning(0, 1e9)).derivatives(truth))
    assert_close(sums.gram, matrix * weight @ matrix.T)
    assert_close(sums.moment, matrix @ (weight * y))


@pytest.mark.parametrize("seed", range(5))
def test_elimination_equals_refitting_without_each_block(seed):
    rng = np.random.default_rng(seed)
    sizes, ridge = rng.integers(1, 5, 10), 2.0
    owner = np.repeat(np.arange(10), sizes)
    X = rng.normal(size=(200, len(owner))) + rng.normal(size=(200, 1))
    y = X @ (rng.normal(size=len(owner)) * rng.exponential(0.15, 10)[owner]) + rng.normal(size=200)

    def penalised(blocks):
        part = X[:, np.isin(owner, blocks)]
        theta = np.linalg.solve(part.T @ part + ridge * np.eye(part.shape[1]), part.T @ y)
        return np.sum((y - part @ theta) ** 2) + ridge * theta @ theta

    kept = list(range(10))
    while kept:
        rise, weakest = min((penalised([k for k in kept if k != b]) - penalised(kept), b) for b in kept)
        if rise > 8:
            break
        kept.remove(weakest)
    assert 0 < len(kept) < 10
    assert eliminate(X.T @ X, X.T @ y, ridge, sizes, np.zeros(10), np.full(10, 8.0)) == kept


@pytest.mark.parametrize("bias", [0.0, 0.5])
def test_neighbours_measure_a_squared_bias_and_not_the_noise(bias):
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.normal(size=40_000), rng.integers(0, 2, 40_000)])
    residual = bias * np.sign(np.sin(9 * points[:, 0])) + rng.normal(size=40_000)
    assert shared_with_neighbours(
        points, np.arange(40_000) % 5, np.arange(40_000), residual, np.ones(40_000)
    ).mean() == pytest.approx(bias**2, abs=0.02)
