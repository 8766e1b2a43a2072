import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from sklearn.linear_model import Ridge

from daskivm import IndexVolatilityRegressor
from daskivm.errors import InputError

from support import fit


def stores(seed=0, n=20_000, count=400, loudness=0.3):
    """Store k is drawn in proportion to 1 / (k + 20). Also its true effects, by name."""
    rng = np.random.default_rng(seed)
    chances = 1 / (np.arange(count) + 20)
    store = rng.choice(count, n, p=chances / chances.sum())
    truth = pd.DataFrame({"mean": rng.normal(size=count), "log_std": loudness * rng.normal(size=count)})
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(store=[f"s{k}" for k in store])
    X["a"] += truth["mean"].to_numpy()[store]  # so that a level's raw mean is not its effect
    log_std = truth.log_std.to_numpy()[store] + loudness * X.b
    y = truth["mean"].to_numpy()[store] + X.a + np.exp(log_std) * rng.normal(size=n)
    return X, y, log_std, truth.set_axis([f"s{k}" for k in range(count)])


@pytest.fixture(scope="module")
def chain():
    X, y, log_std, truth = stores()
    return X, log_std, truth, fit(X, y)


def test_every_level_gets_an_effect_with_a_range(chain):
    X, _, truth, model = chain
    table = model.level_table("store")
    assert list(table) == ["rows", "mean_effect", "std_ratio", "lower", "upper"]
    assert (
        table.rows.to_dict() == X.store.value_counts().to_dict() and table.std_ratio.is_monotonic_decreasing
    )
    truth = (truth - truth.mean()).loc[table.index]
    assert (
        spearmanr(table.std_ratio, truth.log_std)[0] > 0.8
        and np.std(table.mean_effect - truth["mean"]) < 0.27
    )
    assert np.mean(np.exp(truth.log_std).between(table.lower, table.upper)) == pytest.approx(0.9, abs=0.06)
    assert model.level_table(3).equals(table)


def test_a_category_is_one_column_of_the_index(chain):
    X, log_std, _, model = chain
    table = model.coef_table(by="column")
    assert list(table) == list(model.coef_table()) and table.index.name == "column" and not model.cautions_
    assert table.standardised.to_dict() == pytest.approx({"b": 0.74, "store": 0.67}, abs=0.06)
    assert np.corrcoef(model.transform(X)[:, 0], log_std)[0, 1] > 0.93
    assert np.std(np.log(model.predict_std(X)) - log_std) < 0.14


def test_common_levels_have_no_cap_and_keep_their_terms():
    rng = np.random.default_rng(0)
    code = rng.permutation(np.arange(30_000) % 500)
    model = fit(code[:, None], np.exp(code / 500) * rng.normal(size=30_000), categorical=[0])
    assert len(model.term_names_) == len(model.coef_table()) == 499
    assert np.corrcoef(model.variance_index_[:, 0], np.arange(1, 500))[0, 1] > 0.9
    np.testing.assert_allclose(
        model.transform(np.arange(500)[:, None])[:, 0], [0, *model.variance_index_[:, 0]], atol=1e-12
    )


def test_nothing_costs_the_square_of_the_levels():
    X, y, *_ = stores(n=40_000, count=30_000)
    tracemalloc.start()
    model = fit(X, y, mean="index", spread="index")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(model.level_table("store")) > 10_000 and peak < 100e6  # their square takes 800 MB


def test_a_date_and_a_number_with_gaps_are_one_row_each():
    rng, n = np.random.default_rng(0), 20_000
    X = pd.DataFrame(
        {
            "when": pd.to_datetime(rng.integers(0, 10**8, n), unit="s"),
            "age": rng.normal(40, 10, n),
            "b": rng.normal(size=n),
        }
    )
    X.loc[rng.random(n) < 0.2, "age"] = np.nan
    parts = pd.DataFrame(
        {
            "when": 0.5 * (X.when.dt.day_of_week > 4) + 0.3 * (X.when.dt.hour < 6),
            "age": (-0.02 * X.age).fillna(-0.4),
            "b": 0.2 * X.b,
        }
    )
    model = fit(X, np.exp(parts.sum(axis=1)) * rng.normal(size=n), missing="keep")
    expected = parts.std() * [1, -1, 1] / np.linalg.norm(parts.std())
    assert model.coef_table(by="column").standardised.to_dict() == pytest.approx(expected.to_dict(), abs=0.04)
    assert set(model.level_table("when weekday").index[:2]) == {"Sat", "Sun"}
    with pytest.raises(InputError, match="Did you mean 'when hour'"):
        model.level_table("when")


def test_for_plain_numbers_columns_are_terms_and_there_are_no_levels(clean):
    pd.testing.assert_frame_equal(
        clean.model.coef_table(by="column"), clean.model.coef_table(), check_names=False
    )
    with pytest.raises(InputError, match="name it in categorical"):
        clean.model.level_table("x0")
    with pytest.raises(InputError, match="by must be one of"):
        clean.model.coef_table(by="level")


