import numpy as np
import pytest
from scipy import stats

from daskivm.solvers.random_effects import LevelMeans, cluster_optimism, fit_prior, level_test


def level_means(code, y):
    rows = np.bincount(code)
    return LevelMeans(np.bincount(code, y) / rows, 1 / rows)


def test_the_effects_are_those_of_a_mixed_model():
    from statsmodels.api import MixedLM

    rng = np.random.default_rng(0)
    code = np.repeat(np.arange(150), rng.integers(1, 20, 150))
    y = 4 + 0.5 * rng.normal(size=150)[code] + rng.normal(size=len(code))
    peer, levels = MixedLM(y, np.ones(len(y)), code).fit(), level_means(code, y)
    prior = fit_prior(levels, scatter=np.ones(150))
    np.testing.assert_allclose(prior.effects(levels), np.ravel(list(peer.random_effects.values())), atol=0.06)
    np.testing.assert_allclose(
        prior.errors(levels) ** 2, np.ravel(list(peer.random_effects_cov.values())), rtol=0.2
    )


def test_one_loud_level_among_many_quiet_ones_keeps_its_size():
    rng = np.random.default_rng(0)
    code = np.repeat(np.arange(2000), 30)
    levels = level_means(code, 2.0 * (code == 7) + rng.normal(size=len(code)))
    effects = fit_prior(levels, levels.noise).effects(levels)
    assert effects[7] == pytest.approx(2, abs=0.4) and np.delete(effects, 7).std() < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_on_independent_rows_the_test_is_the_analysis_of_variance(seed):
    rng = np.random.default_rng(seed)
    code = rng.integers(0, 6, 30_000)
    y = 0.02 * (code == 2) + rng.normal(size=30_000)
    expected = stats.f_oneway(*(y[code == level] for level in range(6))).pvalue
    assert level_test(code, y - y.mean()).pvalue == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("levels", [3, 40, 1500])
@pytest.mark.parametrize("clustered", [False, True])
def test_it_holds_its_level_on_skewed_scores_and_within_clusters(levels, clustered):
    """A cluster's rows all have one level, and share half of their variance."""
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(400):
        cluster = np.arange(3000) // (15 if clustered else 1)
        code = (levels * rng.random(3000) ** 2).astype(int)[cluster]
        score = rng.exponential(size=3000) + rng.normal(size=3000)[cluster]
        pvalues.append(level_test(code, score - score.mean(), cluster if clustered else None).pvalue)
    assert 0.01 <= np.mean(np.array(pvalues) < 0.05) <= 0.08


def test_the_optimism_is_that_of_refitting_each_level_without_a_cluster():
    rng = np.random.default_rng(0)
    code, cluster = np.arange(20_000) // 1000, np.arange(20_000) // 250
    y = rng.normal(size=80)[cluster] + rng.normal(size=20_000)
    residual = y - np.bincount(code, y)[code] / 1000
    apart = y - (np.bincount(code, y)[code] - np.bincount(cluster, y)[cluster]) / 750
    assert cluster_optimism(code, cluster, residual) == pytest.approx(
        np.mean(apart**2) / np.mean(residual**2), rel=0.01
    )
