import pickle
import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import daskivm
from daskivm.errors import DataWarning
from daskivm.kernels.codes import find_codes
from daskivm.metrics import cosine_distance

import bench_uncertainty
from support import assert_same_fit, fit

MEAN, SPREAD = np.array([1, 0.5, -0.5, 0, 0, 0]), np.array([0, 0, 0, 0.3, 0.2, 0])


def plain(seed=0, n=5000, spread=SPREAD):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    return X, X @ MEAN + np.exp(X @ spread) * rng.normal(size=n), rng


@pytest.mark.parametrize("route", ["memory", "tall"])
@pytest.mark.parametrize(("share", "factor"), [(0.01, 3), (0.1, 3), (0.5, 10), (0.05, 0.2)])
def test_an_indicator_gets_its_own_coefficient(share, factor, route, request):
    if route == "tall":
        request.getfixturevalue("small_sample")
    X, _, rng = plain(n=20_000)
    X[:, 5] = rng.random(len(X)) < share
    mean, spread = np.r_[MEAN[:5], factor], np.r_[SPREAD[:5], np.log(factor)]
    model = fit(X, X @ mean + np.exp(X @ spread) * rng.normal(size=len(X)))
    for found, errors, true in (
        (model.mean_index_, model.mean_index_se_, mean),
        (model.variance_index_[:, 0], model.variance_index_se_[:, 0], spread),
    ):
        assert np.all(np.abs(found - true / np.linalg.norm(true)) <= 3.5 * errors) and errors.max() < 0.1
    assert not model.cautions_


@pytest.mark.parametrize(("column", "value"), [("y", 9999), ("d", -999), ("a", 1e20)])
def test_a_missing_value_code_is_named_and_left_out(column, value, tmp_path):
    X, y, rng = plain()
    frame, coded = pd.DataFrame(X, columns=list("abcdef")).assign(y=y), rng.random(len(y)) < 0.01
    frame.loc[coded, column] = value
    model = fit(frame.drop(columns="y"), frame.y)
    assert_same_fit(model, fit(X[~coded], y[~coded]))
    [caution] = model.cautions_
    assert f"{value:g} in {column!r} ({coded.sum()} rows)" in caution and model.n_dropped_ == coded.sum()
    model.save(tmp_path / "model.json")
    with warnings.catch_warnings(action="ignore"):
        for copy in (model, daskivm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
            assert np.abs(copy.predict(frame.drop(columns="y"))[coded]).max() < 5
            assert copy.log_likelihood(frame.drop(columns="y"), frame.y) > -1.5


@pytest.mark.parametrize("route", ["tall", "wide"])
def test_codes_stay_out_of_later_passes(route, small_sample):
    X, y, rng = plain(n=20_000 if route == "tall" else 2500, spread=2 * SPREAD)
    X = np.hstack([X, rng.normal(size=(len(y), 600 * (route == "wide")))])
    y[::100], X[1::100, 3] = 9999, -999
    model = fit(da.from_array(X, (3000, 200)), y)
    assert model.n_dropped_ == len(y) // 50 and model.verdict_ == "varies"
    assert cosine_distance(model.variance_index_[:6], SPREAD) < 0.005


def test_codes_in_every_column_do_not_take_every_row():
    X, y, rng = plain()
    X = np.hstack([X, rng.normal(size=(len(y), 60))])
    X[rng.random(X.shape) < 0.04] = -999
    model = fit(X, y)
    assert (X[:, :5] == -999).any(axis=1).sum() <= model.n_dropped_ < len(y) / 4 and len(model.cautions_) == 2
    assert cosine_distance(model.variance_index_[:6], SPREAD) < 0.01


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (lambda rng: rng.choice([1, 2, 3, 4, 5, 98, 99], 2000), [98, 99]),
        (lambda rng: np.r_[rng.integers(18, 90, 2000), [999] * 9, [-999] * 4], [-999, 999]),
        (lambda rng: np.r_[rng.normal(size=2000), 9999], []),
        (lambda rng: rng.choice([9.99, 19.99, 99.99], 2000), []),
        (lambda rng: rng.choice([0, 1, 500], 2000), []),
        (lambda rng: rng.normal(1000, 5, 2000) * (rng.random(2000) < 0.9), []),
        (lambda rng: np.minimum(rng.lognormal(4, 1.5, 2000), 999), []),
        (lambda rng: rng.zipf(1.8, 2000), []),
    ],
)
def test_only_a_repeated_and_distant_value_is_a_code(values, codes):
    column = values(np.random.default_rng(0)).astype(float)
    assert [code.value for code in find_codes(column[:, None], np.arange(1), 1)] == codes


