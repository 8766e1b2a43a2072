"""`explain`, against exact Shapley values and against the truth."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from shapley import SPREADS, draw, exact_shapley

from daskivm import load
from daskivm.model.explanation import _shuffled

from support import ROOT, fit

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the range")


@pytest.mark.parametrize("spread", SPREADS)
def test_the_factors_are_shapley_values_and_multiply_to_the_deviation(spread):
    model, X = fit(*draw(spread, 10_000)), draw(spread, 330, seed=1)[0]
    found = model.explain(X[:30])
    assert list(found) == [*model.drivers().index, "(other)"]
    assert ("trees" in model.summary()) == (spread == "steps that act together")
    exact = exact_shapley(model, X[:30], X[30:], [int(name[1:]) for name in found.columns[:-1]])
    assert np.std(np.log(found.iloc[:, :-1].to_numpy()) - exact) < 0.035
    assert np.ptp(np.log(model.predict_std(X[:30]) / found.prod(axis=1))) < 1e-12


@pytest.fixture(scope="module")
def shops():
    rng, n = np.random.default_rng(0), 12_000
    X = pd.DataFrame({"size": rng.normal(size=n), "idle": rng.normal(size=n)}, index=np.arange(n) + 100)
    X["shop"], X["day"] = (
        rng.choice(list("pqr"), n),
        pd.Timestamp("2024") + pd.to_timedelta(rng.integers(364, size=n), "D"),
    )
    X["area"] = -X["size"] + 0.05 * rng.normal(size=n)
    truth = pd.DataFrame(
        {
            "size": X["size"] / 3,
            "shop": X.shop.map({"p": -0.4, "q": 0, "r": 0.4}),
            "day": 0.5 * (X.day.dt.weekday > 4),
        }
    )
    y = np.exp(truth.sum(axis=1)) * rng.normal(size=n)
    return X, y, truth - truth.mean(), fit(X, y)


def test_a_multiplicative_spread_gets_its_true_factors_with_twins_and_dates_as_one(shops):
    X, _, truth, model = shops
    found = np.log(model.explain(X).rename(columns={"area": "size"}))
    assert sorted(found) == ["(other)", "day", "shop", "size"] and found.index.equals(X.index)
    assert (found[truth.columns] - truth).abs().mean().max() < 0.03 and found["(other)"].abs().mean() < 0.01


def test_it_is_the_same_from_a_file_lazily_and_by_the_command(shops, daskivm):
    X, _, _, model = shops
    X, expected = X[:500], model.explain(X)[:500]
    model.save("m.json")
    lazy = load("m.json").explain(dd.from_pandas(X, npartitions=3))
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(lazy.compute(), expected, check_column_type=False)
    X.to_parquet("t.parquet", index=False)
    daskivm("predict", "m.json", "t.parquet", "--explain", "--out", "p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")[[f"why_{name}" for name in expected]], expected)


def test_the_doubt_about_a_new_level_is_no_driver_s(shops):
    X, _, _, model = shops
    with pytest.warns(UserWarning, match="unseen level"):
        found = model.explain(X[:20].assign(shop="new"))
    assert (found["(other)"] > 1.05).all()


def test_a_constant_spread_has_nothing_to_explain():
    X = np.random.default_rng(0).normal(size=(1000, 3))
    found = fit(X[:, :2], X[:, 2]).explain(da.from_array(X[:, :2], 300)).compute()
    assert list(found) == ["(other)"] and len(found) == 1000
    np.testing.assert_allclose(found, 1)


def test_many_small_effects_count_as_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 600))
    h = X[:, 1:] @ rng.normal(size=599) / 45
    y = X @ rng.normal(size=600) / 15 + np.exp(h + X[:, 0] / 2) * rng.normal(size=6000)
    found = fit(X, y).explain(X[:500])
    assert found["(other)"].median() == pytest.approx(1, abs=0.02)  # though the mean's error widens each row
    assert np.corrcoef(np.log(found["(many small effects)"]), h[:500])[0, 1] > 0.7 and "x0" in found


def test_an_older_model_is_refused(clean):
    with pytest.raises(ValueError, match=r"format 1 or 2.*Fit it again"):
        model = load(ROOT / "tests/data/format-2-default.json")
        model.explain(np.zeros((1, model.n_features_in_)))


def test_typical_twins_rise_or_fall_together():
    ordered, signs = np.tile(np.arange(100.0)[:, None], 4), np.array([1, -1, 1, 1])
    rows = _shuffled(ordered, [np.arange(3)], np.outer(signs, signs), np.random.default_rng(0))
    np.testing.assert_allclose(np.corrcoef(rows.T)[0], [1, -1, 1, 0], atol=0.25)


def test_the_doubt_about_a_later_date_goes_to_that_date():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=1200).repeat(3)})
    trend = np.linspace(0, 1, 3600)
    model = fit(X, 30 * trend + np.exp(trend) * rng.normal(size=3600))
    days = pd.DataFrame({"day": pd.to_datetime(["2023-04-12", "2024-04-17"])})
    (now, later), factors = model.predict_std(days), model.explain(days)
    assert later > 1.5 * now and factors.day[1] / factors.day[0] == pytest.approx(later / now, rel=0.05)
