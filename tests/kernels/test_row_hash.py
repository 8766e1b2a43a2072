import numpy as np
from scipy import stats

from daskivm.kernels.row_hash import Purpose, folds, uniform

ROWS = np.arange(30_000) + 3 * 10**10


def test_draws_are_uniform_and_independent_between_seeds_and_purposes():
    draws = [uniform(ROWS, seed, purpose) for seed in (0, 1) for purpose in (Purpose.SAMPLE, Purpose.HOLDOUT)]
    assert min(stats.kstest(draw, "uniform").pvalue for draw in draws) > 0.001
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 0.025


def test_folds_are_equal_and_do_not_follow_a_period_in_the_rows():
    fold = folds(ROWS, 3, 0, Purpose.SPLIT)
    assert np.bincount(fold).tolist() == [10_000] * 3
    assert stats.chisquare(np.bincount(fold[::3])).pvalue > 0.001