@pytest.mark.parametrize("route", ["memory", "tall"])
def test_rows_that_come_twice_get_a_caution(route, request):
    X, y, rng = plain(spread=0 * SPREAD)
    if route == "tall":
        request.getfixturevalue("small_sample")
    twice = rng.permutation(2 * len(y)) // 2
    model = fit(X[twice], y[twice])
    assert "duplicates" in model.cautions_[-1] and model.n_samples_ == 2 * len(y)
    if route == "memory":
        np.testing.assert_allclose(model.mean_index_se_, fit(X, y).mean_index_se_, rtol=1e-3)


def test_rows_that_agree_by_chance_are_not_duplicates():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 5, (3000, 5))
    for y in (rng.poisson(1 + X[:, 0]), rng.gamma(2, 1 + X[:, 0]) * (rng.random(3000) < 0.5)):
        assert not fit(X, y).cautions_


RESPONSES = {
    "counts": (lambda rng, level: rng.poisson(np.exp(level / 2)), 0, np.inf),
    "zero-inflated": (
        lambda rng, level: rng.gamma(2, np.exp(level / 2)) * (rng.random(len(level)) < 0.6),
        0,
        np.inf,
    ),
    "positive": (lambda rng, level: rng.gamma(0.7, 1 + level**2), 0, np.inf),
    "censored": (lambda rng, level: np.clip(level + rng.normal(size=len(level)), -1, 1.5), -1, 1.5),
    "shares": (lambda rng, level: rng.beta(np.exp(level / 2), 1), 0, 1),
    "binary": (lambda rng, level: level + rng.logistic(size=len(level)) > 0, 0, 1),
}


@pytest.mark.parametrize("kind", RESPONSES)
def test_intervals_stay_within_the_support(kind, tmp_path):
    (X, _, rng), (response, low, high) = plain(n=10_000), RESPONSES[kind]
    y = response(rng, X @ MEAN)
    fit(X[:5000], y[:5000]).save(tmp_path / "model.json")
    model = daskivm.load(tmp_path / "model.json")
    lower, upper = model.predict_interval(X).T
    assert low <= lower.min() and upper.max() <= high and np.all(lower <= upper)
    for rows in np.array_split(np.argsort(X @ MEAN), 5):
        assert np.mean(((lower <= y) & (y <= upper))[rows]) > 0.86
    assert any("binary" in caution for caution in model.cautions_) == (kind == "binary")


@pytest.mark.parametrize("route", ["memory", "tall"])
@pytest.mark.parametrize("core", [0, 1])
def test_jumps_are_found(core, route, request):
    X, y, rng = plain(n=8000 if route == "memory" else 12_000, spread=core * SPREAD)
    if route == "tall":
        request.getfixturevalue("small_sample")
    y += 10 * rng.choice([-1, 1], len(y)) * (rng.random(len(y)) < 0.03) * (X[:, 5] > 0)
    model = fit(X, y)
    assert model.verdict_ == "varies" and model.heteroscedasticity_pvalue_ < 0.01
    assert model.drivers().index[0] == "x5" and model.variance_index_[5, 0] > 0.7
    std = model.predict_std(X)
    assert 1.4 < np.median(std[X[:, 5] > 0]) / np.median(std[X[:, 5] < 0]) < 2.4


@pytest.mark.parametrize(("jump", "verdict"), [(8, "varies"), (3.6, "unclear")])
def test_the_deviation_decides_and_not_the_core(jump, verdict):
    """Jumps of 3.6 just make up for the calmer core."""
    X, _, rng = plain(n=20_000)
    scale = np.where(X[:, 3] > 0, np.where(rng.random(len(X)) < 0.05, jump, 0.6), 1)
    model = fit(X, X @ MEAN + scale * rng.normal(size=len(X)))
    assert model.verdict_ == verdict
    assert model.variance_index_[3, 0] > 0.99 if verdict == "varies" else "shape" in model.cautions_[0]


