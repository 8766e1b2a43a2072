"""What tall data gains beyond its sample: every level, larger trees, and the tails."""

import logging
import re

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, spearmanr, t

from daskivm import IndexVolatilityRegressor, load
from daskivm.errors import DataWarning

from support import assert_same_fit, fit

pytestmark = pytest.mark.usefixtures("small_sample")


def stores(n=60_000, count=1000, seed=0, loudness=0.3):
    """Columns a, b and the store; y; the true log deviation; and the stores' true effects."""
    rng = np.random.default_rng(seed)
    truth, store = rng.normal(size=(2, count)) * [[1], [loudness]], rng.integers(0, count, n)
    X = np.column_stack([rng.normal(size=(n, 2)), store])
    log_std = truth[1, store] + loudness * X[:, 1]
    return X, truth[0, store] + X[:, 0] + np.exp(log_std) * rng.normal(size=n), log_std, truth


def test_every_level_has_its_effects_from_all_rows_in_any_chunking(small_tasks):
    X, y, log_std, truth = stores()
    model = fit(X, y, categorical=[2])
    table = model.level_table(2).rename(int).sort_index()
    assert table.rows.tolist() == np.bincount(X[:, 2].astype(int)).tolist() and model.n_passes_ <= 4
    # Sixty rows give a log deviation to 0.09, and a mean to 0.14. The sample has three.
    assert np.sqrt(np.mean((np.log(model.predict_std(X)) - log_std) ** 2)) < 0.1
    assert np.std(table.mean_effect - truth[0]) < 0.16 and spearmanr(table.std_ratio, truth[1])[0] > 0.93
    true_ratio = np.exp(truth[1] - truth[1].mean())
    assert np.mean((table.lower < true_ratio) & (true_ratio < table.upper)) == pytest.approx(0.9, abs=0.04)
    chunked = fit(da.from_array(X, (7001, 2)), y, categorical=[2])
    assert_same_fit(chunked, model)
    np.testing.assert_allclose(chunked.predict_std(X[:500]), model.predict_std(X[:500]), rtol=1e-6)


def test_a_few_levels_are_as_exact_as_in_memory_after_two_passes(monkeypatch):
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 10_000)
    X, y, _, _ = stores(100_000, 6, seed=1)
    tall = fit(X, y, categorical=[2])
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 100_000)
    whole = fit(X, y, categorical=[2])
    assert (tall.n_passes_, whole.n_passes_) == (2, 1)
    assert np.all(np.abs(tall.mean_index_ - whole.mean_index_) <= 1.5 * whole.mean_index_se_)
    assert np.all(np.abs(tall.variance_index_ - whole.variance_index_) <= 1.5 * whole.variance_index_se_)
    np.testing.assert_allclose(tall.predict(X), whole.predict(X), atol=0.04)


def test_two_names_for_one_category_do_not_count_it_twice():
    X, y, log_std, truth = stores()
    X = np.column_stack([X, -X[:, 2], X[:, 2] // 20])
    model = fit(X, y, categorical=[2, 3, 4])
    assert np.std(model.predict(X) - X[:, 0] - truth[0, X[:, 2].astype(int)]) < 0.2
    assert np.std(np.log(model.predict_std(X)) - log_std) < 0.12


@pytest.mark.parametrize("seed", range(3))
def test_many_levels_of_the_mean_alone_do_not_pass_for_spread(seed):
    assert fit(*stores(seed=seed, loudness=0)[:2], categorical=[2]).verdict_ == "constant"


def test_all_rows_find_a_category_too_faint_for_the_sample():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=300_000), rng.integers(0, 4, 300_000)])
    y = X[:, 0] + np.exp(0.03 * (X[:, 1] == 2)) * rng.normal(size=300_000)
    model = fit(X, y, categorical=[1])
    assert fit(X[:3000], y[:3000], categorical=[1]).verdict_ == "constant" != model.verdict_
    assert list(model.drivers().index) == ["x1"] and model.level_table(1).index[0] == "2"


