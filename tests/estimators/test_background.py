"""Wide tables whose mean or spread comes from many small effects."""

import json
import pickle
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn.linear_model import GammaRegressor, RidgeCV

from daskivm import IndexVolatilityRegressor, load
from daskivm.errors import DataWarning
from daskivm.metrics import cosine_distance

from support import CountingStore, fit, many_small_effects, simulated, write_group

N, NEW = 2500, slice(2500, None)
MANY = "(many small effects)"


class Wide(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    model: IndexVolatilityRegressor


def markers(rng, n, d):
    """Dosages, in runs of four near-copies."""
    first = np.repeat(rng.binomial(2, 0.3, (n, d // 4)), 4, axis=1)
    return np.where(rng.random((n, d)) < 0.01, 1, first).astype(np.int8)


def dense_part(rng, X):
    values = X @ rng.normal(size=X.shape[1])
    return (values - values.mean()) / values.std()


def words(rng, n, d):
    """Texts of 3 to 60 words, so that a ridge errs far more on some rows than on others."""
    lengths, chances = rng.integers(3, 60, n), 1 / np.arange(5, d + 5)
    used = rng.choice(d, lengths.sum(), p=chances / chances.sum())
    return sparse.csr_array((np.ones(len(used)), (np.repeat(np.arange(n), lengths), used)), (n, d))


@pytest.fixture(scope="module")
def wide():
    """Column 8 moves the mean, and column 400 the spread."""
    rng = np.random.default_rng(0)
    X = markers(rng, 4500, 1200)
    y = dense_part(rng, X) + 1.5 * X[:, 8] + 1.5 ** X[:, 400] * rng.normal(size=len(X)) / 2
    return Wide(X, y, fit(X[:N], y[:N]))


@pytest.fixture
def streamed(monkeypatch):
    """No table is small enough to hold, so every step of a ridge is a pass."""
    monkeypatch.setattr("daskivm.stages.adaptive.all_rows.products.LARGE_PIECE", 0)


def coverage(model, X, y):
    lower, upper = model.predict_interval(X).T
    return np.mean((lower <= y) & (y <= upper))


def test_it_beats_a_tuned_ridge_and_names_the_strong_columns(wide):
    X, y, model = wide
    ridge = RidgeCV(np.geomspace(10, 1e4, 10)).fit(X[:N], y[:N])
    assert model.score(X[NEW], y[NEW]) > ridge.score(X[NEW], y[NEW])
    assert 0.87 < coverage(model, X[NEW], y[NEW]) < 0.93
    assert model.verdict_ == "varies" and model.cautions_ == []
    [driver] = model.drivers().index
    assert int(driver[1:]) // 4 == 100
    assert [int(name[1:]) // 4 for name in model.coef_table("mean").index if name[0] == "x"] == [2]
    share = float(model.summary().replace("\n", " ").split("make up ")[1].split("%")[0])
    assert 35 < share < 60  # the truth is 51%, of which the ridge learns four fifths


def test_types_units_copies_and_the_order_of_rows_change_little(wide):
    X, y, model = wide
    rng, expected = np.random.default_rng(1), model.predict(X[NEW])
    order, units = rng.permutation(N), 10.0 ** rng.integers(-3, 4, X.shape[1])
    other = fit(X[order] * units + 5, 3 * y[order] + 1)
    assert np.std((other.predict(X[NEW] * units + 5) - 1) / 3 - expected) < 0.02
    assert np.std(fit(sparse.csr_array(X[:N]), y[:N]).predict(X[NEW]) - expected) < 0.001
    repeated = fit(np.tile(X[:N], (2, 1)), np.tile(y[:N], 2))
    assert 0.87 < coverage(repeated, X[NEW], y[NEW]) < 0.93


@pytest.mark.parametrize("in_panels", [False, True])
def test_a_store_is_streamed_in_few_passes(tmp_path, wide, streamed, request, monkeypatch, in_panels):
    X, y, held = wide
    if in_panels:
        request.getfixturevalue("small_tasks")
        monkeypatch.setattr("daskivm.engine.layout._WIDEST_STRIPE", 0)
    write_group(tmp_path / "s", X[:N], y[:N], chunks=(2000, 300))
    store = CountingStore(tmp_path / "s")
    model = fit(*store.arrays())
    assert model.n_passes_ == max(store.reads.values()) <= (14 if in_panels else 9)
    assert model.score(X[NEW], y[NEW]) > held.score(X[NEW], y[NEW]) - 0.01


def test_every_form_of_new_rows_gets_the_same_answer(wide):
    X, _, model = wide
    rows = sparse.csr_array(X[NEW])
    forms = [rows, X[NEW].astype(float), da.from_array(X[NEW], (700, 500))]
    forms.append(forms[-1].map_blocks(sparse.csr_array))
    for form in forms:
        np.testing.assert_allclose(np.asarray(model.predict_std(form)), model.predict_std(X[NEW]))
        np.testing.assert_allclose(np.asarray(model.predict(form)), model.predict(X[NEW]))


@pytest.mark.parametrize("seed", range(3))
def test_the_means_own_error_widens_intervals_but_is_no_driver(seed):
    rng = np.random.default_rng(seed)
    X = words(rng, 6000, 3000)
    y = dense_part(rng, X) + rng.normal(size=6000) / 4
    model = fit(X[:3000], y[:3000])
    assert model.verdict_ != "varies" and model.drivers().empty
    lengths = X.sum(axis=1)
    for rows in (lengths < 15, lengths > 48):
        rows = np.flatnonzero(rows & (np.arange(6000) >= 3000))
        assert 0.84 < coverage(model, X[rows], y[rows]) < 0.96


@pytest.mark.parametrize("d", [300, 600])
@pytest.mark.parametrize("mean", ["dense", "curved"])
def test_a_dense_variance_index_is_found_on_either_side_of_the_screening(d, mean):
    rng = np.random.default_rng(0)
    X, g = rng.normal(size=(12_000, d)), rng.normal(size=d) / np.sqrt(d)
    y = dense_part(rng, X) if mean == "dense" else 2 * X[:, 0] ** 2
    y = y + np.exp(0.4 * X @ g) * rng.normal(size=len(X))
    model = fit(X[:9000], y[:9000])
    peer = GammaRegressor(alpha=0.1).fit(X[:9000], (y - model.predict(X))[:9000] ** 2)
    assert cosine_distance(model.variance_index_, g) < cosine_distance(peer.coef_, g) + 0.02
    assert model.verdict_ == "varies" and model.drivers().index[0] == MANY
    assert 0.88 < coverage(model, X[9000:], y[9000:]) < 0.92
    np.testing.assert_allclose(model.transform(X[:9]), X[:9] @ model.variance_index_, atol=1e-9)
    assert np.linalg.norm(model.variance_index_) == pytest.approx(1)


@pytest.mark.parametrize(("n", "d"), [(300, 400), (400, 80)])
def test_few_rows_get_the_ridge_though_no_column_stands_out(n, d):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 2000, 10)) @ rng.normal(size=(10, d)) / 3 + rng.normal(size=(n + 2000, d))
    y = dense_part(rng, X) + rng.normal(size=len(X)) / 2
    model, peer = fit(X[:n], y[:n]), RidgeCV(np.geomspace(1, 1e4, 20)).fit(X[:n], y[:n])
    assert model.score(X[n:], y[n:]) > peer.score(X[n:], y[n:]) - 0.03
    assert 0.85 < coverage(model, X[n:], y[n:]) < 0.95


@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_truth_below_the_screening_is_still_read_once(seed):
    rng = np.random.default_rng(seed)
    X = lfilter([0.8], [1, -0.6], rng.normal(size=(2000, 200)), axis=1)
    model = fit(X, X[:, :100:10].sum(axis=1) / 3 + np.exp(X[:, 150] / 2) * rng.normal(size=len(X)))
    assert model.n_passes_ == 1 and model.drivers().index[0] == "x150"


@pytest.mark.parametrize("seed", [0, 2])
def test_very_skewed_counts_keep_their_coverage_when_the_means_are_made_to_total_them(seed):
    rng = np.random.default_rng(seed)
    X = words(rng, 4500, 3000)
    y = np.round(np.exp(3 + dense_part(rng, X) + 1.5 * rng.normal(size=4500)))
    assert 0.87 < coverage(fit(X[:N], y[:N]), X[NEW], y[NEW]) < 0.93


def test_skewed_noise_is_no_spread_when_the_score_stands_beside_all_its_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 300))
    model = fit(X, X @ rng.normal(size=300) / np.sqrt(300) + rng.exponential(size=5000) / 2)
    assert "Many small effects" in model.summary() and model.verdict_ == "constant"


def test_a_strong_column_does_not_hide_the_background():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 700))
    shop = rng.integers(5, size=4000)
    mean = 30 * np.sin(X[:, 0]) + 5 * shop + dense_part(rng, X)
    X, y = pd.DataFrame(X).add_prefix("c").assign(shop=shop.astype(str)), mean + rng.normal(size=4000)
    model = fit(X[:3000], y[:3000])
    assert np.mean((model.predict(X[3000:]) - mean[3000:]) ** 2) < 0.5  # 1 without the background
    assert model.verdict_ != "varies"