@pytest.mark.parametrize("along", [0, 3, 5])
def test_each_tail_holds_when_the_skew_flips(along, tmp_path):
    X, _, rng = plain(n=30_000)
    y = X @ MEAN + np.exp(X @ SPREAD) * (rng.exponential(size=len(X)) - 1) * np.sign(X[:, along])
    fit(X[:10_000], y[:10_000]).save(tmp_path / "model.json")
    lower, upper = daskivm.load(tmp_path / "model.json").predict_interval(X).T
    for side in (X[:, along] > 0, X[:, along] < 0):
        assert 0.03 < np.mean((y < lower)[side]) < 0.07 and 0.03 < np.mean((y > upper)[side]) < 0.07


@pytest.mark.parametrize(("correlation", "strength", "named"), [(0.99, 1, True), (0.92, 3, False)])
def test_twins_are_named_unless_the_data_tells_them_apart(correlation, strength, named):
    X, y, _ = plain(spread=strength * SPREAD)
    X[:, 5] = correlation * X[:, 3] + np.sqrt(1 - correlation**2) * X[:, 5]
    assert ["'x3'" in caution and "'x5'" in caution for caution in fit(X, y).cautions_] == [True] * named


@pytest.mark.parametrize("drivers", [[0, 0, 0, 0.4, 0, 0], SPREAD])
def test_a_forced_index_is_marked_and_no_error_is_zero(drivers, tmp_path):
    from daskivm.report import write_report

    X, y, _ = plain(spread=np.array(drivers))
    model, one = fit(X, y, n_indices=2), fit(X, y)
    assert cosine_distance(model.variance_index_[:, 0], one.variance_index_) < 1e-4
    np.testing.assert_allclose(model.variance_index_.T @ model.variance_index_, np.eye(2), atol=1e-12)
    errors = [model.variance_index_se_[model.variance_index_[:, k] != 0, k] for k in (0, 1)]
    assert np.all(errors[1] == 1) and np.all((errors[0] > 1e-4) & (errors[0] < 0.05))
    assert (
        "Index 2 is unsupported" in model.cautions_[0] and "Variance index 2: unsupported" in model.summary()
    )
    assert not re.search(
        r" 0( |$)", "\n".join(line for line in one.summary().splitlines() if line[:3] == "  x")
    )
    write_report(model, X, y, tmp_path / "report.html")


def test_an_index_with_rival_optima_is_called_unstable():
    """Two equal effects that no one index can hold: which is chosen is chance."""
    X, _, rng = plain(n=48_000)
    y = X @ MEAN + np.exp(np.abs(X[:, 3]) / 2 + np.abs(X[:, 4]) / 2 + np.abs(X[:, 5]) / 2) * rng.normal(
        size=len(X)
    )
    model = fit(X, y)
    assert any("unstable" in caution for caution in model.cautions_) and model.variance_index_se_.max() > 0.15


@pytest.mark.parametrize("route", ["memory", "tall"])
def test_many_small_coefficients_give_a_dense_index(route, request):
    from sklearn.linear_model import GammaRegressor

    if route == "tall":
        request.getfixturevalue("small_sample")
    rng, n = np.random.default_rng(0), 5000 if route == "memory" else 40_000
    X, true = rng.normal(size=(n, 50)), rng.choice([-1, 1], 50) * 1.5 / np.sqrt(n)
    noise = np.exp(X @ true) * rng.normal(size=n)
    peer = cosine_distance(GammaRegressor(alpha=0).fit(X, noise**2).coef_, true)
    assert cosine_distance(fit(X, X[:, 0] + noise).variance_index_, true) < 1.3 * peer < 0.2


def test_predict_counts_the_rows_beyond_the_training_range(client):
    X, y, _ = plain()
    model, new = fit(X, y), plain(seed=1)[0]
    new[:300, 5] = 100  # the model does not read this column
    with warnings.catch_warnings(action="error"):
        model.predict(new)
    new[:300, 3] = 1.25 * X[:, 3].max()
    with pytest.warns(DataWarning, match="30[01] of 5,000 rows lie well outside"):
        model.predict_interval(new)
    with pytest.warns(DataWarning, match="30[01] of 5,000 rows"):
        model.predict_std(da.from_array(new)).compute()
        client.run_on_scheduler(lambda: None)  # the warning travels apart from the result