def test_the_errors_of_the_levels_coefficients_match_their_scatter():
    true, z_values = np.array([0.3, 0.4, -0.3, 0.6, 0.1]), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=4000), rng.choice(5, 4000, p=[0.4, 0.2, 0.2, 0.1, 0.1])])
        log_std = true[0] * X[:, 0] + np.r_[0, true[1:]][X[:, 1].astype(int)]
        model = fit(X, np.exp(log_std) * rng.normal(size=4000), categorical=[1], mean="index", spread="index")
        z_values += list(
            (model.variance_index_[:, 0] - true / np.linalg.norm(true)) / model.variance_index_se_[:, 0]
        )
    assert 0.75 < np.sqrt(np.mean(np.square(z_values))) < 1.25


@pytest.mark.parametrize("count", [30, 2000])
def test_the_errors_of_small_levels_means_do_not_pass_for_spread(count):
    verdicts = [fit(*stores(seed, 6000, count, loudness=0)[:2]).verdict_ for seed in range(4)]
    assert "varies" not in verdicts and (count > 30 or verdicts == ["constant"] * 4)


def test_a_category_of_whole_groups_is_no_finding():
    """Each firm has its own scale, and its sector has nothing to do with that."""
    for seed in range(4):
        rng, firm = np.random.default_rng(seed), np.arange(4000) // 50
        X = np.column_stack([rng.normal(size=4000), rng.integers(0, 20, 80)[firm]])
        y = X[:, 0] + np.exp(rng.normal(size=80)[firm] / 2) * rng.normal(size=4000)
        assert IndexVolatilityRegressor(categorical=[1]).fit(X, y, groups=firm).verdict_ == "constant"


def test_a_slope_that_differs_by_level_is_part_of_the_mean():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=6000), "arm": rng.choice(list("pqr"), 6000)})
    mean = X.a * X.arm.map({"p": 2.0, "q": -2.0, "r": 0.0})
    model = fit(X, mean + rng.normal(size=6000))
    assert model.verdict_ == "constant" and np.std(model.predict(X) - mean) < 0.1


def test_slopes_by_level_hold_on_new_rows_when_the_level_all_but_fixes_the_number():
    """The year, from a country and its population, which grows by a few thousandths of its range."""
    rng, (country, year) = np.random.default_rng(0), np.divmod(np.arange(9000), 60)
    size, growth = np.exp(rng.normal(size=150) * 1.5), rng.uniform(0.002, 0.01, 150)
    X = pd.DataFrame({"country": country, "people": size[country] * np.exp(growth[country] * year)})
    y, order = year + rng.normal(size=9000), rng.permutation(9000)
    train, test = order[:7000], order[7000:]
    model = fit(X.iloc[train], y[train], categorical=["country"])
    lower, upper = model.predict_interval(X.iloc[test]).T
    assert model.score(X.iloc[test], y[test]) > 0.6
    assert np.mean((lower <= y[test]) & (y[test] <= upper)) == pytest.approx(0.9, abs=0.05)


def test_a_users_regressor_still_gets_an_indicator_for_each_common_level():
    X, y, *_ = stores(n=3000, count=10)
    model = fit(X, y, mean=Ridge())
    assert list(model._model.functions.mean.regressors[0].feature_names_in_) == list(model.term_names_)
    assert model.score(X, y) == pytest.approx(fit(X, y).score(X, y), abs=0.005) and model.verdict_ == "varies"


@pytest.mark.parametrize("kind", ["no effect", "exact", "all rare", "one apart"])
def test_a_lone_odd_category_gives_a_usable_fit(kind):
    rng = np.random.default_rng(0)
    code = {"all rare": np.arange(600) // 3, "one apart": np.arange(600) == 0}.get(
        kind, rng.integers(0, 5, 600)
    )
    y = code**2.0 if kind == "exact" else rng.normal(size=600)
    model = fit(1 * code[:, None], y, categorical=[0])
    assert model.verdict_ == ("unclear" if kind == "exact" else "constant")
    assert np.linalg.norm(model.variance_index_) == pytest.approx(1) and np.isfinite(
        model.level_table(0)
    ).all(axis=None)
    assert np.isfinite(model.predict_interval(1 * code[:, None])).all() and "Rows: 600" in model.summary()


@pytest.mark.parametrize("seed", range(3))
def test_a_level_that_stands_apart_is_learnt_from_few_rows_and_lends_no_noise_to_the_rest(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"a": rng.normal(size=1500), "site": np.r_[np.zeros(5, int), rng.integers(1, 150, 1495)]}
    )
    mean = X.a + 8 * (X.site == 0)
    errors = fit(X, mean + rng.normal(size=len(X)), categorical=["site"]).predict(X) - mean
    assert abs(errors[:5].mean()) < 1.5 and errors[5:].std() < 0.1


def test_one_slip_does_not_pass_for_its_levels_effect():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=1500), "site": np.arange(1500) % 300})
    y = X.a + rng.normal(size=len(X)) + 30 * (X.index == 0)
    assert np.abs(fit(X, y, categorical=["site"]).predict(X) - X.a).max() < 0.5


def test_words_that_come_about_twice_each_are_levels_and_no_ids():
    rng = np.random.default_rng(0)
    house = rng.integers(400, size=600)
    X, mean = pd.DataFrame({"house": [f"house {k}" for k in house]}), 3 * rng.normal(size=400)[house]
    assert np.std(fit(X, mean + rng.normal(size=600)).predict(X) - mean) < 1.2