@pytest.mark.parametrize("dependence", ["groups", "time"])
def test_a_ridge_does_not_learn_a_row_from_those_that_it_depends_on(dependence):
    rng = np.random.default_rng(0)
    X, noise, groups = rng.normal(size=(4000, 600)), rng.normal(size=4000), None
    if dependence == "groups":
        groups = np.arange(4000) // 10
        X, noise = X[groups] + X / 3, noise[groups] + noise / 3
    else:
        X, noise = (lfilter([0.44], [1, -0.9], values, axis=0) for values in (X, noise))
    y = dense_part(rng, X) + noise
    model = IndexVolatilityRegressor().fit(
        X[:2000], y[:2000], groups=None if groups is None else groups[:2000]
    )
    assert 0.84 < coverage(model, X[2000:], y[2000:]) < 0.95


def test_tall_rows_weights_gaps_and_a_wild_value_take_the_background_too(wide, monkeypatch):
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 1200)
    X, y, whole = wide
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.002, np.nan, X)
    gappy[7, 1000] = 1e200
    model = IndexVolatilityRegressor(missing="keep").fit(gappy[:N], y[:N], 1 + np.arange(N) % 2)
    assert model.score(gappy[NEW], y[NEW]) > whole.score(X[NEW], y[NEW]) - 0.03
    assert 0.87 < coverage(model, gappy[NEW], y[NEW]) < 0.93


