"""A category is as reliable as a number: its factors, their ranges, its interactions and the test's power."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from daskivm import load

import bench_categories
from support import fit


def over_runs(case, runs, **arguments):
    found = [case(np.random.default_rng(seed), **arguments) for seed in range(runs)]
    return {key: np.mean([run[key] for run in found]) for key in found[0]}


def ranks(rng):
    """The rank goes with the years, and alone sets the mean and the spread."""
    years = rng.uniform(0, 40, 400)
    rank = np.digitize(years + rng.normal(0, 5, 400), [8, 16])
    X = pd.DataFrame({"years": years, "served": years * rng.uniform(0.6, 1, 400), "rank": rank})
    y = np.array([80, 94, 127])[rank] + np.array([8, 14, 28])[rank] * rng.normal(size=400)
    model = fit(X, y, categorical=["rank"])
    gap = np.ptp(model.level_table("rank").mean_effect)
    return bench_categories.factor_of(model, "rank", {"0": 8, "1": 14, "2": 28}) | {"gap": gap}


@pytest.mark.parametrize(("case", "factor"), [(ranks, 3.5), (bench_categories.quiet_machine, 10)])
def test_both_tables_give_the_true_factor_within_their_ranges(case, factor):
    found = over_runs(case, 10)
    assert (
        found["level_table's factor"] == pytest.approx(factor, rel=0.12) and found["its ranges hold"] >= 0.8
    )
    assert found["drivers' factor"] == pytest.approx(factor, rel=0.12)
    assert found["its range holds"] >= 0.8 and found.get("gap", 47) == pytest.approx(47, abs=3)


def test_the_ranges_of_levels_allow_for_a_number_that_goes_with_them():
    rng = np.random.default_rng(0)
    shop, noise = rng.integers(0, 3, 4000), rng.normal(size=(2, 4000))
    widths = []
    for overlap in (0, 4):
        X = pd.DataFrame({"shop": shop, "size": overlap * (shop - 1) + noise[0]})
        y = np.exp(0.15 * X["size"] + 0.8 * (shop == 2)) * noise[1]
        table = fit(X, y, categorical=["shop"]).level_table("shop")
        widths.append(np.log(table.upper / table.lower)["2"])
    assert widths[1] > 2.5 * widths[0]  # the variance inflation factor of that contrast is 11.7


def test_one_loud_level_among_many_alike_keeps_its_size():
    rng = np.random.default_rng(0)
    shop = np.arange(12_000) % 300
    table = fit(
        shop[:, None], np.where(shop == 7, 6, 1) * rng.normal(size=12_000), categorical=[0]
    ).level_table(0)
    assert table.std_ratio["7"] == pytest.approx(6, rel=0.25) and table.std_ratio.drop("7").max() < 1.3


def test_slopes_that_differ_by_store_do_not_pass_for_spread():
    found = over_runs(bench_categories.store_slopes, 3)
    assert found['false "varies"'] == 0 and found["the mean's error"] < 0.25


def test_a_product_of_two_categories_is_part_of_the_mean_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    (soil, crop), cells = rng.integers(0, 12, (2, 4000)), rng.normal(0, 2, (12, 12))
    X = pd.DataFrame({"soil": soil, "crop": crop, "rain": rng.normal(size=4000)})
    mean = cells[soil, crop] + X.rain
    model = fit(X, mean + rng.normal(size=4000), categorical=["soil", "crop"])
    assert model.verdict_ == "constant" and np.std(model.predict(X) - mean) < 0.23  # 144 cells leave 0.19
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(load(tmp_path / "model.json").predict(X), model.predict(X))
    with pytest.warns(UserWarning, match="unseen level"):
        assert model.predict_std(X.assign(crop=99)).min() > 1.2


def test_an_experiment_in_words_finds_its_loud_factor():
    found = over_runs(bench_categories.factorial, 5, factor=3)
    assert found["D leads"] >= 0.8 and found["level_table's factor"] == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize(("deviations", "rows"), [((1, 10), 15), ((1, 1, 1, 2, 3, 4), 12), ((1, 1, 1), 12)])
def test_few_rows_a_level_get_the_power_of_brown_and_forsythe(deviations, rows):
    ours, theirs = over_runs(bench_categories.machines, 20, deviations=deviations, rows=rows).values()
    assert ours == pytest.approx(theirs, abs=0.1 + 1e-9)


@pytest.mark.parametrize(("n", "factor"), list(product([40, 300, 3000], [1, 1.3, 3])))
def test_two_values_give_the_same_answer_as_words_and_as_numbers(n, factor):
    rng = np.random.default_rng([n, round(10 * factor)])
    X = pd.DataFrame({"a": rng.normal(size=n), "side": 1 * (rng.random(n) < rng.uniform(0.3, 0.7))})
    y = X.a + rng.normal() * X.side + factor**X.side * rng.normal(size=n)
    numbers, words = fit(X, y), fit(X.assign(side=X.side.map({0: "west", 1: "east"})), y)
    assert words.verdict_ == numbers.verdict_
    assert words.drivers().abs_ratio.to_dict() == pytest.approx(
        numbers.drivers().abs_ratio.to_dict(), rel=0.02
    )


def test_a_category_that_another_repeats_keeps_the_verdict_and_admits_the_doubt():
    rng = np.random.default_rng(0)
    side, a = rng.integers(0, 2, 2000), rng.normal(size=2000)
    X = pd.DataFrame({"side": np.where(side, "east", "west"), "copy": np.where(side, "x", "y"), "a": a})
    model = fit(X, a + 3 * side + 2**side * rng.normal(size=2000))
    assert model.verdict_ == "varies" and model.predict_std(X) == pytest.approx(2**side, rel=0.1)
    table = model.level_table("side")
    assert np.isfinite(table).all(axis=None) and (table.upper / table.lower).min() > 1.3


def test_a_category_with_one_level_in_the_sample_is_fitted_and_saved(small_sample, tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=40_000), "kind": ["odd"] + ["usual"] * 39_999})
    fit(X, X.a + np.exp(X.a / 4) * rng.normal(size=40_000)).save(tmp_path / "model.json")
    table = load(tmp_path / "model.json").level_table("kind")
    assert len(table) == 2 and (table.lower <= 1).all() and (table.upper >= 1).all()


def test_intervals_pay_for_the_levels_of_small_categories():
    def covered(rng):
        X = pd.DataFrame(rng.choice(list("abcdefg"), (2200, 4)), columns=list("pqrs"))
        y = sum(X[name].map(dict(zip("abcdefg", rng.normal(size=7), strict=True))) for name in X)
        y += rng.normal(size=len(X))
        return {"share": y[200:].between(*fit(X[:200], y[:200]).predict_interval(X[200:]).T).mean()}

    assert over_runs(covered, 12)["share"] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_held_out_effects_agree_with_those_for_new_rows_where_columns_overlap(seed):
    """The batch sets y. It also fixes the line and the dose, so a fit may share its effect with them."""
    rng = np.random.default_rng(seed)
    batch, effects, doses = rng.integers(12, size=500), *rng.normal(size=(2, 12))
    X = pd.DataFrame({"batch": batch, "line": batch % 3, "dose": doses[batch]})
    y = effects[batch] + batch % 3
    model = fit(X[:250], y[:250] + 1e-6 * rng.normal(size=250), categorical=["batch", "line"])
    mean, std = model.predict(X[250:], return_std=True)
    assert np.mean(np.abs(y[250:] - mean) < 2 * std) > 0.9


def uneven_levels(rng, count, rows):
    """Levels of very different sizes, some of which have only a row or two."""
    return rng.choice(count, rows, p=rng.dirichlet(np.full(count, 0.7)))


@pytest.mark.parametrize("seed", [2, 3])
def test_new_rows_get_slopes_by_level_from_the_same_fit_as_the_levels_own_effects(seed):
    rng = np.random.default_rng(seed)
    site, x = uneven_levels(rng, 150, 3000), rng.normal(size=3000)
    effects, slopes = rng.normal(size=(2, 150))
    X = pd.DataFrame({"site": site, "region": site % 3, "code": site, "town": site // 2, "x": x})
    y = effects[site] + site % 3 + (1 + slopes[site] / 2) * x + 1e-5 * rng.normal(size=3000)
    model = fit(X[:1500], y[:1500], categorical=["site", "region", "code", "town"])
    lower, upper = model.predict_quantiles(X[1500:], [0.05, 0.95]).T
    assert np.mean((lower <= y[1500:]) & (y[1500:] <= upper)) > 0.85


def test_the_errors_of_rare_levels_seldom_pass_for_spread():
    verdicts = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        site = uneven_levels(rng, 150, 400)
        X = pd.DataFrame({"site": site, "x": rng.normal(size=400)})
        y = rng.normal(size=150)[site] + 0.1 * rng.normal(size=400)
        verdicts.append(fit(X, y, categorical=["site"]).verdict_)
    assert verdicts.count("varies") <= 1


def test_a_nearly_exact_mean_keeps_its_levels_when_it_is_weighted_by_the_spread():
    """The day of the month is the day of the year less the month's effect. Neither tells it alone."""
    rng = np.random.default_rng(0)
    day, x = rng.integers(360, size=1200), rng.normal(size=1200)
    X = pd.DataFrame({"month": day // 30, "day": day, "x": x})
    y = day % 30 + 1e-4 * np.exp(x / 2) * rng.normal(size=1200)
    model = fit(X[:600], y[:600], categorical=["month"])
    assert np.median(np.abs(model.predict(X[600:]) - y[600:])) < 0.01


def test_a_levels_mean_effect_is_at_the_typical_row_even_where_its_slope_and_its_rows_differ():
    rng = np.random.default_rng(0)
    grade, shop = rng.integers(4, size=(2, 3000))
    size = rng.normal(size=3000) + 1.5 - grade  # the best grades are the smallest, and gain most by size
    y = (1 + grade) * (size + 3) + 2 * ((grade == 0) & (shop == 0)) + rng.normal(size=3000)
    model = fit(pd.DataFrame({"grade": grade, "shop": shop, "size": size}), y, categorical=["grade", "shop"])
    truth = np.arange(4) * (size.mean() + 3) + [0.5, 0, 0, 0]
    found = model.level_table("grade").mean_effect.sort_index()
    assert found.to_numpy() == pytest.approx(truth - truth.mean(), abs=0.3)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_dense_mean_may_hold_a_category_that_the_weighted_test_then_bars(seed):
    """The sites differ only among loud rows."""
    rng, n = np.random.default_rng(seed), 2000
    X = pd.DataFrame(rng.normal(size=(n, 40))).add_prefix("x").iloc[:, [*range(2, 40), 0, 1]]
    X = X.assign(site=rng.integers(0, 6, n))
    mean = X.x0 + 0.06 * X.iloc[:, :38].sum(axis=1) + (X.site % 2) * np.maximum(X.x1, 0) ** 2 / 2
    model = fit(X, mean + np.exp(0.6 * X.x1) * rng.normal(size=n), categorical=["site"])
    assert np.std(model.predict(X) - mean) < 0.5 and model.drivers().index[0] == "x1"
