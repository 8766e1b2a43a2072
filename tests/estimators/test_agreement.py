"""One model's outputs against each other, and against the truth where the noise changes its shape."""

import json
from pathlib import Path

import agreements
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from daskivm import IndexVolatilityRegressor, load, report
from daskivm.errors import InputError
from daskivm.report.plots import points_of

from support import fit


def table(seed, n=3000):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    return X.assign(grade=rng.choice(list("vwxyz"), n)), rng


def random_target(kind, X, rng):
    level = X.grade.map(dict(zip("vwxyz", rng.normal(0, 0.4, 5), strict=True))).to_numpy(float)
    signal, n = (rng.uniform(0.3, 0.6) * X.a + level).to_numpy(), len(X)
    return {
        "normal": X.b.to_numpy() + np.exp(signal) * rng.normal(size=n),
        "lognormal": np.exp(signal + 0.8 * rng.normal(size=n)),
        "mostly zero": (rng.random(n) < expit(signal - 1)) * rng.lognormal(0.3 * X.b, 1),
        "count": rng.poisson(np.exp(signal)).astype(float),
        "censored": np.maximum(signal + np.exp(0.3 * X.b.to_numpy()) * rng.normal(size=n), 0),
    }[kind]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", ["normal", "lognormal", "mostly zero", "count", "censored"])
def test_every_output_agrees_with_the_others(kind, seed):
    X, rng = table(seed)
    y, is_new = random_target(kind, X, rng), np.arange(len(X)) >= 2000
    model, reseeded = (fit(X[~is_new], y[~is_new], random_state=state) for state in (0, 1))
    checks = agreements.within_one_model(model, X, y, is_new)
    checks |= agreements.between_fits(model, reseeded, model, fit(X[is_new], y[is_new]))
    del checks["the calibration check, on fitted rows and new ones"]  # it has a level, and a test of its own
    assert [name for name, agrees in checks.items() if agrees is not None and not agrees] == []
    assert sum(agrees is None for agrees in checks.values()) <= 1


def test_the_checks_fail_a_model_of_another_target():
    X, rng = table(0)
    y = random_target("lognormal", X, rng)
    model, other = fit(X, y), fit(X, np.exp(-0.5 * X.a) * rng.normal(size=len(X)))
    assert not agreements.mean_of_y(model, X, 1.3 * y) and not agreements.ranges_meet(other, model)
    model._findings = other._findings
    assert not agreements.number_drivers(model, X)


def test_predictions_total_the_truth_for_rare_skewed_claims():
    totals = []
    for seed in range(8):
        X, rng = table(seed, 5000)
        y = (rng.random(len(X)) < expit(-2 + 0.7 * X.a)) * rng.lognormal(0, 1.5, len(X))
        totals.append(fit(X, y).predict(X).sum() / y.sum())
    assert np.mean(totals) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("kind", ["lognormal", "mostly zero"])
def test_a_stray_value_moves_neither_the_mean_nor_the_deviation(kind):
    X, rng = table(0)
    y = random_target(kind, X, rng)
    clean, spoilt = (fit(X, one).predict(X, return_std=True) for one in (y, np.r_[1e7, y[1:]]))
    np.testing.assert_allclose(np.mean(spoilt, axis=1), np.mean(clean, axis=1), rtol=0.1)


def test_a_categorys_table_and_its_driver_give_one_factor_when_it_works_through_the_mean(tmp_path):
    X, rng = table(0, 6000)
    mean = np.exp(0.5 * X.a + X.grade.map(dict(zip("vwxyz", np.linspace(0, 1, 5), strict=True))))
    fit(X, mean * rng.gamma(25, 1 / 25, len(X))).save(tmp_path / "m.json")
    model = load(tmp_path / "m.json")
    ratios = model.level_table("grade").std_ratio
    assert ratios["z"] / ratios["v"] == pytest.approx(model.drivers().std_ratio["grade"])
    predicted = np.exp(agreements.log_ratio(model, X, "grade", "v", "z"))
    assert ratios["z"] / ratios["v"] == pytest.approx(predicted, rel=0.02) == pytest.approx(np.e, rel=0.1)


