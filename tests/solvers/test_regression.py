"""The one penalised regression, against the marginal likelihood, statsmodels and dense linear algebra."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import HuberLoss, HuberTuning
from daskivm.links.bases import SplineBasis
from daskivm.solvers.blocks import Columns, Design, Levels, without_folds
from daskivm.solvers.normal_equations import LevelGram
from daskivm.solvers.penalties import FREE, Penalty, solve, solve_at
from daskivm.solvers.regression import pilot_start, regress

from support import assert_close


def squared_error(y):
    return HuberLoss(y, np.ones(len(y)), HuberTuning(floor=0.0, cutoff=1e9))


def fitted(y, blocks, **options):
    loss, design = squared_error(y), Design([Columns(np.ones((1, len(y))), FREE), *blocks])
    start, derivatives = pilot_start(loss)
    return design, regress(loss, design, design.penalty, start, derivatives=derivatives, **options)


@pytest.mark.parametrize("seed", range(3))
def test_the_penalties_are_those_of_the_greatest_marginal_likelihood(seed):
    rng = np.random.default_rng(seed)
    group = np.repeat([0, 1, 2, 3], [1, 25, 25, 25])
    X = np.column_stack([np.ones(400), rng.normal(size=(400, 75))])
    y = X @ (rng.normal(size=76) * np.array([0, 1, 0.2, 0])[group]) + rng.normal(size=400)

    def covariance(log_variances):
        return np.exp(np.r_[10, log_variances])[group] * X @ X.T + np.eye(400)

    def deviance(log_variances):
        return np.linalg.slogdet(matrix := covariance(log_variances))[1] + y @ np.linalg.solve(matrix, y)

    best = minimize(deviance, [0, -3, -8], method="L-BFGS-B", bounds=[(-20, 5)] * 3).x
    expected = np.exp(np.r_[10, best])[group] * (X.T @ np.linalg.solve(covariance(best), y))
    found = solve(X.T @ X, X.T @ y, Penalty.on_terms(group), dispersion=1.0)
    np.testing.assert_allclose(found.coefficients[group < 3], expected[group < 3], atol=0.02)
    assert found.degrees[group == 1].sum() > 24 and np.abs(found.coefficients[group == 3]).max() < 0.05


@pytest.mark.parametrize("cycles", [0.5, 2, 6])
def test_a_roughness_penalty_is_that_of_restricted_likelihood(cycles):
    rng = np.random.default_rng(0)
    x = rng.random((2000, 1))
    y, basis = np.sin(2 * np.pi * cycles * x[:, 0]) + rng.normal(size=2000), SplineBasis.over(x, 30, 0.0)
    gram, moment, rough = basis.at(x).gram(np.ones(2000)), basis.at(x).cross(y), basis.roughness

    def system(log_penalty):
        return gram + np.exp(log_penalty) * rough.T @ rough

    def deviance(log_penalty):
        fit = moment @ np.linalg.solve(system(log_penalty), moment)
        return np.linalg.slogdet(system(log_penalty))[1] - len(rough) * log_penalty - fit

    best = system(minimize_scalar(deviance, bounds=(-15, 8)).x)
    found = solve(gram, moment, Penalty.on_roughness(rough), dispersion=1.0)
    assert found.degrees_of_freedom == pytest.approx(np.trace(np.linalg.solve(best, gram)), abs=0.4)
    assert np.std(basis.at(x).value(found.coefficients - np.linalg.solve(best, moment))) < 0.01


def test_a_category_that_goes_with_a_number_gets_the_effects_of_a_mixed_model():
    from statsmodels.api import MixedLM, add_constant

    rng = np.random.default_rng(0)
    code, effects = np.repeat(np.arange(150), rng.integers(1, 20, 150)), rng.normal(size=150)
    x = effects[code] + rng.normal(size=len(code)) / 2
    y = 4 + x + effects[code] + rng.normal(size=len(code))
    peer = MixedLM(y, add_constant(x), code).fit()
    _, fit = fitted(y, [Columns(x[None], FREE), Levels(code, 150)])
    np.testing.assert_allclose(fit.coefficients[:2], peer.fe_params, atol=0.02)
    np.testing.assert_allclose(fit.coefficients[2:], np.ravel(list(peer.random_effects.values())), atol=0.05)
    covariance = peer.scale * np.eye(len(y)) + peer.cov_re[0, 0] * (code[:, None] == code)
    by_gls = np.linalg.inv(add_constant(x).T @ np.linalg.solve(covariance, add_constant(x))).diagonal()
    np.testing.assert_allclose(
        fit.derivatives.dispersion * fit.solution.inverse.diagonal()[:2], by_gls, rtol=0.05
    )


@pytest.mark.parametrize("sizes", [(5,), (5, 700), (450, 5, 700), (500, 600, 700)])
def test_large_categories_give_what_a_dense_solve_does(sizes):
    rng = np.random.default_rng(0)
    x, weight, y = rng.normal(size=(2, 3000)), rng.exponential(size=3000), rng.normal(size=3000)
    levels = [Levels(rng.integers(0, size, 3000), size, x[0] if size == 450 else 1.0) for size in sizes]
    design = Design([*levels, Columns(np.vstack([np.ones(3000), x]), FREE)])
    matrix = np.column_stack([design.value(unit) for unit in np.eye(len(design.penalty.block))])
    for number, block in enumerate(levels):
        expected = (block.code == np.arange(block.size)[:, None]) * block.times
        assert np.array_equal(matrix.T[design.penalty.block == number], expected)
    ridge, gram = rng.uniform(1, 3, matrix.shape[1]), design.gram(weight)
    inverse = np.linalg.inv(matrix.T * weight @ matrix + np.diag(ridge))
    found = solve_at(gram, design.cross(y), design.penalty, ridge)
    assert isinstance(gram, LevelGram) == (len(sizes) > 1)
    assert_close(found.coefficients, inverse @ (y @ matrix), 1e-3)
    if len(sizes) < 3:  # a second large category counts only by its diagonal
        assert_close(found.inverse.diagonal(), inverse.diagonal(), 1e-6)


@pytest.mark.parametrize("size", [20, 600])
def test_the_sums_without_a_fold_are_those_of_the_other_rows(size):
    rng = np.random.default_rng(0)
    code, fold = rng.integers(0, size, 3000), rng.integers(0, 3, 3000)
    y = rng.normal(size=size)[code] + rng.normal(size=3000)
    design, fit = fitted(y, [Levels(code, size)])
    score, weight, _ = fit.derivatives
    folds = without_folds(design, fit.gram, weight, weight * fit.values + score, fold)
    for number, (gram, moment) in enumerate(folds):
        rest = fold != number
        _, alone = fitted(y[rest], [Levels(code[rest], size)], strengths=fit.solution.strengths)
        assert_close(
            solve_at(gram, moment, design.penalty, fit.solution.strengths)[0], alone.coefficients, 1e-4
        )


def test_a_block_that_only_follows_what_clusters_share_is_shrunk_away():
    rng, cluster = np.random.default_rng(0), np.arange(10_000) // 100
    x, y = rng.normal(size=(8, 100))[:, cluster], rng.normal(size=100)[cluster] + rng.normal(size=10_000)
    sampling = Sampling(None, cluster[None], 100, dependent=True)
    assert fitted(y, [Columns(x)])[1].solution.degrees_of_freedom > 8
    assert fitted(y, [Columns(x)], clusters=sampling)[1].solution.degrees_of_freedom < 4


def test_an_idle_block_vanishes_and_leaves_the_fit_of_the_others():
    rng = np.random.default_rng(0)
    x, idle, codes = rng.normal(size=(1, 3000)), rng.normal(size=(8, 3000)), rng.integers(0, 500, (2, 3000))
    y = x[0] + rng.normal(size=500)[codes].sum(axis=0) + rng.normal(size=3000)
    others = [Columns(x), *(Levels(code, 500) for code in codes)]
    (_, fit), (_, expected) = fitted(y, [Columns(idle), *others]), fitted(y, others)
    assert not fit.coefficients[1:9].any() and not fit.solution.degrees[1:9].any()
    np.testing.assert_allclose(fit.values, expected.values, atol=0.02)
