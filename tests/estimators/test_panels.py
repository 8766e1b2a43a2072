"""A panel: a category whose levels are also the groups, or lie within runs of dependent rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from daskivm import load

from support import fit

STORES, DAYS = 48, 25
STORE = np.repeat(np.arange(STORES), DAYS)
DECLARED = {"groups": {"groups": STORE}, "serial": {"serial": True}}


def stores(rng):
    X = pd.DataFrame(rng.normal(size=(len(STORE), 3)), columns=["price", "promotion", "rain"])
    return X.assign(store=[f"store {number}" for number in STORE])


def lasting_noise(rng, n, correlation):
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=n))


@pytest.mark.parametrize("declared", DECLARED)
@pytest.mark.parametrize("seed", range(2))
def test_slopes_by_store_are_learnt_when_the_stores_are_the_clusters(declared, seed):
    rng = np.random.default_rng(seed)
    X, (level, slope) = stores(rng), rng.normal(size=(2, STORES))[:, STORE]
    mean = level + (1 + slope) * X.price
    model = fit(X, mean + rng.normal(size=len(X)), **DECLARED[declared])
    assert model.verdict_ == "constant"
    assert np.sqrt(np.mean((model.predict(X) - mean) ** 2)) < 0.4  # 96 coefficients leave 0.28


def test_slopes_by_store_hold_on_tall_data_and_update_alike_after_saving(monkeypatch, tmp_path):
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 800)
    rng = np.random.default_rng(0)
    X, later, slope = stores(rng), stores(rng), rng.normal(size=STORES)[STORE]
    model = fit(X, slope * X.price + rng.normal(size=len(X)), groups=STORE)
    model.save(tmp_path / "model.json")
    y = slope * later.price + rng.normal(size=len(X))
    assert np.sqrt(np.mean((model.predict(later) - slope * later.price) ** 2)) < 0.45
    saved = load(tmp_path / "model.json").partial_fit(later, y, groups=STORE)
    np.testing.assert_allclose(model.partial_fit(later, y, groups=STORE).predict(X), saved.predict(X))


def test_cells_that_lie_within_groups_do_no_harm():
    """Neither category is nested in the groups, but their cells are, so no fold can judge a cell."""
    rng = np.random.default_rng(0)
    X = stores(rng).drop(columns="store").assign(chain=STORE % 6, town=STORE // 6)
    y = X.price + rng.normal(size=STORES)[STORE] + rng.normal(size=len(X))
    model = fit(X, y, groups=STORE, categorical=["chain", "town"])
    assert np.sqrt(np.mean((model.predict(X) - y) ** 2)) < 1.1 * np.std(y - X.price)


@pytest.mark.parametrize("declared", DECLARED)
def test_large_levels_of_the_stores_leave_the_verdict_clear(declared):
    for rng in map(np.random.default_rng, range(3)):
        X = stores(rng)
        y = X.price + rng.normal(0, 3, STORES)[STORE] + np.exp(0.4 * X.promotion) * rng.normal(size=len(X))
        model = fit(X, y, **DECLARED[declared])
        assert model.verdict_ == "varies" and model.drivers().index[0] == "promotion"


def test_loud_stores_are_predicted_so_beside_another_driver():
    rng = np.random.default_rng(0)
    X, std = stores(rng), np.exp(rng.normal(0, 0.5, STORES))[STORE]
    std *= np.exp(0.4 * X.promotion)
    model = fit(X, X.price + std * rng.normal(size=len(X)), groups=STORE)
    assert np.corrcoef(np.log(model.predict_std(X)), np.log(std))[0, 1] > 0.9
    assert set(model.drivers().index[:2]) == {"store", "promotion"}


def test_a_store_is_seldom_named_for_the_chance_of_its_lasting_noise():
    named = []
    for rng in map(np.random.default_rng, range(8)):
        X = stores(rng)
        y = X.price + np.exp(0.4 * X.promotion) * lasting_noise(rng, len(X), 0.8)
        named.append(fit(X, y, groups=STORE).drivers().importance.get("store", 0) > 0.05)
    assert sum(named) <= 2


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_one_small_level_that_dwarfs_the_rest_does_not_bar_its_category(noise):
    rng = np.random.default_rng(0)
    state = np.repeat(np.arange(48), 5)
    mean = np.append(60, rng.lognormal(size=47))[state]
    X = pd.DataFrame({"state": state, "income": rng.normal(size=len(state))})
    model = fit(X, mean + noise * rng.normal(size=len(X)), categorical=["state"], serial=True)
    assert np.median(np.abs(model.predict(X) - mean)) < 0.1 and model.predict(X)[0] > 50