def two_laws(first, second, seed):
    X, rng = table(seed, 4000)
    X["a"] = rng.integers(0, 2, len(X))
    noise = [law.rvs(len(X), random_state=rng) - law.mean() for law in (first, second)]
    return fit(X, X.b.to_numpy() + np.where(X.a, noise[1], noise[0]))


@pytest.mark.parametrize("laws", [(stats.gamma(4), stats.gamma(0.5)), (stats.lognorm(0.5), stats.lognorm(1))])
def test_a_range_is_for_the_ratio_of_deviations_when_the_shape_changes_too(laws):
    found, true = (
        [two_laws(*laws, seed).drivers().loc["a"] for seed in range(6)],
        laws[1].std() / laws[0].std(),
    )
    assert sum(one.lower <= true <= one.upper for one in found) >= 4


def test_a_change_of_shape_alone_is_called_that():
    model = two_laws(stats.uniform(0, 12**0.5), stats.norm(), 0)
    assert model.verdict_ == "unclear" and model.summary().startswith(
        "The shape of the noise in y changes with a"
    )


def test_a_spread_that_is_called_constant_is_predicted_so_though_the_shape_changes():
    X, rng = table(0, 400)
    X = X.drop(columns="grade")
    models = [fit(X, np.maximum(X.a + rng.normal(size=len(X)), -2)) for _ in range(4)]
    constant = [model for model in models if model.verdict_ == "constant"]
    assert constant and all(np.ptp(model.predict_std(X[X.a.abs() < 2])) < 1e-9 for model in constant)


def test_a_point_mass_is_found_in_either_precision():
    X, rng = table(0)
    y = np.maximum(X.a + rng.normal(size=len(X)), 0.1)
    for fitted, asked in ((y.astype(np.float32), 0.1), (y, np.full(len(y), 0.1, np.float32))):
        assert fit(X, fitted).predict_cdf(X, asked).mean() == pytest.approx(np.mean(y == 0.1), abs=0.02)


def test_the_largest_count_seen_is_no_bound():
    for seed in range(10):
        X, rng = table(seed, 300)
        y = rng.poisson(1.5, len(X))
        assert fit(X, y).predict_cdf(X, y.max()).mean() < 1


def test_a_rounded_target_keeps_its_point_mass_between_the_ends():
    X, rng = table(0)
    y = np.round(3 * rng.normal(size=len(X))) * (rng.random(len(X)) > expit(X.a))
    model = fit(X, y)
    mass, true = model.predict_cdf(X, 0) - model.predict_cdf(X, -0.5), expit(X.a) + 0.13 * expit(-X.a)
    assert np.abs(mass - true).mean() < 0.03


def rough_mean(seed=0):
    """Trees fit their own rows far too well."""
    X, rng = table(seed, 1200)
    return X, 4 * np.sign(X.a * X.b) + 3 * np.sin(4 * X.c * X.a) + np.exp(0.3 * X.c) * rng.normal(size=len(X))


def test_the_report_judges_fitted_rows_by_held_out_values_or_not_at_all(tmp_path):
    def page(X, y):
        report.write_report(model, X, y, tmp_path / "r.html")
        return (tmp_path / "r.html").read_text(encoding="utf-8")

    (X, y), (new_X, new_y) = rough_mean(), rough_mean(1)
    model = fit(X, y)
    [explained] = (line.strip() for line in model.summary().splitlines() if "mean explains" in line)
    for text in (page(X, y), page(X[::-3], y[::-3])):
        assert "held-out values, the calibration check passes" in text and explained in text
    assert "sampled rows, the calibration check fails" in page(new_X, new_y + 5 * np.sign(new_X.c))
    model.partial_fit(new_X, new_y)
    assert "The calibration check needs new rows" in page(new_X, new_y)


