import json
import subprocess
import sys
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from daskivm import load, report
from daskivm.metrics import cosine_distance
from daskivm.stages.adaptive.findings.mean_error import sampling_variance

from support import assert_same_fit, fit, simulated, write_group

MEANS = {
    "product": lambda x: x[0] + x[1] + x[2] * x[3],
    "three-way": lambda x: x[0] + x[1] * x[2] * x[3],
    "additive": lambda x: x[0] + abs(x[1]) + np.sin(2 * x[2]) + x[3] ** 2 / 2,
    "steps": lambda x: (x[0] > 0) * (1 + x[1]) + 2 * (x[2] > 0.5) + x[3],
    "two indices": lambda x: x.sum(axis=0) / 3 + abs(x[::2].sum(axis=0) - x[1::2].sum(axis=0)) / 2,
    "four-way": lambda x: x[0] + x[1:5].prod(axis=0),
    "round edge": lambda x: 4 * (x[0] ** 2 + x[1] ** 2 > 1.5) + x[2],
}


def noisy(name, log_std=lambda x: 0 * x[0], n=6000, d=8, seed=0):
    """X, y, and the true mean and deviation."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    mean, std = 1.5 * MEANS[name](X.T), np.exp(log_std(X.T))
    return X, mean + std * rng.normal(size=n), mean, std


def index(x):
    return (x[5] - x[6]) / 4


def shapes(x):
    return 0.3 * x[4] + 0.4 * abs(x[5]) + 0.3 * np.sin(2 * x[6]) + 0.5 * (x[7] > 0.5)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def corrected():
    """A fit with every layer."""
    X, y, *_ = noisy("steps", shapes, n=12_000, d=20)
    frame = pd.DataFrame(X).add_prefix("c")
    return SimpleNamespace(X=frame, y=y, model=fit(frame, y))


@pytest.mark.parametrize("name", MEANS)
def test_a_mean_that_is_not_one_index_does_not_pass_for_spread(name):
    model = fit(*noisy(name)[:2])
    assert model.verdict_ != "varies" and bool(model.cautions_) == (model.verdict_ == "unclear")
    X, _, mean, _ = noisy(name, seed=1)
    assert rms(model.predict(X) - mean) < {"steps": 0.35, "round edge": 0.9, "four-way": 1.6}.get(name, 0.15)


@pytest.mark.parametrize("name", ["product", "additive", "steps"])
def test_the_true_columns_are_named_behind_such_a_mean(name):
    model = fit(*noisy(name, index)[:2])
    assert model.verdict_ == "varies" and not model.cautions_
    assert cosine_distance(model.variance_index_, index(np.eye(8))) < 5e-3
    assert set(model.drivers().index[:2]) == {"x5", "x6"}


@pytest.mark.parametrize(
    "log_std",
    [lambda x: x[2] / 4, lambda x: x[5] / 15, lambda x: 1.0 * (x[5] > 2.1)],
    ids=["shared", "slight", "narrow"],
)
def test_a_real_effect_need_not_be_large_broad_or_apart_from_the_mean(log_std):
    assert fit(*noisy("product", log_std, n=20_000)[:2]).verdict_ == "varies"


def test_residuals_that_follow_the_errors_of_the_mean_are_unclear_and_say_so():
    X, y, mean, _ = noisy("round edge", n=10_000)
    model = fit(X, y + 2 * mean)
    assert model.verdict_ == "unclear" and set(model.drivers().index[:2]) == {"x0", "x1"}
    assert model.summary().startswith("Unclear") and "errors of the fitted mean" in model.cautions_[0]


@pytest.mark.parametrize("log_std", [lambda x: 0 * x[0], index], ids=["constant", "varying"])
@pytest.mark.parametrize("mean", ["index", LinearRegression()])
def test_a_chosen_mean_that_misses_gets_a_caution_and_no_firm_verdict(mean, log_std):
    model = fit(*noisy("product", log_std)[:2], mean=mean)
    assert model.verdict_ == "unclear" and 'mean="auto"' in model.cautions_[0]
    assert "Caution:" in model.summary()


@pytest.mark.parametrize("name", ["four-way", "two indices"])
def test_the_index_alone_gives_no_firm_verdict_on_means_that_terms_cannot_follow(name):
    assert fit(*noisy(name)[:2], mean="index").verdict_ == "unclear"


def test_a_mean_with_no_noise_is_followed_and_gives_no_finding():
    X, _, mean, _ = noisy("product", n=1000, d=4)
    model = fit(X, mean)
    assert model.verdict_ != "varies" and model.score(X, mean) > 0.9999


@pytest.mark.parametrize(
    ("link", "verdicts"), [("constant", {"constant", "unclear"}), ("exponential", {"varies"})]
)
def test_the_errors_of_a_users_trees_do_not_pass_for_spread(link, verdicts):
    X, y, _ = simulated(10_000, link=link, mean_link=lambda u: 3 * u)
    assert fit(X, y, mean=HistGradientBoostingRegressor()).verdict_ in verdicts


@pytest.mark.parametrize("parameters", [{}, {"refine": False}, {"n_indices": "auto"}])
@pytest.mark.parametrize("link", ["g1", "constant"])
def test_data_that_the_indices_fit_gets_their_answer(link, parameters):
    X, y, _ = simulated(5000, 20, link=link)
    auto, alone = fit(X, y, **parameters), fit(X, y, mean="index", spread="index", **parameters)
    assert np.array_equal(auto.predict_interval(X), alone.predict_interval(X))
    for model in (auto, alone):
        assert (model.verdict_, model.cautions_, model.index_share_) == (
            "varies" if link == "g1" else link,
            [],
            1,
        )
        assert model.drivers().empty == (link == "constant")


def test_a_spread_of_several_shapes_is_followed_and_its_columns_lead(corrected):
    X, _, _, std = noisy("steps", shapes, d=20, seed=1)
    model = corrected.model
    assert rms(np.log(model.predict_std(pd.DataFrame(X).add_prefix("c")) / std)) < 0.13
    assert set(model.drivers().index[:4]) == {"c4", "c5", "c6", "c7"} and 0.3 < model.index_share_ < 0.75
    assert model.drivers().importance.sum() == pytest.approx(1)


def test_a_link_of_many_cycles_is_found_though_no_moment_shows_it():
    X, y, _, std = noisy("product", lambda x: np.cos(12 * np.pi * ndtr(x[5])) / 2, n=10_000)
    model = fit(X, y)
    assert model.verdict_ == "varies" and list(model.drivers().index) == ["x5"]
    assert rms(np.log(model.predict_std(X) / std)) < 0.12


def test_the_leverage_of_a_few_far_rows_does_not_make_a_plain_spread_unclear(monkeypatch):
    X, y, *_ = noisy("product", lambda x: x[4] / 2)
    far = 1e4 * (np.arange(len(y)) == X[:, 4].argmax())
    monkeypatch.setattr(
        "daskivm.stages.adaptive.findings.verdict.sampling_variance",
        lambda state, rows: sampling_variance(state, rows) + far[rows],
    )
    assert fit(X, y).verdict_ == "varies"


def test_drivers_match_the_formulas_for_a_log_linear_spread():
    slopes = np.array([0, 0, 0, 0, 0.4, -0.2, 0, 0])
    drivers = fit(*noisy("product", slopes.dot, n=20_000)[:2]).drivers()
    assert list(drivers.index) == ["x4", "x5"]
    np.testing.assert_allclose(drivers.importance, [0.8, 0.2], atol=0.04)
    np.testing.assert_allclose(drivers.std_ratio, np.exp(2 * ndtri(0.9) * slopes[4:6]), rtol=0.05)


def test_the_summary_says_when_the_spread_follows_the_level():
    X, _, mean, _ = noisy("additive")
    model = fit(X, mean + np.exp(mean / 6) * np.random.default_rng(1).normal(size=len(mean)))
    assert "follows the level" in model.summary() and model.verdict_ == "varies"
    assert "follows the level" not in fit(*noisy("additive", index)[:2]).summary()


def test_smooth_terms_are_finished_on_all_rows(small_sample):
    X, y, mean, _ = noisy("product", n=150_000)
    model = fit(X, y)
    # Even the four true coefficients would leave a median error of about 0.02 from the sample alone.
    assert np.median(np.abs(model.predict(X) - mean)) < 0.008 and model.verdict_ == "constant"


def test_every_layer_is_the_same_in_any_chunking_and_on_a_cluster(
    small_sample, small_tasks, tmp_path, request
):
    X, y, *_ = noisy("round edge", shapes, n=30_000)
    expected, group = fit(X, y), write_group(tmp_path / "s", X, y, chunks=(4100, 3))
    assert "smooth terms and trees" in expected.summary() and expected.index_share_ < 1
    request.getfixturevalue("client")
    for data in ((da.from_array(X, (1700, 8)), da.from_array(y, 900)), (group["X"], group["y"])):
        model = fit(*data)
        assert_same_fit(model, expected)
        np.testing.assert_allclose(model.predict_interval(data[0]), expected.predict_interval(X), atol=1e-6)


@pytest.mark.parametrize(("log_std", "drivers"), [(index, {"x5", "x6"}), (lambda x: 0 * x[0], set())])
def test_wide_data_is_corrected_too(small_tasks, log_std, drivers):
    X, y, *_ = noisy("product", log_std, n=4000, d=1500)
    model = fit(da.from_array(X, (1000, 250)), y)
    assert set(model.drivers().query("importance > 0.1").index) == drivers and model.verdict_ == (
        "varies" if drivers else "constant"
    )
    assert_same_fit(model, fit(X, y))


def test_units_and_a_few_absurd_values_do_not_move_a_corrected_fit():
    X, y, mean, std = noisy("product", index)
    X, y = X * 10.0 ** np.arange(-4, 4) + 7, 1e5 * y
    spoilt_X, spoilt_y = X.copy(), y.copy()
    spoilt_X[3], spoilt_y[8] = 1e12, -1e18
    found_mean, found_std = fit(spoilt_X, spoilt_y).predict(X, return_std=True)
    assert rms(found_mean / 1e5 - mean) < 0.1 and rms(np.log(found_std / 1e5 / std)) < 0.08


def test_a_corrected_model_stays_sensible_far_outside_the_data(corrected):
    mean, std = corrected.model.predict(corrected.X[:200] * 1e200, return_std=True)
    seen = corrected.model.predict_std(corrected.X)
    assert np.abs(mean).max() < 2 * np.abs(corrected.y).max()
    assert std.min() > 0.8 * seen.min() and std.max() < 1.5 * seen.max()


def test_a_corrected_model_saves_reports_and_predicts_from_the_command(corrected, daskivm):
    model, X = corrected.model, corrected.X[:500]
    model.save("m.json")
    copy = load("m.json")
    assert copy.summary() == model.summary() and copy.drivers().equals(model.drivers())
    assert np.array_equal(copy.predict_interval(X), model.predict_interval(X))
    X.to_parquet("new.parquet")
    assert daskivm("predict", "m.json", "new.parquet", "--out", "p.parquet").status == 0
    np.testing.assert_allclose(pd.read_parquet("p.parquet")["std"], model.predict_std(X))
    report.write_report(model, X, corrected.y[:500], "r.html")
    with open("r.html", encoding="utf-8") as page:
        assert "What drives it" in page.read()


def test_the_command_takes_both_choices_and_prints_the_verdict(daskivm):
    X, y, *_ = noisy("product")
    pd.DataFrame(X).add_prefix("c").assign(price=y).to_csv("t.csv", index=False)
    auto, alone = (
        json.loads(daskivm("fit", "t.csv", "--target", "price", "--json", *options).out)
        for options in ([], ["--mean", "index", "--spread", "index"])
    )
    assert (auto["target"], auto["verdict"], auto["cautions"], auto["drivers"]) == (
        "price",
        "constant",
        [],
        [],
    )
    assert alone["heteroscedasticity_pvalue"] < 1e-10 and not alone["heteroscedastic"]
    assert (alone["verdict"], alone["index_share"], len(alone["cautions"])) == ("unclear", 1, 1)


def test_without_openmp_the_fit_goes_on_and_saved_trees_still_predict(corrected, tmp_path):
    (tmp_path / "lightgbm.py").write_text("raise OSError('libgomp.so.1: cannot open shared object file')")
    corrected.model.save(tmp_path / "m.json")
    corrected.X.assign(y=corrected.y).to_parquet(tmp_path / "t.parquet")

    def run(*arguments):  # `python -m` puts its folder first on the path
        command = [sys.executable, "-m", "daskivm", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, timeout=120).stdout

    facts = json.loads(run("fit", "t.parquet", "--json"))
    assert facts["corrections"] == {"mean": ["smooth terms"], "spread": ["smooth terms"]}
    assert "apt-get install libgomp1" in facts["cautions"][-1]
    run("predict", "m.json", "t.parquet", "--out", "p.parquet")
    np.testing.assert_allclose(
        pd.read_parquet(tmp_path / "p.parquet")["mean"], corrected.model.predict(corrected.X)
    )


@pytest.mark.parametrize(
    ("mean", "n", "most_error"),
    [
        (lambda x: 4 * np.sin(10 * x[0]) + x[1] ** 2, 1500, 0.3),
        (lambda x: 30 * np.exp(-2 * x[:4].sum(axis=0) ** 2), 600, 0.35),
        (lambda x: 10 * x[0] * np.exp(-8 * x[1] ** 2) + 3 * x[2], 1500, 0.3),
        (lambda x: 3 * x[0] * np.tanh(2 * x[1] - 2 * x[2]) + 3 * x[3], 1500, 0.4),
    ],
    ids=["a wavy term", "a sharp link", "a product in a column's middle", "a third column"],
)
def test_a_mean_with_fine_detail_is_learnt_and_makes_no_spread(mean, n, most_error):
    rng = np.random.default_rng(0)
    X, new = rng.uniform(-1.8, 1.8, (2, n, 30))
    model = fit(X, mean(X.T) + rng.normal(size=n), spread="index")
    assert rms(model.predict(new) - mean(new.T)) < most_error and model.verdict_ == "constant"


def test_the_errors_at_a_step_in_the_mean_link_do_not_pass_for_spread():
    verdicts = []
    for rng in map(np.random.default_rng, range(6)):
        X = rng.normal(size=(2500, 4))
        verdicts.append(fit(X, 10 * (X[:, 0] > 0.4) + rng.normal(size=2500), spread="index").verdict_)
    assert "varies" not in verdicts and "unclear" in verdicts


def test_a_nearly_exact_link_does_not_swing_between_its_few_far_rows():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=1500), -8, -6.5, -5][:, None]
    model = fit(x, np.exp(x[:, 0]) + 1e-6 * rng.normal(size=len(x)), mean="index", spread="index")
    gaps = np.linspace(-8, -3, 100)
    assert model.predict(gaps[:, None]) == pytest.approx(np.exp(gaps), abs=0.1)


def test_faint_products_of_columns_outside_the_index_enter_the_mean():
    errors = []
    for rng in map(np.random.default_rng, range(3)):
        X = rng.normal(size=(2000, 40))
        mean = X[:, :6].sum(axis=1) + 0.3 * X[:, 10] * X[:, 20] + 0.3 * X[:, 30] * X[:, 35]
        errors.append(np.std(fit(X, mean + rng.normal(size=2000), spread="index").predict(X) - mean))
    assert max(errors) < 0.2  # a product that is missed leaves 0.3


@pytest.mark.parametrize("seed", range(2))
def test_the_stack_mends_the_rows_that_the_index_took_for_loud(seed):
    """Its errors there dwarf the noise, so weights by the variance would all but drop them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(5, 3000)).T
    mean = X[:, 0] + 3 * np.maximum(X[:, 1] - 0.5, 0) ** 2 * np.sin(3 * X[:, 2])
    model = fit(X[:1500], (mean + rng.normal(size=3000) / 10)[:1500])
    assert np.abs(model.predict(X) - mean)[1500:].mean() < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_additive_mean_is_fitted_as_such_though_two_indices_can_mimic_it(seed):
    rng = np.random.default_rng(seed)
    X, shop = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc")), rng.integers(5, size=3000)
    X["shop"], mean = shop.astype(str), 30 * np.sin(X.a) + 5 * shop + X.b
    model = fit(X, mean + rng.normal(size=3000))
    assert rms(model.predict(X) - mean) < 0.25  # the mimicry errs by 0.4 or more


def test_of_many_idle_columns_a_corrected_spread_seldom_names_one():
    named = 0
    for seed in range(6):
        X, y, _, _ = noisy("product", lambda x: 0.5 * abs(x[4]) + 0.4 * np.sin(2 * x[5]), 1000, 40, seed)
        drivers = set(fit(X, y).drivers().index)
        assert "x4" in drivers
        named += len(drivers - {"x0", "x1", "x2", "x3", "x4", "x5"})
    assert named <= 1


def test_a_date_keeps_its_curve_among_dependent_rows_that_are_screened():
    rng, day = np.random.default_rng(0), np.tile(np.arange(300), 3)
    X = pd.DataFrame(rng.normal(size=(900, 520))).add_prefix("c")
    X["day"] = pd.Timestamp("2020") + pd.to_timedelta(day, "D")
    mean = 6 * np.tanh(X.c0) + 30 * (day / 299 - 0.5) ** 2
    model = fit(X, mean + rng.normal(size=900), serial=True)
    assert rms(model.predict(X) - mean) < 0.3