@pytest.mark.filterwarnings("ignore:.*well outside")
def test_a_slipped_decimal_point_widens_the_spread_as_far_as_it_could_move_the_mean(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 3))
    model = fit(X, 0.5 * X[:, 0] + np.exp(0.6 * X[:, 1]) * rng.normal(size=6000))
    loudest = model.predict_std(X).max()
    usual, slipped, unread, edge, both = np.array(
        [[2, -2, 0], [20, -2, 0], [2, -2, 20], [4, -2, 0], [20, -20, 0]], dtype=float
    )
    mean, std = model.predict([usual, slipped, unread, edge, both], return_std=True)
    assert std[0] == pytest.approx(np.exp(-1.2), rel=0.15) and std[0] == std[2] == std[3]
    assert std[1] == pytest.approx(np.hypot(std[0], mean[1] - model.predict([[0, -2, 0]])[0]), rel=0.02)
    assert std[1] < std[4] <= loudest
    lower, upper = model.predict_interval([slipped])[0]
    assert lower < 0.5 * usual[0] - std[0] < upper
    model.save(tmp_path / "model.json")
    assert daskivm.load(tmp_path / "model.json").predict_std([slipped]) == pytest.approx(std[1], rel=1e-12)


@pytest.mark.filterwarnings("ignore:.*well outside")
def test_past_a_columns_range_the_interval_holds_a_trend_that_goes_on(tmp_path):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(0, 14, 6000), rng.normal(size=6000)])
    y = 2 * X[:, 0] + X[:, 1] + 0.1 * rng.normal(size=6000)
    seen, far = X[:, 0] < 10, X[:, 0] > 12
    fit(X[seen], y[seen]).save(tmp_path / "model.json")
    model = daskivm.load(tmp_path / "model.json")
    lower, upper = model.predict_interval(X[far]).T
    assert np.mean((lower < y[far]) & (y[far] < upper)) > 0.95
    assert model.predict_std(X[far]) == pytest.approx(y[far] - model.predict(X[far]), abs=0.5)
    assert np.ptp(model.predict_std(X[seen])) == 0 and model.verdict_ == "constant"
    model.partial_fit(X[far][:3], y[far][:3])
    assert model.predict_std([[14, 2]]) > 10 * model.predict_std([[5, 2]])


@pytest.mark.filterwarnings("ignore:.*well outside")
def test_past_the_range_of_the_index_the_interval_holds_though_each_value_is_usual():
    rng = np.random.default_rng(0)
    bid = rng.uniform(0, 10, 4000)
    X = np.column_stack([bid, bid + rng.uniform(0, 1, 4000)])
    model = fit(X, 5 * (X[:, 1] - X[:, 0]) + 0.1 * rng.normal(size=4000))
    apart = np.column_stack([rng.uniform(2, 8, 200), rng.uniform(1.2, 1.8, 200)]).cumsum(axis=1)
    y, (lower, upper) = 5 * (apart[:, 1] - apart[:, 0]), model.predict_interval(apart).T
    assert np.all((lower < y) & (y < upper))
    assert model.predict_std(apart) == pytest.approx(y - model.predict(apart), abs=0.2)
    assert np.ptp(model.predict_std(X)) == 0


def test_a_level_that_an_update_added_is_no_value_beyond_the_range():
    rng = np.random.default_rng(0)
    shop = np.sort(rng.integers(14, size=2800))
    X = pd.DataFrame({"shop": [f"shop {k}" for k in shop]})
    y, old = 3 * rng.normal(size=14)[shop] + 0.3 * rng.normal(size=2800), shop < 10
    model = fit(X[old], y[old], serial=False).partial_fit(X[~old], y[~old])
    assert model.predict_std(X) == pytest.approx(model.predict_std(X[:1])[0], rel=0.05)


@pytest.mark.filterwarnings("ignore:.*unseen level")
@pytest.mark.parametrize("unknown", [{"shop": "new"}, {"size": np.nan}], ids=str)
def test_a_row_that_lacks_its_main_column_gets_an_interval_for_that_and_not_for_the_noise(unknown):
    """Nine residuals in ten are tiny, so the noise's own 90% interval is a small part of its deviation."""
    rng, n = np.random.default_rng(0), 4000
    shop, size = rng.integers(40, size=n), rng.normal(size=n)
    X = pd.DataFrame({"shop": [f"shop {k}" for k in shop], "size": size})
    y = rng.normal(size=40)[shop] + size + np.where(rng.random(n) < 0.08, 0.1, 0.005) * rng.normal(size=n)
    model, new = fit(X, y, missing="keep"), X.assign(**unknown)
    lower, upper = model.predict_interval(new).T
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.9, abs=0.06)
    assert model.predict_cdf(new, upper) == pytest.approx(0.95)
    assert model.predict_std(new) == pytest.approx(np.std(y - model.predict(new)), rel=0.2)


