import numpy as np
import pandas as pd
import pytest

from daskivm.kernels.keyed import LevelCounts
from daskivm.solvers.level_effects import OneWay, level_sums


def layout(code, r, precision=None):
    ones, fold = np.ones(len(r)), np.arange(len(r)) % 5
    precision = ones if precision is None else precision
    parts = [level_sums(code[k::3], fold[k::3], ones[k::3], precision[k::3], r[k::3]) for k in range(3)]
    return OneWay((parts[0] + parts[1] + parts[2]).at(np.arange(code.max() + 2)), square_noise=2.0)


def test_large_levels_get_their_own_mean_and_variance():
    rng = np.random.default_rng(0)
    code, scale = rng.integers(0, 8, 200_000), np.exp(rng.normal(size=200_000) / 2)
    r = code + np.exp(code / 4) * scale * rng.normal(size=200_000)
    found = layout(code, r, scale**-2)
    spread = found.spread()
    by_level = pd.DataFrame({"w": scale**-2, "wr": r / scale**2, "u": (r - code) / scale}).groupby(code)
    means, log_variances = by_level.wr.sum() / by_level.w.sum(), np.log(by_level.u.var())
    np.testing.assert_allclose(np.diff(found.mean(spread.effects).effects[:-1]), np.diff(means), atol=1e-3)
    np.testing.assert_allclose(np.diff(spread.effects[:-1]), np.diff(log_variances), atol=5e-3)
    assert spread.effects[-1] == 0


def test_a_folds_effects_do_not_learn_its_noise():
    rng = np.random.default_rng(0)
    code, noise = rng.integers(0, 5000, 50_000), rng.normal(size=50_000)
    found = layout(code, rng.normal(size=5000)[code] + noise).mean(np.zeros(5001))
    held_out, seen = found.by_fold[np.arange(50_000) % 5, code], found.effects[code]
    assert abs(np.mean(held_out * noise)) < 0.02 < 0.07 < np.mean(seen * noise)


def test_one_slip_does_not_make_its_level_loud_and_a_loud_level_stays_so():
    rng = np.random.default_rng(0)
    code = rng.integers(0, 300, 12_000)
    r = rng.normal(size=12_000) * np.where(code == 1, 4, 1)
    r[np.argmax(code == 0)] = 15
    effects = layout(code, r).spread().effects
    assert effects[0] < 0.4 * np.log(r[code == 0].var()) and effects[1] == pytest.approx(np.log(16), abs=0.6)


@pytest.mark.parametrize("count", [3, 2000])
def test_the_tests_hold_their_level(count):
    pvalues = []
    for rng in map(np.random.default_rng, range(150)):
        found = layout(rng.integers(0, count, 20_000), rng.normal(size=20_000))
        pvalues.append([found.spread().pvalue, found.mean(np.zeros(count + 1)).pvalue])
    assert np.all(np.mean(np.less(pvalues, 0.05), axis=0) < 0.09) and np.all(np.median(pvalues, axis=0) < 0.7)


def test_beyond_the_limit_the_same_levels_keep_their_whole_counts_in_any_order(monkeypatch):
    monkeypatch.setattr("daskivm.kernels.keyed.MOST_LEVELS", 50)
    keys = np.random.default_rng(0).integers(0, 400, 5000).astype(float)
    parts = [LevelCounts.of(part) for part in np.array_split(keys, 9)]
    forward, backward = sum(parts[1:], parts[0]), sum(parts[-2::-1], parts[-1])
    assert forward.keys.tolist() == backward.keys.tolist() and len(forward.keys) == 50
    assert forward.values[:, 0].tolist() == [np.sum(keys == key) for key in forward.keys]
