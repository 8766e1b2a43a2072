import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from sklearn.linear_model import LinearRegression

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator
from daskivm.engine.passes import Passes
from daskivm.engine.sample import Sampler
from daskivm.metrics import cosine_distance, sine_distance
from daskivm.sources.containers import as_table

from support import CountingStore, assert_same_fit, fit, simulated, write_group


@pytest.fixture(scope="module")
def tall():
    X, y, truth = simulated(60_000, 20, link="quadratic", sparsity=5)
    return X, y, truth, fit(X, y)


@pytest.fixture(scope="module")
def wide():
    X, y, truth = simulated(4000, 2000, link="quadratic", sparsity=4, correlation=0.6, dtype="float32")
    return X, y, truth, fit(X, y)


@pytest.mark.parametrize("order", ["as drawn", "by y", "by a column"])
def test_accuracy_comes_from_all_rows_not_the_sample(tall, small_sample, order):
    X, y, truth, in_memory = tall
    rows = np.argsort(
        {"as drawn": np.arange(len(y)), "by y": y, "by a column": X @ truth.variance_index[:, 0]}[order]
    )
    model = fit(X[rows], y[rows])
    # The sample alone is good to about 3e-4, and all rows to 1.5e-5.
    assert cosine_distance(model.variance_index_, in_memory.variance_index_) < 3e-6
    np.testing.assert_allclose(model.variance_index_se_, in_memory.variance_index_se_, rtol=0.15)
    assert 2 <= model.n_passes_ <= 3 and model.n_samples_ == 60_000


@pytest.mark.parametrize("link", ["exponential", "constant"])
def test_a_clear_answer_takes_two_passes_and_a_third_would_change_little(monkeypatch, link):
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 20_000)
    X, y, _ = simulated(200_000, link=link)
    model = fit(X, y)
    assert (model.n_passes_, model.verdict_) == (2, "constant" if link == "constant" else "varies")
    monkeypatch.setattr("daskivm.stages.adaptive.all_rows.scoring.has_turned", lambda *_: True)
    monkeypatch.setattr("daskivm.stages.adaptive.all_rows.scoring._SLIGHT_STEP", -1)
    longer = fit(X, y)
    assert longer.n_passes_ > 2
    assert np.all(np.abs(model.mean_index_ - longer.mean_index_) <= 0.3 * longer.mean_index_se_)


@pytest.mark.parametrize("order", ["as drawn", "by a level"])
def test_a_very_tall_table_gets_a_pilot_step_that_reads_little(tmp_path, small_sample, order):
    X, y, truth = simulated(400_000)
    X = np.column_stack([X, np.random.default_rng(0).random(len(y)) < 0.03])
    y = y + X[:, -1]
    rows = np.argsort(X[:, -1], kind="stable") if order == "by a level" else slice(None)
    write_group(tmp_path / "s", X[rows], y[rows], chunks=(4000, 9))
    store = CountingStore(tmp_path / "s")
    model = fit(*store.arrays())
    reads = np.array(list(store.reads.values()))
    assert model.n_passes_ == reads.max() == reads.min() + 1 and np.mean(reads == reads.max()) < 0.25
    assert cosine_distance(model.variance_index_[:-1], truth.variance_index) < 5e-5
    assert_same_fit(model, fit(X[rows], y[rows]))


def test_several_indices_are_refined_on_all_rows(small_sample):
    X, y, truth = simulated(60_000, 10, link="quadratic", n_indices=2)
    assert sine_distance(fit(X, y, n_indices=2).variance_index_, truth.variance_index) < 0.03


def test_all_rows_find_what_is_too_weak_for_the_sample(small_sample):
    X, y, truth = simulated(400_000, link=lambda u: np.exp(0.02 * u), mean_link=lambda u: 0.03 * u)
    assert fit(X[:3000], y[:3000]).heteroscedasticity_pvalue_ > 0.01
    model = fit(X, y)
    assert model.heteroscedasticity_pvalue_ < 1e-10
    assert cosine_distance(model.variance_index_, truth.variance_index) < 0.03
    assert cosine_distance(model.mean_index_, truth.mean_index) < 0.03


def test_all_rows_add_a_column_that_the_sample_misses(small_sample):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300_000, 10))
    model = fit(X, np.exp((X[:, 0] + X[:, 1] + 0.03 * X[:, 2]) / 2) * rng.normal(size=300_000))
    assert np.flatnonzero(model.variance_index_).tolist() == [0, 1, 2]


def test_the_samples_error_in_the_mean_does_not_pass_for_spread(small_sample):
    X, _, truth = simulated(300_000, link="constant")
    y = truth.mean_link(X @ truth.mean_index) + np.random.default_rng(0).exponential(size=300_000)
    assert fit(X, y).heteroscedasticity_pvalue_ > 0.01


@pytest.mark.parametrize(
    "estimator", [IndexVolatilityRegressor(), IndexVolatilityRegressor(refine=False), SteinIndexEstimator()]
)
def test_n_passes_is_the_count_of_real_reads(tmp_path, tall, small_sample, small_tasks, estimator):
    write_group(tmp_path / "s", *tall[:2], chunks=(7000, 10))
    store = CountingStore(tmp_path / "s")
    X, y = store.arrays()
    estimator.fit(da.from_zarr(X), y)
    assert len(store.reads) == 18 and set(store.reads.values()) == {estimator.n_passes_}
    assert estimator.n_passes_ <= 5