@pytest.mark.filterwarnings("ignore:.*well outside")
def test_a_mean_beyond_a_bound_does_not_make_the_spread_vanish():
    """No real row has a small `a` and a large `b`, which would put the gap between them below zero."""
    rng = np.random.default_rng(0)
    gap, b = rng.gamma(2, size=3000), rng.uniform(0, 30, 3000)
    X, y = np.column_stack([b + gap, b]), gap * rng.gamma(20, 1 / 20, 3000) ** (1 + b / 10)
    model = fit(X, y)
    assert model._model.noise.gives_std
    assert model.predict_std([[5, 25]]) > model.predict_std(X).min() / 10
    assert model.drivers().abs_ratio.max() < 1000


def test_a_run_of_equal_ratings_does_not_make_the_spread_vanish():
    """Were one row in twenty a step away there, these 50 would still all agree once in 13 tables."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.permutation(1000), rng.normal(size=1000)])
    ratings = 5 + rng.integers(-1, 2, 1000) * (X[:, 0] >= 50)
    stepped, smooth = (
        fit(X, y).predict_std([[20, 0], [500, 0]]) for y in (ratings, ratings + rng.normal(size=1000) / 50)
    )
    assert smooth[0] < 0.1 < np.sqrt(1 / 20) < stepped[0] < 0.5
    assert stepped[1] == pytest.approx(np.sqrt(2 / 3), rel=0.1)


@pytest.mark.parametrize("route", ["memory", "tall"])
@pytest.mark.parametrize("law", ["normal", "uniform", "whole"])
def test_a_total_of_other_columns_is_called_exact_and_not_varying(law, route, request):
    if route == "tall":
        request.getfixturevalue("small_sample")
    rng = np.random.default_rng(0)
    X = rng.integers(0, 50, (6000, 5)) if law == "whole" else getattr(rng, law)(size=(6000, 5))
    y = X[:, 0] - X[:, 2]
    model = fit(X, y)
    assert model.verdict_ == "unclear" and model.drivers().empty
    assert "exact function" in model.cautions_[0] and "'x0', 'x2'" in model.cautions_[0]
    assert np.quantile(np.abs(model.predict_interval(X) - y[:, None]), 0.99) < 1e-4 * y.std()


def test_faint_noise_keeps_its_driver():
    X, y, _ = plain(n=2000, spread=2 * SPREAD)
    model = fit(X, X @ MEAN + 1e-4 * (y - X @ MEAN))
    assert model.verdict_ == "varies" and cosine_distance(model.variance_index_, SPREAD) < 0.01


def test_the_deviation_stays_on_the_scale_of_y_where_a_few_residuals_dwarf_the_rest(monkeypatch):
    monkeypatch.setattr("daskivm.stages.adaptive.indices.state._EXACT", 0)
    X = plain(n=3000)[0]
    assert fit(X, X @ MEAN, mean="index", spread="index").predict_std(X).max() < np.ptp(X @ MEAN)


@pytest.mark.parametrize("seed", range(3))
def test_a_free_link_does_not_hide_too_large_a_coefficient_on_an_indicator(seed):
    assert bench_uncertainty.indicator(np.random.default_rng(seed), 0.01, True)["ratio"] == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.filterwarnings("ignore::daskivm.errors.DataWarning")
def test_a_nearly_exact_link_does_not_swing_between_the_rows_of_a_sparse_tail():
    errors, between = [], np.linspace(1, 20, 200)[:, None]
    for rng in map(np.random.default_rng, range(8)):
        x = np.r_[np.exp(rng.normal(size=500) / 2) / 2, rng.uniform(4, 10), rng.uniform(17, 20), 20]
        model = fit(x[:, None], np.log(x) + 1e-4 * rng.normal(size=len(x)))
        errors.append(np.abs(model.predict(between) - np.log(between[:, 0])).max())
    assert max(errors) < 1, errors


@pytest.mark.filterwarnings("ignore::daskivm.errors.DataWarning")
def test_a_gap_at_a_later_date_adds_the_two_doubts():
    """Each is hundreds of times the noise, so their product would dwarf y."""
    rng, days = np.random.default_rng(0), np.arange(1000)
    X = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")})
    X["a"] = rng.normal(size=1000)
    y = X.a + days / 100 + 1e-3 * rng.normal(size=1000)
    later = pd.DataFrame({"day": [pd.Timestamp("2023-09-01")], "a": [np.nan]})
    assert 1 < fit(X, y, missing="keep").predict_std(later)[0] < np.ptp(y)
