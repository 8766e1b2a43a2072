import numpy as np
import pytest
from scipy import stats

from daskivm.solvers.level_tests import cluster_optimism, level_test, stretches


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


@pytest.mark.parametrize("noise", [0, 0.1])
def test_walds_form_sees_one_small_level_that_dwarfs_the_rest(noise):
    code = np.repeat(np.arange(40), 4)
    left = noise * np.random.default_rng(0).normal(size=len(code))
    y = 10.0 * (code == 0) + left
    assert level_test(code, y - y.mean(), noise=left).pvalue < 1e-9 < level_test(code, y - y.mean()).pvalue


def test_stretches_cut_each_level_evenly_in_the_order_of_its_rows():
    rng = np.random.default_rng(0)
    code, position = rng.permutation(np.repeat([0, 2, 3], [4, 36, 100])), rng.permutation(140)
    found = stretches(code, position)
    for level, count, rows in (0, 2, 2), (2, 3, 12), (3, 5, 20):
        in_order = found[code == level][np.argsort(position[code == level])]
        np.testing.assert_array_equal(in_order, np.repeat(np.arange(count), rows))
