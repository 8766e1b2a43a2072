import json
from dataclasses import replace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.signal import lfilter

from daskivm import IndexVolatilityRegressor
from daskivm.engine.passes import Passes
from daskivm.engine.sample import draw_sample
from daskivm.errors import InputError
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import MOST_CLUSTERS, Clustering, held_out_run_length
from daskivm.kernels.row_hash import Holdout
from daskivm.sources.cells.labels import label_keys
from daskivm.sources.containers import as_table

from support import LeastSquares, assert_close, assert_same_fit, fit

MEAN, SPREAD = np.array([1, 0.5, -0.5, 0, 0, 0]), np.array([0, 0, 0, 0.6, 0.4, 0])


def panel(seed, spread=0, n=5000, size=50):
    """Every other column, and half of the noise's variance, belong to the group. Its rows lie apart."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.arange(n) // size)
    X = rng.normal(size=(n, 6))
    X[:, ::2] = rng.normal(size=(n, 3))[groups]
    return (
        X,
        X @ MEAN + np.exp(X @ SPREAD * spread) * (rng.normal(size=n) + rng.normal(size=n)[groups]),
        groups,
    )


def series(seed, spread=0, n=5000, volatile=False):
    rng = np.random.default_rng(seed)
    X = lfilter([0.3], [1, -0.95], rng.normal(size=(n, 6)), axis=0)
    noise = lfilter([0.4], [1, -0.9], rng.normal(size=n))
    noise = np.exp(noise / 2) * rng.normal(size=n) if volatile else noise
    return X, X @ MEAN + np.exp(X @ SPREAD * spread) * noise


def assert_same_errors(found, expected):
    assert_same_fit(found, expected)
    assert_close(found.variance_index_se_, expected.variance_index_se_, 1e-5)


def test_groups_end_the_false_findings():
    tables = [panel(seed) for seed in range(8)]
    assert sum(fit(X, y, mean="index").heteroscedasticity_pvalue_ < 0.01 for X, y, _ in tables) >= 4
    assert [fit(X, y, groups=groups).verdict_ for X, y, groups in tables] == ["constant"] * 8


def test_cluster_robust_errors_are_statsmodels():
    from statsmodels.api import OLS, add_constant

    X, y, groups = panel(0)
    peer = OLS(y, add_constant(X[:, :3])).fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    length = np.linalg.norm(peer.params[1:])
    jacobian = (np.eye(3) - np.outer(peer.params[1:], peer.params[1:]) / length**2) / length
    errors = np.sqrt(np.diagonal(jacobian @ peer.cov_params()[1:, 1:] @ jacobian))
    model = fit(X, y, groups=groups)
    np.testing.assert_allclose(model.mean_index_[:3], peer.params[1:] / length, atol=0.005)
    np.testing.assert_allclose(model.mean_index_se_[:3], errors, rtol=0.04)
    assert np.all(errors > 2 * fit(X, y, mean="index").mean_index_se_[:3])


@pytest.mark.parametrize("volatile", [False, True])
def test_serial_rows_are_noticed_and_raise_no_false_finding(volatile):
    tables = [series(seed, volatile=volatile) for seed in range(4)]
    for X, y in tables:
        model = fit(X, y)
        assert model.verdict_ == "constant" and "serial=True" in model.cautions_[0]
    assert any(fit(X, y, serial=False, mean="index").heteroscedasticity_pvalue_ < 0.01 for X, y in tables)
    told = fit(X, y, serial=True)
    assert not told.cautions_ and "between neighbouring rows" in told.summary()


def test_an_effect_that_swells_the_sums_by_run_is_still_found():
    """Stochastic volatility, from the sizes of five past values. One storm rules those sums."""
    rng = np.random.default_rng(3)
    y = np.exp(lfilter([0.09], [1, -0.99], rng.normal(size=2005))) * rng.normal(size=2005)
    X = np.abs(np.lib.stride_tricks.sliding_window_view(y[:-1], 5))
    assert fit(X, y[5:], serial=True).heteroscedasticity_pvalue_ < 1e-6


@pytest.mark.parametrize("kind", ["groups", "serial"])
def test_errors_match_the_spread_over_simulations(kind):
    plain = {"mean": "index", "spread": "index"}  # as the truth is; trying trees would take most of the time
    models = [
        fit(*panel(seed, 1)[:2], groups=panel(seed)[2], **plain)
        if kind == "groups"
        else fit(*series(seed, 1), serial=True, **plain)
        for seed in range(25)
    ]
    misses = [
        (m.variance_index_[4, 0] - SPREAD[4] / np.linalg.norm(SPREAD)) / m.variance_index_se_[4, 0]
        for m in models
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5


@pytest.mark.parametrize("by", ["y", "driver", "column that the index misses"])
def test_a_sorted_table_is_not_serial(by):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 6))
    y = X @ MEAN + np.exp(X @ SPREAD) * rng.normal(size=4000) + X[:, 5] ** 2 * ("misses" in by)
    order = np.argsort(y if by == "y" else X[:, 3 if by == "driver" else 5])
    model = fit(X[order], y[order])
    assert not model.cautions_
    np.testing.assert_allclose(model.variance_index_se_, fit(X, y).variance_index_se_, rtol=0.1)


def test_groups_and_time_can_both_hold():
    """Firms have their own level, and so has each stretch of time."""
    X, y, groups = panel(0)
    slow, in_time = series(0)
    X[:, 1], y = slow[:, 1], y + MEAN[1] * (slow[:, 1] - X[:, 1]) + 2 * (in_time - slow @ MEAN)
    one, both = (fit(X, y, groups=groups, serial=serial) for serial in ("auto", True))
    assert both.mean_index_se_[1] > 1.3 * one.mean_index_se_[1]
    assert "within groups and between neighbouring rows" in both.summary()


@pytest.mark.parametrize("kind", ["few groups", "many groups", "serial", "weights"])
def test_tall_data_gives_one_fit_in_any_chunks_and_the_same_passes(kind, small_sample, small_tasks, client):
    X, y, groups = panel(0, 1, 30_000, 5 if kind == "many groups" else 200)
    X, y = series(0, 1, 30_000) if kind == "serial" else (X, y)
    beside = {"groups": groups} if "groups" in kind else {}
    if kind == "weights":
        X, y, beside = *panel(0, 1, 30_000, 1)[:2], {"sample_weight": np.exp(X[:, 0])}
    whole = fit(X, y, **beside)
    lazy = {name: da.from_array(values, 1700) for name, values in beside.items()}
    assert_same_errors(fit(da.from_array(X, (1100, 4)), da.from_array(y, 4000), **lazy), whole)
    assert whole.n_passes_ <= fit(X, y, serial=False, mean="index").n_passes_ + (kind == "weights")
    assert bool(whole.cautions_) == (kind == "serial")


@pytest.mark.parametrize("kind", ["groups", "serial", "weights"])
def test_errors_from_passes_are_those_from_memory(kind, request):
    X, y, groups = panel(1, 1, 30_000, 1 if kind == "weights" else 100)
    X, y = series(1, 1, 30_000) if kind == "serial" else (X, y)
    beside = {"groups": {"groups": groups}, "weights": {"sample_weight": np.exp(X[:, 4])}}.get(kind, {})
    in_memory = fit(X, y, **beside)
    request.getfixturevalue("small_sample")
    tall = fit(X, y, **beside)
    assert tall.n_passes_ > 1
    np.testing.assert_allclose(tall.variance_index_se_, in_memory.variance_index_se_, rtol=0.2)
    assert np.all(np.abs(tall.variance_index_ - in_memory.variance_index_) <= in_memory.variance_index_se_)


def test_wide_data_with_groups_settles_and_finds_nothing():
    X, y, groups = panel(0, n=2000, size=20)
    X = np.hstack([X, np.random.default_rng(1).normal(size=(100, 700))[groups]])
    model = fit(X, y, groups=groups)
    assert model.verdict_ == "constant" and model.n_passes_ <= 5 and np.count_nonzero(model.mean_index_) < 8


def test_clusters_are_bounded_and_keep_a_group_whole():
    groups = np.random.default_rng(0).integers(2**63, size=200_000, dtype=np.uint64).repeat(2)
    batch = Batch(
        np.empty((len(groups), 0)), np.zeros(len(groups)), np.arange(len(groups)), group=groups[:, None]
    )
    [cluster] = Clustering.of(batch.group[:10_000]).sampling(batch).cluster
    assert len(np.unique(cluster)) == MOST_CLUSTERS and np.array_equal(cluster[::2], cluster[1::2])


@pytest.mark.parametrize("by", ["group", "run"])
def test_a_holdout_keeps_them_whole(by):
    X, y, groups = panel(0)
    table = as_table(X, y, groups=groups if by == "group" else None)
    units = groups if by == "group" else np.arange(len(y)) // held_out_run_length(len(y))
    training, held = (
        draw_sample(
            Passes(replace(table, holdout=Holdout(0.25, 0, side, held_out_run_length(len(y))))), 0
        ).batch.position
        for side in (False, True)
    )
    assert len(training) + len(held) == len(y) and not set(units[training]) & set(units[held])
    assert len(held) / len(y) == pytest.approx(0.25, abs=0.08)


def test_folds_keep_a_group_together():
    """A regressor that knows the groups by heart must still miss their levels."""
    from sklearn.neighbors import KNeighborsRegressor

    X, y, groups = panel(0)
    X = X[:, ::2]
    by_row, by_group = (fit(X, y, groups=g, mean=KNeighborsRegressor(20)) for g in (None, groups))
    assert np.median(by_group.predict_std(X)) > 1.3 * np.median(by_row.predict_std(X))


def test_labels_are_the_same_in_any_type(tmp_path):
    X, y, groups = panel(0, 1, 2000, 20)
    expected, text = fit(X, y, groups=groups), pd.Series(groups).astype(str)
    stored = zarr.create_array(tmp_path / "g.zarr", shape=len(y), dtype=str, chunks=300)
    stored[:] = text.to_numpy(object)
    for labels in (groups * 1.0, text.tolist(), dd.from_pandas(text.astype("category"), 3), stored):
        assert_same_errors(fit(X, y, groups=labels), expected)
    keys = label_keys(["7", "007", " 7 ", "a", "NA", str(2**62), str(2**62 + 1)])
    assert len(set(keys)) == 6 and keys[-1] == label_keys(np.array([2**62 + 1]))[0]
    assert len(set(label_keys(pd.Series(pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-01"]))))) == 2


@pytest.mark.parametrize(
    ("beside", "message"),
    [
        ({"groups": ["a", "b"] * 99 + ["a", None]}, "label is missing at row 199"),
        ({"groups": ["a", np.nan] * 100}, "label is missing at row 1"),
        ({"groups": np.r_[np.arange(199), np.nan]}, "label is missing"),
        ({"groups": np.zeros(200)}, "same group label"),
        ({"groups": np.zeros(199)}, "groups has 199"),
        ({"groups": np.zeros((200, 3))}, "one or two columns"),
        ({"sample_weight": np.r_[np.ones(199), -1]}, "sample_weight is -1 at row 199"),
        ({"sample_weight": da.from_array(np.r_[np.nan, np.ones(199)], 50)}, "sample_weight is nan at row 0"),
        ({"sample_weight": np.zeros(200)}, "weight of zero"),
        ({"serial": "yes"}, "serial"),
    ],
)
def test_bad_groups_and_weights_are_refused(beside, message):
    with pytest.raises(InputError, match=message):
        fit(*panel(0, n=200)[:2], **beside)


@pytest.mark.parametrize("count", [2, 6])
def test_few_groups_get_a_caution(count):
    X, y, _ = panel(0, 1, size=1)
    model = fit(X, y + X[:, 5] ** 2, groups=np.arange(len(y)) % count)
    assert any(f"only {count} groups" in caution for caution in model.cautions_)
    assert model.score(X, y + X[:, 5] ** 2) > 0.15


def test_a_weight_of_zero_leaves_the_row_out_and_the_scale_is_free():
    X, y, _ = panel(0, 1, size=1)
    weight = np.random.default_rng(0).integers(0, 4, len(y))
    kept = weight > 0
    model = fit(X, np.where(kept, y, np.nan), 1e200 * weight)
    assert_same_errors(model, fit(X[kept], y[kept], weight[kept]))
    assert (model.n_samples_, model.n_dropped_) == (kept.sum(), (~kept).sum())
    assert_same_errors(fit(X, y, 0.1 * kept), fit(X[kept], y[kept]))


@pytest.mark.parametrize("route", ["memory", "tall", "wide", "regressor", "corrected"])
def test_the_heavy_rows_decide(route, request):
    """The light rows have another mean, driver and scale, and outnumber the heavy ones."""
    if route == "tall":
        request.getfixturevalue("small_sample")
    rng = np.random.default_rng(0)
    X, heavy = rng.normal(size=(8000, 600 if route == "wide" else 6)), rng.random(8000) < 0.35
    mean, std = X[:, 0] + X[:, 1] * X[:, 2] * (route == "corrected"), np.exp(X[:, 3] / 2)
    y = np.where(
        heavy,
        mean + std * rng.normal(size=8000),
        3 * X[:, 1] + 4 * np.exp(X[:, 4] / 2) * rng.normal(size=8000),
    )
    weight = np.where(heavy, 1, 1e-5)
    model = fit(X, y, weight, mean=LeastSquares() if route == "regressor" else "auto")
    assert model.verdict_ == "varies" and model.variance_index_[3, 0] > 0.99 and not model.cautions_
    assert np.std(model.predict(X) - mean) < 0.15
    assert np.median(model.predict_std(X) / std) == pytest.approx(1, abs=0.06)
    lower, upper = model.predict_interval(X[heavy]).T
    assert np.mean((lower < y[heavy]) & (y[heavy] < upper)) == pytest.approx(0.9, abs=0.02)


def test_scores_take_weights(clean):
    from scipy.stats import norm
    from sklearn.metrics import r2_score

    weight, (mean, std) = np.exp(clean.X[:, 0]), clean.model.predict(clean.X, return_std=True)
    lazy = da.from_array(weight, 300)
    assert clean.model.score(clean.X, clean.y, lazy) == pytest.approx(
        r2_score(clean.y, mean, sample_weight=weight)
    )
    expected = np.average(norm.logpdf(clean.y, mean, std), weights=weight)
    assert clean.model.log_likelihood(clean.X, clean.y, weight) == pytest.approx(expected)


def test_weights_raise_no_false_finding():
    tables = [panel(seed, size=1)[:2] for seed in range(10)]
    assert [fit(X, y, np.exp(X[:, 3])).verdict_ for X, y in tables] == ["constant"] * 10


@pytest.mark.parametrize("suffix", ["csv", "parquet", "zarr"])
def test_the_command_takes_groups_and_weights(suffix, daskivm):
    X, y, groups = panel(0, 1, 2000, 20)
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(
        y=y, w=np.exp(X[:, 5]), firm=[f"F, {g}" for g in groups]
    )
    if suffix == "zarr":
        store = zarr.create_group("data.zarr")
        for name, column in frame.items():
            store.create_array(name, shape=len(y), dtype=str if name == "firm" else float)[:] = (
                column.to_numpy()
            )
    else:
        getattr(frame, f"to_{suffix}")(f"data.{suffix}", index=False)
    facts = json.loads(daskivm("fit", f"data.{suffix}", "--group", "firm", "--weight", "w", "--json").out)
    expected = fit(X, y, frame.w, frame.firm)
    assert facts["n_features"] == 6 and facts["by_group"]
    for term in facts["variance_indices"][0]:
        assert term["se"] == pytest.approx(expected.variance_index_se_[term["column"], 0], rel=1e-5)
    held = json.loads(daskivm("fit", f"data.{suffix}", "--group", "firm", "--holdout", 0.3, "--json").out)
    assert held["holdout"]["rows"] % 20 == 0 and held["holdout"]["rows"] + held["n_samples"] == 2000


def test_the_command_holds_out_runs_of_serial_rows(daskivm):
    X, y = series(0, 1, 4096)
    pd.DataFrame(X).rename(columns=str).assign(y=y).to_parquet("data.parquet")
    for flags, serial in (((), True), (("--serial",), True), (("--no-serial",), False)):
        facts = json.loads(daskivm("fit", "data.parquet", "--holdout", 0.25, "--json", *flags).out)
        assert facts["serial"] == serial == (facts["holdout"]["rows"] % held_out_run_length(4096) == 0)
    assert "--serial needs" in daskivm("fit", "data.parquet", "--serial", "--estimator", "published").err


def daily(days, seed, log_std):
    """Thirty rows a day in order of time, with a shock for each day and a step for each month."""
    rng, day = np.random.default_rng(seed), np.arange(30 * days) // 30
    X = pd.DataFrame(
        {"when": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"), "a": rng.normal(size=len(day))}
    )
    level = rng.normal(size=days)[day] / 2 + rng.normal(size=13)[X.when.dt.month] / 2
    return X, np.abs(X.a) + level + np.exp(log_std(day)) * rng.normal(size=len(day))


@pytest.mark.filterwarnings("ignore::daskivm.errors.DataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_forecast_neither_runs_wild_nor_trusts_a_calm_spell(seed):
    X, y = daily(182, seed, lambda day: np.where((day > 110) & (day < 152), -0.5, 0.5))
    past = X.when < "2024-06-01"
    model = fit(X[past], y[past])
    mean, std = model.predict(X[~past], return_std=True)
    assert np.abs(np.mean(mean - np.abs(X.a[~past]))) < 1.5
    assert np.mean(np.abs(y[~past] - mean) < 1.645 * std) > 0.85
    assert np.median(model.predict_std(X[past][-600:])) < 0.75 * np.median(std)


def test_a_strong_effect_on_a_few_groups_does_not_hide_itself():
    """It swells the sums by group that judge it."""
    groups = np.repeat(np.arange(20), 60)
    for rng in map(np.random.default_rng, range(8)):
        X = rng.normal(size=(len(groups), 5))
        X[:, 0] = rng.normal(size=20)[groups]
        y = X[:, 1] + np.exp(X[:, 0]) * rng.normal(size=len(X))
        model = IndexVolatilityRegressor(mean="index", spread="index").fit(X, y, groups=groups)
        assert model.heteroscedasticity_pvalue_ < 0.01