def test_weights_count_in_the_levels_effects():
    X, y, _, truth = stores(count=300)
    spoilt = np.arange(len(y)) % 2 == 0
    model = IndexVolatilityRegressor(categorical=[2]).fit(
        X, y - 2 * spoilt * truth[0, X[:, 2].astype(int)], 1 - 0.999 * spoilt
    )
    assert np.std(model.level_table(2).rename(int).sort_index().mean_effect - truth[0]) < 0.14


def test_beyond_the_limit_levels_are_pooled_and_it_says_so(monkeypatch, small_tasks):
    for module in (
        "kernels.keyed",
        "stages.adaptive.sample.schema_choice",
        "stages.adaptive.findings.cautions",
    ):
        monkeypatch.setattr(f"daskivm.{module}.MOST_LEVELS", 2000)
    X, y, *_ = stores(count=10_000)
    model = fit(da.from_array(X, (7000, 3)), y, categorical=[2])
    kept = np.isin(X[:, 2], model.level_table(2).index.astype(int))
    assert 0.3 < kept.mean() < 0.5 and any("over 2,000 levels" in caution for caution in model.cautions_)
    assert list(fit(da.from_array(X, (9000, 3)), y, categorical=[2]).level_table(2).index) == list(
        model.level_table(2).index
    )
    with pytest.warns(DataWarning, match=f"{np.sum(~kept):,} of 60,000"):
        model.predict(X)


@pytest.mark.parametrize("lazy", [False, True])
def test_more_names_than_a_tally_holds_are_still_levels_and_ids_are_not(monkeypatch, lazy):
    monkeypatch.setattr("daskivm.sources.columns.census._MOST_NAMES", 100)
    X, y, *_ = stores(30_000, 5000)
    frame = pd.DataFrame(
        {"a": X[:, 0], "store": [f"s{k:.0f}" for k in X[:, 2]], "code": [f"r{i}" for i in range(30_000)]}
    )
    model = fit(dd.from_pandas(frame, 7) if lazy else frame, y)
    assert model.level_table("store").rows.to_dict() == frame.store.value_counts().to_dict()
    assert "code" not in " ".join(model.term_names_)