def test_fitted_rows_are_known_though_nearly_all_of_them_repeat():
    X, rng = table(0)
    X, y = X[["grade"]], rng.poisson(3, len(X))
    model = fit(X[:1500], y[:1500])
    assert not points_of(model, X[:1500], y[:1500]).are_new and points_of(model, X[1500:], y[1500:]).are_new


def test_the_report_fails_a_wrong_spread_on_the_fitted_rows(tmp_path):
    X, y = rough_mean()
    model = fit(X, y)
    [wide, _] = model._findings.coverages
    wide.shares[-1] = 0.6
    report.write_report(model, X, y, tmp_path / "r.html")
    assert "The calibration check fails. On the fit" in (tmp_path / "r.html").read_text(encoding="utf-8")


def panel(seed, slope=0.0):
    """Each stock and each day has a scale of its own, and two idle columns."""
    rng = np.random.default_rng(seed)
    labels = pd.DataFrame({"stock": np.tile(np.arange(40), 120), "day": np.repeat(np.arange(120), 40)})
    of_stock, of_day = rng.normal(size=(40, 3))[labels.stock], rng.normal(size=(120, 3))[labels.day]
    X = np.column_stack([rng.normal(size=len(labels)), of_stock[:, 1:], of_day[:, 1:]])
    y = np.exp(0.4 * (of_stock[:, 0] + of_day[:, 0]) + slope * X[:, 0]) * rng.normal(size=len(X))
    return X, y, labels.assign(stock="s" + labels.stock.astype(str))


def fit_by(X, y, groups):
    return IndexVolatilityRegressor().fit(X, y, groups=groups)


def test_two_ways_of_grouping_end_the_false_findings_of_a_panel():
    tables = list(map(panel, range(8)))
    assert sum(fit_by(X, y, labels.day).verdict_ == "varies" for X, y, labels in tables) >= 5
    assert sum(fit_by(*one).verdict_ == "varies" for one in tables) <= 1


def test_two_columns_of_groups_come_in_any_container():
    X, y, labels = panel(0, slope=0.3)
    expected = fit_by(X, y, labels)
    assert list(expected.drivers().query("lower > 1 or upper < 1").index) == ["x0"]
    assert expected.scan(X, y, labels).qvalue.lt(0.05).tolist() == [True] + 4 * [False]
    for groups in (
        labels.to_numpy(),
        labels.to_numpy().tolist(),
        dict(labels),
        dd.from_pandas(labels, npartitions=3),
        da.from_array(labels.to_numpy(), chunks=(1000, 2)),
    ):
        np.testing.assert_allclose(fit_by(X, y, groups).variance_index_se_, expected.variance_index_se_)


def test_an_update_needs_both_ways_of_grouping():
    X, y, labels = panel(0, slope=0.3)
    model = fit_by(X[:2400], y[:2400], labels[:2400])
    with pytest.raises(InputError, match="two columns of groups"):
        model.partial_fit(X[2400:], y[2400:], groups=labels.day[2400:])
    assert model.partial_fit(X[2400:], y[2400:], groups=labels[2400:]).drivers().index[0] == "x0"


def test_the_command_takes_the_group_twice(daskivm):
    X, y, labels = panel(0, slope=0.3)
    pd.DataFrame(X).add_prefix("x").join(labels).assign(y=y).to_csv("t.csv", index=False)
    Path("c.toml").write_text('group = ["stock", "day"]')
    for flags in (["--group", "stock", "--group", "day"], ["--config", "c.toml"]):
        found = json.loads(daskivm("fit", "t.csv", "--json", *flags).out)
        assert found["n_features"] == 5
        assert found["drivers"][0]["lower"] == pytest.approx(fit_by(X, y, labels).drivers().lower.iloc[0])
    assert (
        "one or two columns"
        in daskivm("fit", "t.csv", *["--group", "x1", "--group", "stock", "--group", "day"]).err
    )