def test_most_rows_dropped_still_fill_the_sample(tall, small_sample):
    X, y, truth, _ = tall
    model = fit(X, np.where(np.arange(60_000) % 10, np.nan, y), missing="drop")
    assert (model.n_samples_, model.n_dropped_) == (6000, 54_000)
    assert cosine_distance(model.variance_index_, truth.variance_index) < 1e-3


def test_wide_data_is_screened_with_correlated_columns(wide):
    _, _, truth, model = wide
    assert cosine_distance(model.variance_index_, truth.variance_index) < 1e-3
    assert cosine_distance(model.mean_index_, truth.mean_index) < 1e-3


def test_chance_seldom_brings_an_idle_column_into_an_index():
    def idle_in_use(seed):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1000, 60))
        model = fit(X, X[:, 0] + np.exp(X[:, 1] / 2) * rng.normal(size=1000))
        return model.mean_index_[2:].any() or model.variance_index_[2:].any()

    assert sum(map(idle_in_use, range(30))) <= 6


def test_wide_data_with_a_common_factor_needs_more_rounds():
    X, _, truth = simulated(4000, 1500, sparsity=5)
    rng = np.random.default_rng(0)
    X = X + rng.normal(size=(4000, 1))
    y = X @ truth.mean_index + np.exp(X @ truth.variance_index[:, 0] / 2) * rng.normal(size=4000)
    assert cosine_distance(fit(X, y).variance_index_, truth.variance_index) < 5e-3


def test_wide_data_of_constant_variance_is_not_fooled_by_the_screening():
    X, y, _ = simulated(1500, 4000, link="constant")
    assert fit(X, y, n_indices="auto").n_indices_ == 0


@pytest.mark.parametrize("parameters", [{"refine": False}, {"mean": LinearRegression()}])
def test_wide_data_takes_the_other_options(wide, parameters):
    X, y, truth, _ = wide
    assert cosine_distance(fit(X, y, **parameters).variance_index_, truth.variance_index) < 0.05


def test_wide_stores_are_read_in_panels_and_predictions_read_only_their_columns(tmp_path, wide, small_tasks):
    X, y, _, in_memory = wide
    write_group(tmp_path / "s", X, y, chunks=(1000, 100))
    store = CountingStore(tmp_path / "s")
    model = fit(*store.arrays())
    assert_same_fit(model, in_memory)
    assert model.n_passes_ == max(store.reads.values())
    store.reads.clear()
    np.testing.assert_allclose(model.predict_std(store.arrays()[0]).compute(), in_memory.predict_std(X))
    used = np.flatnonzero((model.mean_index_ != 0) | model.variance_index_.any(axis=1))
    assert {int(key.split("/")[-1]) for key in store.reads} == set(used // 100)


def test_data_both_tall_and_wide(wide, small_sample, small_tasks, monkeypatch):
    monkeypatch.setattr("daskivm.engine.columns._WINDOW_ROWS", 1500)
    X, y, _, in_memory = wide
    model = fit(da.from_array(X, (1000, 250)), y)
    assert cosine_distance(model.variance_index_, in_memory.variance_index_) < 2e-5


def test_gaps_in_wide_data_are_found_in_any_panel(wide, small_tasks):
    X, y = wide[0].copy(), wide[1].copy()
    X[[5, 9], 1999], X[9, 3], y[11] = np.nan, np.inf, np.nan
    lazy = da.from_array(X, (1000, 250))
    with pytest.raises(ValueError, match=r"column 3 \(1 row\), column 1999 \(2 rows\), y \(1 row\)"):
        fit(lazy, y)
    model = fit(lazy, y, missing="drop")
    assert model.n_dropped_ == 3
    assert_same_fit(model, fit(np.delete(X, [5, 9, 11], axis=0), np.delete(y, [5, 9, 11])))


@pytest.mark.parametrize("source", ["dask", "zarr"])
def test_predictions_are_lazy_and_go_straight_to_zarr(tmp_path, clean, source):
    write_group(tmp_path / "s", clean.X, clean.y, chunks=(300, 3))
    store = CountingStore(tmp_path / "s")
    X = store.arrays()[0] if source == "zarr" else da.from_zarr(store.arrays()[0]) + 0
    for method in ("predict", "predict_std", "predict_interval", "transform"):
        store.reads.clear()
        lazy, expected = getattr(clean.model, method)(X), getattr(clean.model, method)(clean.X)
        assert isinstance(lazy, da.Array) and lazy.shape == expected.shape and not store.reads
        assert source == "zarr" or lazy.chunks[0] == X.chunks[0]
        lazy.to_zarr(tmp_path / method)
        np.testing.assert_allclose(zarr.open_array(tmp_path / method)[:], expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("chunks", "fewest", "most"),
    [((2_000_000, 100), 8, 200), ((100, 100), 20, 200), ((2_000_000, 1), 10, 200)],
)
def test_tasks_are_sized_by_bytes_whatever_the_chunks(chunks, fewest, most):
    stored = zarr.create_array({}, shape=(2_000_000, 100), chunks=chunks, dtype=float)
    for X in (da.zeros(stored.shape, chunks=chunks), stored)[: 1 if chunks == stored.shape else 2]:
        with dask.config.set(num_workers=2):
            steps = Passes(as_table(X)).plan("mean index", [Sampler(1.0, seed=0)]).steps
        assert fewest <= len(steps) <= most
        assert {dask.utils.key_split(key) for key in steps} == {"mean-index"}
