"""Drivers, their ranges and their words, against spreads that are known."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import GammaRegressor

from daskivm import IndexVolatilityRegressor, load
from daskivm.kernels.clusters import INDEPENDENT
from daskivm.kernels.losses import StudentLoss
from daskivm.kernels.twins import twin_groups
from daskivm.solvers.blocks import sandwich_variance
from daskivm.stages.adaptive.findings.ranges import scale_regression
from daskivm.summary.answer import answer
from daskivm.summary.facts import describe

from support import fit, simulated

DECILE_GAP = 2 * stats.norm.ppf(0.9)


def normal_table(n, seed=0, names="abcde"):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, len(names))), columns=list(names)), rng


def words(model):
    return " ".join(model.summary().split())


def test_the_scale_regression_is_a_gamma_glm_with_its_sandwich():
    import statsmodels.api as sm

    X, rng = normal_table(3000)
    design, squares = sm.add_constant(X.to_numpy()), (np.exp(X.a / 4) * rng.normal(size=3000)).to_numpy() ** 2
    peer = sm.GLM(squares, design, sm.families.Gamma(sm.families.links.Log())).fit(cov_type="HC0")
    loss = StudentLoss.nearly_normal(squares, INDEPENDENT, floor=0.0)
    found = scale_regression(loss, design.T)
    np.testing.assert_allclose(found.coefficients, peer.params, atol=0.012)
    np.testing.assert_allclose(
        np.sqrt([sandwich_variance(found, design.T, INDEPENDENT, one) for one in np.eye(6)]),
        peer.bse,
        rtol=0.06,
    )


@pytest.mark.parametrize("n", [300, 600])
def test_a_small_table_sorted_by_its_driver_keeps_that_driver(n):
    X, rng = normal_table(n)
    X = X.sort_values("a")
    drivers = fit(X, np.exp(0.7 * X.a + 0.3 * X.b) * rng.normal(size=n)).drivers()
    assert drivers.importance[:2].to_dict() == pytest.approx({"a": 0.85, "b": 0.15}, abs=0.1)


def test_claims_are_led_by_their_size_and_not_by_their_zeros():
    X, rng = normal_table(20_000)
    y = rng.gamma(2 * rng.poisson(0.08 * np.exp(0.5 * X.a)), np.exp(0.4 * X.b))
    model, peer = fit(X, y), GammaRegressor(alpha=0).fit(X, (y - 0.16 * np.exp(0.5 * X.a + 0.4 * X.b)) ** 2)
    assert list(model.drivers().index[:2]) == ["b", "a"] and model.coef_table().se["a"] > 0.02
    np.testing.assert_allclose(
        model.variance_index_[:2, 0], peer.coef_[:2] / np.hypot(*peer.coef_[:2]), atol=0.03
    )


def test_the_summary_leads_with_a_u_shaped_combination_and_its_size():
    X, y, truth = simulated(20_000, 30, link="quadratic", sparsity=10)
    model = fit(X, y)
    story = re.search(
        r"made of (.+?)\. Along that it is U-shaped: ([\d.]+) times .+? range (\S+) to (\S+)\)", words(model)
    )
    low, high = 0.5 + stats.chi2.ppf([0.01, 0.99], 1)
    assert set(story[1].split(", ")) == {f"x{j}" for j in np.flatnonzero(truth.variance_index)}
    assert list(map(float, story.groups()[1:])) == pytest.approx([high / low] * 3, rel=0.1)
    assert story.start() < words(model).index("What drives it") and len(model.summary().splitlines()) < 36
    assert words(model).count("the direction depends on other columns") == 5
    u = np.random.default_rng(0).normal(scale=np.sqrt(0.9), size=100_000)
    steps = np.diff(
        [np.log(0.5 + (u + side * DECILE_GAP / 2 / np.sqrt(10)) ** 2) for side in (-1, 1)], axis=0
    )
    np.testing.assert_allclose(model.drivers().abs_ratio, np.exp(np.abs(steps).mean()), rtol=0.1)


@pytest.mark.parametrize(
    ("log_std", "course"),
    [
        (lambda a: a / 3, "rising"),
        (lambda a: -a / 3, "falling"),
        (lambda a: np.exp(-(a**2)), "hump-shaped"),
        (lambda a: a / 2 - np.tanh(2 * a), "wavy"),
    ],
)
def test_the_shape_along_a_column_is_named(log_std, course):
    X, rng = normal_table(6000)
    assert f"one column, a. Along that it is {course}" in words(
        fit(X, np.exp(log_std(X.a)) * rng.normal(size=6000))
    )


@pytest.mark.parametrize("labels", [[0, 1], ["east", "west"]])
@pytest.mark.parametrize("seed", [0, 1])
def test_an_effect_whose_sign_is_set_by_a_group_is_told_with_its_size(labels, seed):
    X, rng = normal_table(10_000, seed)
    side = rng.integers(0, 2, len(X))
    model = fit(X.assign(group=np.array(labels)[side]), np.exp((side - 0.5) * X.a) * rng.normal(size=len(X)))
    a = model.drivers().loc["a"]
    assert a.abs_ratio == pytest.approx(np.exp(DECILE_GAP / 2), rel=0.15) and abs(a.std_ratio - 1) < 0.2
    assert "the direction depends on group" in words(model)


def test_ranges_hold_the_true_ratio_on_correlated_columns_and_are_not_idle():
    held, widths = [], []
    for seed in range(25):
        X, rng = normal_table(800, seed)
        X["b"] = 0.8 * X.a + 0.6 * X.b
        drivers = (
            fit(X, X.c + np.exp(0.5 * X.a - 0.3 * X.b) * rng.standard_t(6, 800)).drivers().reindex(["a", "b"])
        )
        true = np.exp(np.array([0.5, -0.3]) * X[["a", "b"]].quantile([0.1, 0.9]).diff().iloc[1])
        held += list((drivers.lower < true) & (true < drivers.upper))
        widths += list(np.log(drivers.upper / drivers.lower).dropna())
    # Given the other column, each has a deviation of 0.6; a row of t(6) noise has the information 4 / 3.
    # The moves take rows off the link's range, where it is flat, and the ranges must cover that bias too.
    exact = 2 * stats.norm.ppf(0.95) * DECILE_GAP / (0.6 * np.sqrt(800 * 4 / 3))
    assert np.mean(held) >= 0.85 and exact < np.median(widths) < 2.5 * exact


def test_ranges_allow_for_groups():
    X, rng = normal_table(6000)
    groups = np.arange(6000) // 60
    X["a"] = rng.normal(size=100)[groups]
    y = np.exp(0.6 * X.a + 0.4 * rng.normal(size=100)[groups]) * rng.normal(size=6000)
    a = IndexVolatilityRegressor().fit(X, y, groups=groups).drivers().loc["a"]
    assert np.log(a.upper / a.lower) > 2 * stats.norm.ppf(0.95) * DECILE_GAP * 0.4 / np.sqrt(100)


def test_twins_form_disjoint_groups_whatever_their_scale():
    a, b, *noise = np.random.default_rng(0).normal(size=(5, 3000))
    z = np.column_stack([a, a + noise[0] / 4, a + noise[0] / 4 + noise[1] / 4, np.exp(b), -b, b + noise[2]])
    assert stats.spearmanr(z[:, 0], z[:, 2])[0] < 0.95
    assert twin_groups(z, np.corrcoef(z.T)).tolist() == [0, 0, 0, 1, 1, 2]


def test_twins_whose_difference_drives_the_spread_admit_the_doubt():
    X, rng = normal_table(6000)
    y = np.exp(0.4 * X.b) * rng.normal(size=6000)
    model = fit(X.assign(b=X.a + X.b / 5), y)
    twins = model.drivers().loc[["a", "b"]]
    assert (twins.lower < 1.25).all() and (twins.upper > 0.95).all() and twins.importance.sum() > 0.9
    assert "moved by their differences" in words(model)


def multiplied(relative, n=8000, power=1.0):
    X, rng = normal_table(n)
    X["shop"] = rng.choice(list("pqrs"), n)
    mean = np.exp(0.6 * X.a + 0.4 * X.b + 0.5 * (X.shop == "p"))
    shape = (0.25 * relative(X) * mean ** (power - 1)) ** -2
    return X, mean * rng.gamma(shape, 1 / shape)


@pytest.mark.parametrize(
    ("relative", "column", "log_ratio"),
    [
        (lambda X: np.exp(0.2 * X.c), "c", 0.2 * DECILE_GAP),
        (lambda X: np.exp(-0.2 * X.b), "b", -0.2 * DECILE_GAP),
        (lambda X: np.exp(0.4 * (X.shop == "r")), "shop", 0.4),
    ],
)
def test_what_sets_the_relative_size_of_the_noise_leads_beyond_the_mean(
    relative, column, log_ratio, tmp_path
):
    model = fit(*multiplied(relative))
    beyond = model.drivers(beyond_mean=True)
    assert model.drivers().index[0] == "a" and list(beyond.index) == [column]
    assert np.log(beyond.std_ratio[column]) == pytest.approx(log_ratio, abs=0.08)
    assert 1 < beyond.upper[column] / beyond.lower[column] < 1.3 and "in proportion to it" in words(model)
    model.save(tmp_path / "m.json")
    assert load(tmp_path / "m.json").drivers(beyond_mean=True).equals(beyond)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_loud_kind_of_row_does_not_distort_a_category_that_holds_it(seed):
    X, rng = normal_table(6000, seed, names="a")
    shop = rng.choice(5, 6000, p=[0.03, 0.25, 0.24, 0.24, 0.24])
    X["shop"], X["faulty"] = np.array(list("pqrst"))[shop], (shop == 0) & (rng.random(6000) < 0.95)
    relative = 0.1 * np.exp(1.5 * X.faulty + np.array([0, 0.15, -0.15, 0.15, -0.15])[shop])
    beyond = fit(X, np.exp(X.a) * (1 + relative * rng.normal(size=6000))).drivers(beyond_mean=True)
    assert set(beyond.index) == {"faulty", "shop"}
    assert np.log(beyond.std_ratio["shop"]) == pytest.approx(0.3, abs=0.1)


def test_a_number_that_goes_with_a_category_does_not_stand_in_for_it_beyond_the_mean():
    X, rng = normal_table(6000, names="ab")
    shop, effects = rng.integers(0, 5, 6000), np.array([-0.3, -0.15, 0, 0.1, 0.35])
    X["shop"], X["b"] = np.array(list("pqrst"))[shop], np.array([-1, -2, 1, 0, 2])[shop] + 0.6 * X.b
    y = np.exp(X.a) * (1 + 0.1 * np.exp(effects[shop]) * rng.normal(size=6000))
    beyond = fit(X, y).drivers(beyond_mean=True)
    assert list(beyond.index) == ["shop"]
    assert np.log(beyond.std_ratio["shop"]) == pytest.approx(np.ptp(effects), abs=0.08)


def test_shops_do_not_stand_in_for_their_region_beyond_the_mean():
    X, rng = normal_table(6000, names="a")
    shop = rng.integers(0, 40, 6000)
    X["shop"], X["region"] = [f"shop {k}" for k in shop], np.array(list("NESW"))[shop // 10]
    y = np.exp(X.a) * (1 + 0.1 * np.exp(0.2 * (shop // 10)) * rng.normal(size=6000))
    assert list(fit(X, y).drivers(beyond_mean=True).index) == ["region"]


def test_levels_that_set_the_mean_do_not_take_its_place():
    X, rng = normal_table(6000, names="a")
    shop = rng.integers(0, 30, 6000)
    X["shop"], mean = [f"shop {k}" for k in shop], np.exp(np.linspace(2, 7, 30)[shop] + 0.03 * X.a)
    model = fit(X, mean + np.sqrt(mean) * np.exp(0.3 * (shop % 3 == 0)) * rng.normal(size=6000))
    assert model.drivers(beyond_mean=True).std_ratio["shop"] < 2
    assert "about as its square root" in words(model)


def test_an_hour_is_told_by_the_clock_in_both_tables():
    X, rng = normal_table(6000, names="a")
    X["at"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 24 * 60, 6000), "h")
    relative = 0.1 * np.where(X["at"].dt.hour == 7, 3, 1)
    model = fit(X, np.exp(X.a / 2) * (1 + relative * rng.normal(size=6000)))
    assert words(model).count("where the hour is 07:00 as") == 2


def test_a_trend_beyond_the_mean_is_told_by_plain_dates():
    X, rng = normal_table(6000, names="a")
    days = rng.integers(0, 3000, 6000)
    X["day"] = pd.Timestamp("2010-01-01") + pd.to_timedelta(days, "D")
    model = fit(X, np.exp(X.a) * (1 + 0.1 * np.exp(days / 4000) * rng.normal(size=6000)))
    assert re.search(r"where day is 2017-\d\d-\d\d as where it is 2010-\d\d-\d\d ", words(model))


def test_a_spread_that_only_follows_the_mean_has_nothing_beyond_it():
    model = fit(*multiplied(lambda X: 1.0, power=0.5))
    assert model.drivers(beyond_mean=True).empty and "about as its square root" in words(model)


def test_a_spread_apart_from_the_mean_has_the_same_drivers_beyond_it():
    X, rng = normal_table(3000)
    model = fit(X, X.a + np.exp(X.b / 3) * rng.normal(size=3000))
    assert model.drivers(beyond_mean=True).equals(model.drivers()) and list(model.drivers().index) == ["b"]


def test_few_rows_get_the_power_of_breusch_and_pagan_at_no_more_than_the_level():
    from statsmodels.api import OLS, add_constant
    from statsmodels.stats.diagnostic import het_breuschpagan

    ours, theirs, false = 0, 0, 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X, noise = rng.lognormal(sigma=0.5, size=(50, 1)), rng.normal(size=50)
        y = X[:, 0] * (1 + noise / 6)
        ours += fit(X, y).verdict_ == "varies"
        theirs += het_breuschpagan(OLS(y, add_constant(X)).fit().resid, add_constant(X))[1] < 0.01
        false += fit(X, X[:, 0] + noise / 6).verdict_ == "varies"
    assert ours >= 0.85 * theirs > 20 and false <= 2


def test_an_effect_of_the_size_that_could_be_missed_is_found_four_times_in_five():
    X, rng = normal_table(1000)
    ratio = float(
        re.search(r"could have missed a spread up to (\S+) times", words(fit(X, rng.normal(size=1000))))[1]
    )
    std = ratio ** (X.a / DECILE_GAP)
    found = [fit(X, std * rng.normal(size=1000)).verdict_ == "varies" for _ in range(50)]
    assert 0.65 <= np.mean(found) <= 0.95


def test_an_exact_target_prints_no_likelihood(daskivm):
    X, _ = normal_table(500)
    X.assign(y=X.a + X.b).to_csv("t.csv", index=False)
    text = daskivm("fit", "t.csv", "--holdout", 0.2).out
    assert "no spread in y" in text and "likelihood" not in text and not re.search(r"\de[+-]\d", text)


def test_the_command_gives_terms_only_with_details_and_ranges_in_json(daskivm):
    X, y = multiplied(lambda X: np.exp(0.2 * X.c), n=3000)
    X.assign(y=y).to_csv("t.csv", index=False)
    assert "shop=" not in daskivm("fit", "t.csv").out and "shop=" in daskivm("fit", "t.csv", "--details").out
    facts = json.loads(daskivm("fit", "t.csv", "--json").out)
    assert all(one["lower"] < one["std_ratio"] < one["upper"] for one in facts["drivers"])
    assert facts["following"]["drivers"][0]["name"] == "c" and facts["following"]["power"] == pytest.approx(
        1, abs=0.15
    )


def test_two_indicators_alone_get_errors():
    """Their index takes three values, so a link that was made to bend would hide its direction."""
    rng = np.random.default_rng(0)
    level = rng.integers(0, 3, 3000)
    X = np.column_stack([level == 1, level == 2]).astype(float)
    index = fit(X, np.exp(0.6 * X[:, 0] - 0.4 * X[:, 1]) * rng.normal(size=3000)).coef_table()
    assert index.se.between(0.015, 0.1).all()


def test_a_boundless_range_is_told_in_words():
    X, rng = normal_table(2000)
    model = fit(X, np.exp(X.a / 2) * rng.normal(size=2000))
    facts = describe(model)
    facts["effects"][0] |= {"lower": 2e-59, "upper": 7e5}
    assert answer(facts)[1].grid.rows[0][2] == "changed by an amount that these rows cannot settle"