def chequered(n, seed=0):
    """A mean that needs many rows: each of 30 sites has its own step in b."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 2)), rng.integers(0, 30, n)])
    mean = X[:, 0] + 2 * np.sign(X[:, 1] - np.cos(X[:, 2] ** 2)) * np.sign(np.sin(X[:, 2] ** 2 + 1))
    return X, mean + np.exp(0.3 * X[:, 0]) * rng.normal(size=n), mean


def trees_of(model):
    return model._model.functions.mean.stack.trees


def test_trees_grow_on_more_rows_while_that_pays(caplog, tmp_path):
    (X, y, _), (new, _, mean) = chequered(75_000), chequered(5000, seed=1)
    with caplog.at_level(logging.INFO, "daskivm"):
        model = fit(X, y, categorical=[2])
    assert re.findall(r"mean trees on (\S+) rows", caplog.text) == ["600", "3,000", "15,000", "75,000"]
    assert len(trees_of(model).forests) == 1 and model.n_passes_ == 3 and model.verdict_ == "varies"
    errors = [np.std(one.predict(new) - mean) for one in (model, fit(X[:3000], y[:3000], categorical=[2]))]
    assert errors[0] < errors[1] / 2
    assert np.mean(pd.Series(y).between(*model.predict_interval(X).T)) == pytest.approx(0.9, abs=0.025)
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(load(tmp_path / "model.json").predict(new), model.predict(new))
    with pytest.warns(DataWarning, match="unseen"):
        unseen = model.predict(np.column_stack([new[:, :2], np.full(5000, 99)]))
    assert np.abs(unseen - new[:, 0]).max() < 3.5


def test_trees_stop_at_a_share_of_a_workers_memory_and_are_grown_there(client, caplog, monkeypatch):
    monkeypatch.setattr("daskivm.stages.adaptive.sample.tree_sample.MEMORY_SHARE", 0.002)
    monkeypatch.setattr("daskivm.solvers.boosting._advance", None)  # in this process
    X, y, mean = chequered(75_000)
    with caplog.at_level(logging.INFO, "daskivm"):
        model = fit(da.from_array(X, (20_000, 3)), y, categorical=[2], spread="index")
    most = int(re.findall(r"mean trees on (\S+) rows", caplog.text)[-1].replace(",", ""))
    assert 10_000 < most < 30_000 and np.std(model.predict(X) - mean) < 0.5


def test_rows_beyond_the_first_tree_sample_take_a_pass_of_their_own(caplog, monkeypatch):
    monkeypatch.setattr("daskivm.stages.adaptive.sample.tree_sample._ON_TRUST", 2)
    with caplog.at_level(logging.INFO, "daskivm"):
        model = fit(*chequered(30_000)[:2], categorical=[2])
    assert model.n_passes_ == 4 and re.search("gather more rows.*mean trees on 2\\d,", caplog.text, re.DOTALL)


def test_groups_stay_out_of_their_own_trees_on_all_rows():
    """A column that names the group would else let trees learn its shock, and shrink every interval."""
    rng, group = np.random.default_rng(0), np.arange(80_000) // 100
    X = np.column_stack([rng.normal(size=(80_000, 2)), rng.normal(size=800)[group]])
    y = 3 * np.sign(X[:, 0] * X[:, 1]) + rng.normal(size=800)[group] + rng.normal(size=80_000) / 2
    model = IndexVolatilityRegressor().fit(X[:40_000], y[:40_000], groups=group[:40_000])
    low, high = model.predict_interval(X[40_000:]).T
    assert len(trees_of(model).forests) == 5
    assert np.mean((low < y[40_000:]) & (y[40_000:] < high)) == pytest.approx(0.9, abs=0.04)


def with_pocket(kind, n, seed, inside=False):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("acd"))
    X["site"] = np.where(rng.random(n) < 0.02, rng.integers(0, 40, n), rng.integers(40, 43, n))
    if inside:
        X = X.assign(site=7) if kind == "level" else X.assign(d=norm.ppf(0.0005 * rng.random(n)))
    loud = {"tail": X.d < norm.ppf(0.0005), "level": X.site == 7, "none": False}[kind]
    return X, X.a + np.exp(0.3 * X.c) * np.where(loud, 10, 1) * rng.normal(size=n)


@pytest.mark.filterwarnings("ignore:.*outside the range")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["tail", "level"])
def test_a_rare_loud_pocket_is_fitted(kind, seed, tmp_path):
    model = fit(*with_pocket(kind, 180_000, seed), categorical=["site"])
    model.save(tmp_path / "model.json")
    for inside, tolerance in ((True, 0.1), (False, 0.01)):
        X, y = with_pocket(kind, 30_000, 9, inside)
        covered = y.between(*load(tmp_path / "model.json").predict_interval(X).T).mean()
        assert covered == pytest.approx(0.9, abs=tolerance)
    assert kind == "level" or re.search(r"where 'd' is at most -(2\.9|3\.[0-3])", " ".join(model.cautions_))


@pytest.mark.parametrize("seed", [7, 22, 23])
@pytest.mark.parametrize(("shift", "factor"), [(0, 10), (6, 1)])
def test_a_rare_level_that_stands_apart_is_as_right_as_all_rows_allow(shift, factor, seed, monkeypatch):
    """The sample holds some 15 of its 300 rows, far out along the index."""
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 10_000)
    rng, n = np.random.default_rng(seed), 200_000
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    X["site"] = np.where(rng.random(n) < 0.06, rng.integers(0, 40, n), rng.integers(40, 45, n))
    rare = X.site == 7
    mean, std = X.a + shift * rare, np.exp(0.3 * X.c) * np.where(rare, factor, 1)
    model = fit(X, mean + std * rng.normal(size=n), categorical=["site"])
    assert np.median((model.predict_std(X) / std)[rare]) == pytest.approx(1, abs=0.2)
    assert np.median(((model.predict(X) - mean) / std)[rare]) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_level_too_rare_for_the_samples_test_moves_the_mean_and_not_the_spread(seed, monkeypatch):
    """The sample holds some 9 of its 90 rows, and no other level matters."""
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 30_000)
    rng, n = np.random.default_rng(seed), 300_000
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    X["site"] = np.where(rng.permutation(n) < 90, 0, rng.integers(1, 30, n))
    rare = X.site == 0
    mean, std = X.a + 3 * rare, np.exp(0.3 * X.c)
    model = fit(X, mean + std * rng.normal(size=n), categorical=["site"])
    assert np.sqrt(np.mean((model.predict(X[rare]) - mean[rare]) ** 2)) < 0.3
    np.testing.assert_allclose(model.predict_std(X[rare]), std[rare], rtol=0.1)


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_a_category_that_is_constant_in_the_sample_spoils_no_other_row(seed):
    rng, n = np.random.default_rng(seed), 30_000
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    X["store"], X["kind"] = rng.integers(0, 300, n), np.where(rng.permutation(n) < 4, "odd", "usual")
    mean = X.a + np.sin(2 * X.b) + rng.normal(size=300)[X.store] + 3 * (X.kind == "odd")
    model = fit(X, mean + np.exp(0.3 * X.c) * rng.normal(size=n), categorical=["store"])
    assert np.std(model.predict(X) - mean) < 0.15


@pytest.mark.parametrize("seed", [8, 16])
def test_a_category_may_qualify_while_all_columns_are_being_tried(seed):
    X, y = with_pocket("none", 60_000, seed)
    table = fit(X, y + 2 * (X.site == 7), categorical=["site"]).drivers()
    assert table.index[0] == "c"


@pytest.mark.parametrize("df", [3, 8, 1000])
def test_the_far_tails_are_those_of_all_rows_and_make_no_pocket(df):
    X, _ = with_pocket("none", 180_000, df)
    y = X.a + np.exp(0.3 * X.c) * np.random.default_rng(0).standard_t(df, len(X))
    model = fit(X, y, categorical=["site"])
    low, high = model.predict_interval(X[:2000], coverage=0.9995).T
    # The sample of 3,000 has one row out there, and the table has 90.
    assert np.median((high - low) / 2 / np.exp(0.3 * X.c[:2000])) == pytest.approx(
        t.isf(0.00025, df), rel=0.12
    )
    assert not model.cautions_


@pytest.mark.parametrize("slope", [0, 0.03])
def test_with_trees_an_overturned_test_costs_no_further_pass(slope):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60_000, 5))
    mean = np.where(X[:, 0] > 0.3, X[:, 1] + X[:, 2], X[:, 3] - X[:, 1])
    model = fit(X, mean + np.exp(slope * X[:, 4]) * rng.normal(size=60_000))
    assert trees_of(model) and model.n_passes_ == 3
    assert model.variance_index_[4, 0] > 0.5 if slope else model.verdict_ != "varies"


def test_a_poor_start_from_all_rows_does_not_replace_an_index_that_the_sample_shows_clearly(monkeypatch):
    rng, asked = np.random.default_rng(0), []
    X = rng.normal(size=(30_000, 6))
    y = X[:, 0] + np.exp(0.09 * X[:, 1]) * rng.normal(size=len(X))
    monkeypatch.setattr(
        "daskivm.stages.adaptive.all_rows.retesting.stein_directions",
        lambda *_: asked.append(True) or [np.eye(6)[:, [5]]],
    )
    model = fit(X, y)
    assert asked and model.n_passes_ == 2 and list(model.drivers().index) == ["x1"]