def test_it_is_saved_without_rows_and_an_update_says_what_it_holds_fixed(tmp_path, wide):
    X, y, model = wide
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["fitted"]["model"]["background"].keys() == {
        *("type", "centre", "weights", "errors", "leverages", "error_share")
    }
    for copy in (load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict_interval(X[NEW]), model.predict_interval(X[NEW]))
        copy.partial_fit(X[N:3500], y[N:3500])
        [caution] = copy.cautions_
        assert "many small effects fixed" in caution
        assert copy.log_likelihood(X[3500:], y[3500:]) > model.log_likelihood(X[3500:], y[3500:]) - 0.01


def test_the_command_fits_reports_and_predicts_without_an_idle_column(tmp_path, daskivm):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 520)).round(2)
    y = dense_part(rng, X) + np.exp(0.6 * dense_part(rng, X)) * rng.normal(size=3000)
    table = pd.DataFrame(X).add_prefix("c")
    table.insert(3, "idle", 1.0)
    table.assign(y=y).to_parquet(tmp_path / "all.parquet")
    table.drop(columns="idle").assign(y=y).to_parquet(tmp_path / "new.parquet")
    daskivm("fit", "all.parquet", "--target", "y", "--out", "model.json", "--report", "page.html")
    daskivm("predict", "model.json", "new.parquet", "--out", "out.parquet")
    model = load(tmp_path / "model.json")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out.parquet")["std"], model.predict_std(table))
    assert MANY in (tmp_path / "page.html").read_text()


def test_a_sparse_truth_among_correlated_columns_keeps_no_background():
    X, y, truth = simulated(3000, 600, link="constant", correlation=0.95)
    model = fit(X, y)
    assert "small effects" not in model.summary() and np.count_nonzero(model.mean_index_) < 20
    assert cosine_distance(model.mean_index_, truth.mean_index) < 0.01


def test_a_block_may_follow_the_dropping_of_rows_with_a_code():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 520))
    y = (
        dense_part(rng, X)
        + X[:, 0]
        + 3 * X[:, 1] ** 2
        + np.exp(0.5 * dense_part(rng, X)) * rng.normal(size=4000)
    )
    X[:3000:50, 0] = -999
    model = fit(X[:3000], y[:3000])
    assert model.n_dropped_ == 60 and model.drivers().index[0] == MANY
    assert 0.87 < coverage(model, X[3000:], y[3000:]) < 0.93


def test_without_memory_for_the_rows_it_says_what_is_left_out(monkeypatch):
    monkeypatch.setattr("daskivm.stages.adaptive.all_rows.background._BYTES_A_ROW", 1e12)
    with pytest.warns(DataWarning, match="Many faint columns matter together, but the fit leaves them out"):
        assert "small effects" not in fit(*many_small_effects(800)).summary()


def test_the_errors_of_many_small_weights_cover_the_truth_and_are_not_idle():
    rng = np.random.default_rng(0)
    X, true = rng.normal(size=(2000, 600)), rng.normal(size=600)
    true /= np.linalg.norm(true)
    model = fit(X, X @ true + rng.normal(size=2000))
    assert 0.5 < np.sqrt(np.mean(((model.mean_index_ - true) / model.mean_index_se_) ** 2)) < 1.5
