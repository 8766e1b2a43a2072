import json
import pickle
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from daskivm import SteinIndexEstimator, load, open_dataset
from daskivm.errors import DataWarning, InputError
from daskivm.metrics import cosine_distance
from daskivm.sources.storage.file import File

from support import assert_close, assert_same_fit, fit, simulated


def shops(n=4000, seed=0):
    """The deviation is 3 times as large in one region, and twice at weekends or where age is missing."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "id": [f"{k:05}x" for k in range(n)],
            "region": rng.choice(["EU", "NA", "Asia", "Süd"], n, p=[0.4, 0.2, 0.2, 0.2]),
            "colour": rng.choice(list("abcdef"), n),
            "day": pd.Timestamp("2022-01-01") + pd.to_timedelta(rng.integers(0, 730, n), "D"),
            "age": np.where(rng.random(n) < 0.15, np.nan, rng.normal(size=n)),
            "size": rng.normal(size=n),
        }
    )
    std = 3.0 ** (X.region == "NA") * 2.0 ** (X.day.dt.weekday > 4) * 2.0 ** X.age.isna()
    return X, (2 * X["size"] + (X.colour == "b") + std * rng.normal(size=n)).rename("y"), std


@pytest.fixture(scope="module")
def shop():
    X, y, std = shops()
    return X, y, std, fit(X, y, missing="keep")


def test_a_level_the_weekend_and_a_gap_are_the_drivers(shop):
    X, _, std, model = shop
    ratios = model.drivers().std_ratio
    assert set(ratios.index) == {"region", "day", "age"} and not model.cautions_
    np.testing.assert_allclose(ratios[["region", "day", "age"]], [3, 2, 2], rtol=0.2)
    assert np.std(np.log(model.predict_std(X) / std)) < 0.08 and model.n_dropped_ == 0
    assert "Left out: id (ids or free text)." in model.summary() and "region=EU" in model.summary(
        details=True
    )
    assert "region=" not in model.summary()


def test_a_column_enters_as_a_whole_and_its_terms_have_names(shop):
    X, _, _, model = shop
    spread, mean = (
        pd.Series(one.ravel(), model.term_names_) for one in (model.variance_index_, model.mean_index_)
    )
    assert spread.filter(like="region=").all() and spread.filter(like="weekday=").all()
    assert mean.filter(like="colour=").all() and not spread.filter(like="colour=").any()
    assert spread.idxmax() == "region=NA" and spread["age is missing"] > 0 and "day trend" in spread
    assert not any("hour" in name for name in model.term_names_)
    terms = pd.get_dummies(X.region, prefix="region", prefix_sep="=").assign(
        **{"age is missing": X.age.isna()}
    )
    terms = terms.join(pd.get_dummies(X.day.dt.strftime("day weekday=%a")))
    assert_close(
        model.transform(X)[:, 0], terms[spread.index[spread != 0]].astype(float) @ spread[spread != 0]
    )


@pytest.mark.parametrize("source", ["dask", "category", "csv", "parquet", "cluster"])
@pytest.mark.parametrize("route", ["memory", "tall"])
def test_the_fit_is_the_same_from_any_source(source, route, tmp_path, request):
    """Sorted, so that most levels first appear in a later partition."""
    for fixture in ["small_sample"] * (route == "tall") + ["client"] * (source == "cluster"):
        request.getfixturevalue(fixture)
    X, y, _ = shops(3600)
    frame = X.assign(y=y).sort_values("region", kind="stable", ignore_index=True)
    expected = fit(frame.drop(columns="y"), frame.y, missing="keep")
    lazy = dd.from_pandas(frame, npartitions=5)
    if source in ("csv", "parquet"):
        getattr(lazy, f"to_{source}")(
            tmp_path / "t", **{"index" if source == "csv" else "write_index": False}
        )
        X, y = open_dataset(tmp_path / "t")
    else:
        lazy = lazy.astype({"region": "category"}) if source == "category" else lazy
        X, y = lazy.drop(columns="y"), lazy.y
    model = fit(X, y, missing="keep")
    assert_same_fit(model, expected)
    assert list(model.term_names_) == list(expected.term_names_) and model.n_passes_ == expected.n_passes_ + 1
    assert_close(model.predict_std(X).compute(), expected.predict_std(frame.drop(columns="y")), 1e-6)


@pytest.mark.parametrize("kind", ["numbers", "text", "category"])
def test_parquet_costs_no_pass_to_count_rows_or_find_levels(kind, tmp_path, monkeypatch):
    X, y, _ = shops(3600)
    X = X.select_dtypes("number").join(X[["region"] * (kind != "numbers")])
    X = X.astype({"region": kind}) if kind == "category" else X
    dd.from_pandas(X.assign(y=y), npartitions=3).to_parquet(tmp_path, write_index=False)
    opened, open_file = [], File.open
    lazy = open_dataset(tmp_path)
    monkeypatch.setattr(File, "open", lambda file: opened.append(file) or open_file(file))
    model, expected = fit(*lazy, missing="keep"), fit(X, y, missing="keep")
    assert_same_fit(model, expected)
    assert list(model.term_names_) == list(expected.term_names_)
    assert (model.n_passes_, len(opened)) == (1, 3)


@pytest.mark.parametrize("slip", ["eu", "EU.", "\uff25\uff35"])
def test_a_level_typed_another_way_is_named(slip):
    X, y, _ = shops(1200)
    X.loc[3, "region"] = slip
    [caution] = fit(X, y, missing="keep").cautions_
    assert f"{slip!r} beside 'EU' in 'region'" in caution


def test_parquet_too_large_to_hold_gets_the_same_holdout_and_report(daskivm, monkeypatch):
    X, y, _ = shops(2400)
    X.assign(y=y).to_parquet("t.parquet")
    flags = "fit", "t.parquet", "--holdout", 0.3, "--json", "--report", "r.html", "--overwrite"
    held = json.loads(daskivm(*flags).out)
    monkeypatch.setattr("daskivm.cli.data._PARSED_ONCE", 0)
    lazy = json.loads(daskivm(*flags).out)
    assert lazy["holdout"] == pytest.approx(held["holdout"]) and lazy["left_out"] == held["left_out"]


def test_rows_filtered_after_opening_are_counted_again(clean, tmp_path):
    frame = clean.frame.assign(kept=clean.frame.a > -1)
    dd.from_pandas(frame, npartitions=3).to_parquet(tmp_path, write_index=False)
    lazy = open_dataset(tmp_path, target=None)[0]
    lazy, frame = lazy[lazy["kept"]], frame[frame.kept]
    assert_same_fit(fit(lazy[clean.names], lazy["y"]), fit(frame[clean.names], frame.y))


def test_the_encoding_is_saved_and_unseen_levels_are_counted(shop, tmp_path):
    X, _, _, model = shop
    model.save(tmp_path / "model.json")
    new = X[:100].assign(region=["Mars"] * 7 + list(X.region[7:100]))
    for copy in (load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert copy.summary() == model.summary()
        assert np.array_equal(copy.predict_interval(X), model.predict_interval(X))
        with pytest.warns(DataWarning, match=r"unseen level.*'region' \(7 of 100 rows\)"):
            std = copy.predict_std(new)
    quiet, loud = (model.predict_std(new[:7].assign(region=level)) for level in ("EU", "NA"))
    assert np.all((quiet < std[:7]) & (std[:7] < loud))


def test_rare_levels_are_pooled_and_numbers_can_be_levels():
    rng = np.random.default_rng(0)
    shop = np.where(rng.random(20_000) < 0.2, 7, rng.integers(100, 5000, 20_000))
    X = np.column_stack([rng.normal(size=20_000), shop])
    y = X[:, 0] + 2.0 ** (shop == 7) * rng.normal(size=20_000)
    model = fit(X, y, categorical=[1])
    assert list(model.term_names_) == ["x0", "x1=7"]
    assert model.drivers().std_ratio["x1"] == pytest.approx(2, rel=0.05)
    assert_same_fit(fit(pd.DataFrame({"a": X[:, 0], "b": shop}), y, categorical=["b"]), model)
    with pytest.raises(InputError, match="Did you mean 'x1'"):
        fit(X, y, categorical=["x11"])


def test_nested_categories_and_two_indices():
    rng = np.random.default_rng(0)
    town = rng.integers(0, 12, 6000)
    X = pd.DataFrame({"town": town, "county": town // 4, "a": rng.normal(size=6000)})
    std = np.exp(town % 3 / 2) * (0.5 + X.a**2)
    model = fit(X, std * rng.normal(size=6000), categorical=["town", "county"], n_indices=2)
    assert (
        set(model.drivers().index[:2]) == {"town", "a"} and np.std(np.log(model.predict_std(X) / std)) < 0.15
    )


@pytest.mark.parametrize(
    ("step", "parts"), [("h", {"month", "weekday", "hour"}), ("D", {"month", "weekday"}), ("MS", {"month"})]
)
def test_calendar_terms_follow_the_resolution(step, parts):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"t": pd.date_range("1900-01-01", periods=2000, freq=step, tz="UTC")})
    model = fit(X, np.linspace(1, 3, 2000) * rng.normal(size=2000))
    assert {name.split()[1].split("=")[0] for name in model.term_names_} == parts | {"trend"}
    assert model.variance_index_[0, 0] > 0.99


def test_dates_saved_as_numbers_get_a_caution(clean):
    X = clean.frame[clean.names].assign(order_date=45_000 + clean.frame.index % 300, pay=45_000.0)
    assert [caution.split()[0] for caution in fit(X, clean.y).cautions_] == ["'order_date'"]


def test_numbered_rows_are_ids_only_by_name(clean):
    X = clean.frame[clean.names].assign(customer_id=np.arange(2000), grid=np.arange(2000))
    model = fit(X, clean.y)
    assert "Left out: customer_id (ids)." in model.summary() and list(model.term_names_) == list(X)


@pytest.mark.parametrize("route", ["memory", "tall", "wide"])
def test_gaps_in_arrays_are_kept(route, request):
    if route == "tall":
        request.getfixturevalue("small_sample")
    X, y, truth = simulated(6000 if route == "tall" else 2500, 600 if route == "wide" else 8)
    X[np.random.default_rng(0).random(X.shape) < 0.001] = np.nan
    X[0, 0], y[:5] = np.inf, np.nan
    model = fit(da.from_array(X, (1000, 200)), y, missing="keep")
    assert (model.n_dropped_, model.n_samples_) == (5, len(y) - 5)
    rows = [not name.endswith("missing") for name in model.term_names_]
    assert cosine_distance(model.variance_index_[rows], truth.variance_index) < 0.02
    assert np.isfinite(model.predict_interval(np.full((2, X.shape[1]), np.nan))).all()


def test_a_gap_that_the_fit_never_saw_is_predicted_and_counted(clean):
    model = fit(clean.X, clean.y, missing="keep")
    with pytest.warns(DataWarning, match="gap where the fit saw none.*2 of 2 rows"):
        found = model.predict(np.full((2, 8), np.nan))
    np.testing.assert_allclose(found, model.predict(clean.X.mean(axis=0, keepdims=True))[0], atol=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_one_message_lists_every_fault(lazy):
    X, y, _ = shops(300)
    X = X.assign(
        size=X["size"].round(2).astype(str), day=[f"{k % 12 + 1:02}/{k % 7 + 1:02}/2024" for k in range(300)]
    )
    X.loc[[17, 250], "size"] = "tbd", "see note"
    with pytest.raises(InputError) as caught:
        fit(dd.from_pandas(X, npartitions=3) if lazy else X, y)
    message = str(caught.value)
    assert "3 faults" in message and "'tbd' (row 17), 'see note' (row 250)" in message
    assert (
        "'day', day and month are ambiguous" in message
        and 'missing="keep"' in message
        and "--" not in message
    )


def test_the_published_estimator_keeps_no_gaps(clean):
    with pytest.raises(InputError, match="missing must be one of"):
        SteinIndexEstimator(missing="keep").fit(clean.X, clean.y)


def sparse_rows(n, d, seed=0):
    """A few common columns, two of which drive the spread, among many rare ones."""
    rng = np.random.default_rng(seed)
    X = sparse.hstack(
        [
            sparse.random_array((n, k), density=share, random_state=rng)
            for k, share in ((4, 0.2), (d - 4, 5 / d))
        ]
    ).tocsr()
    return X, 2 * X[:, [0]].toarray()[:, 0] + np.exp(X[:, [1, 2]].sum(axis=1)) * rng.normal(size=n)


@pytest.mark.parametrize("d", [30, 900])
@pytest.mark.parametrize("form", ["csr", "csc matrix", "dask"])
def test_sparse_x_gives_the_dense_fit(form, d):
    X, y = sparse_rows(3000, d)
    X.data[0] = np.nan
    given = {
        "csr": X,
        "csc matrix": sparse.csc_matrix(X),
        "dask": da.from_array(X.toarray(), (700, 400)).map_blocks(sparse.csr_array),
    }[form]
    model, expected = fit(given, y, missing="drop"), fit(X.toarray(), y, missing="drop")
    assert_same_fit(model, expected)
    assert set(model.drivers().index) == {"x1", "x2"} and model.n_dropped_ == 1
    np.testing.assert_allclose(
        np.asarray(model.predict_std(given)), expected.predict_std(X.toarray()), rtol=1e-6
    )


def test_rare_sparse_columns_are_found_though_a_uniform_sample_would_miss_them(small_sample):
    rng = np.random.default_rng(1)
    X = (sparse.random_array((60_000, 3000), density=0.002, random_state=rng) > 0).astype(float).tocsr()
    true = 1.0 * (np.arange(3000) < 3)
    model = fit(X, np.exp(1.2 * (X @ true)) * rng.normal(size=60_000))
    assert model.verdict_ == "varies" and cosine_distance(model.variance_index_, true) < 0.02


@pytest.mark.parametrize("route", ["memory", "tall"])
def test_an_index_of_levels_alone_keeps_their_ratios(route, request):
    if route == "tall":
        request.getfixturevalue("small_sample")
    rng, effects = np.random.default_rng(0), np.array([0, 0.3, 0.9, 0.9, -0.4])
    for _ in range(4):
        level = rng.choice(5, (20_000, 1), p=[0.6, 0.1, 0.1, 0.1, 0.1])
        model = fit(level, np.exp(effects[level[:, 0]]) * rng.normal(size=20_000), categorical=[0])
        assert cosine_distance(model.variance_index_, effects[1:]) < 0.01


def test_sparse_x_is_never_dense_as_a_whole():
    import tracemalloc

    X, y = sparse_rows(5000, 200_000)  # 8 GB if it were
    tracemalloc.start()
    model = fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6 and set(model.drivers().index[:2]) == {"x1", "x2"} and model.score(X, y) > 0.05


def read_output(path):
    if path.endswith("zarr"):
        return pd.DataFrame({name: array[:].tolist() for name, array in zarr.open_group(path).arrays()})
    return (
        pd.read_parquet(path)
        if path.endswith("parquet")
        else pd.read_csv(path, dtype=str, keep_default_na=False)
    )


@pytest.mark.parametrize(
    ("source", "out"), [("csv", "csv"), ("csv", "zarr"), ("parquet", "parquet"), ("parquet", "csv")]
)
def test_predict_keeps_columns_exactly_and_asks_only_for_those_in_use(
    source, out, shop, daskivm, monkeypatch
):
    monkeypatch.setattr("daskivm.cli.data._PARSED_ONCE", 0)
    monkeypatch.setattr("daskivm.sources.formats.csv_files.PARTITION_BYTES", 2**14)
    X, _, _, model = shop
    model.save("m.json")
    new = X.drop(columns="id").assign(code=[f"{k:03}" for k in range(len(X))], note="=1+1")
    new.loc[1:2, "note"] = "-5", "@me"
    getattr(new, f"to_{source}")(f"new.{source}", index=False)
    done = daskivm("predict", "m.json", f"new.{source}", "--keep", "code,note,size", "--out", f"p.{out}")
    assert done.status == 0, done.err
    found = read_output(f"p.{out}")
    assert list(found.code) == list(new.code) and np.array_equal(list(map(float, found["size"])), new["size"])
    assert list(found.note[:3]) == (["'=1+1", "-5", "'@me"] if out == "csv" else ["=1+1", "-5", "@me"])
    np.testing.assert_allclose(found["std"].astype(float), model.predict_std(X), rtol=1e-9)


def test_the_command_takes_a_raw_table_and_its_rows_add_up(daskivm):
    X, y, _ = shops(2000)
    X.assign(y=y.mask(y.index % 50 == 0), zip=X.index % 3, day=X.day.dt.strftime("%d/%m/%Y")).to_csv(
        "t.csv", index=False
    )
    facts = json.loads(
        daskivm(
            "fit",
            "t.csv",
            "--holdout",
            0.25,
            "--categorical",
            "zip",
            "--json",
            "--report",
            "r.html",
            "--out",
            "m.json",
        ).out
    )
    assert (
        facts["n_samples"] + facts["holdout"]["rows"] + facts["n_dropped"] == 2000
        and facts["n_dropped"] == 40
    )
    assert {one["name"] for one in facts["drivers"][:3]} == {"region", "day", "age"}
    assert facts["left_out"] == {"id": "ids or free text"} and "region=NA" in Path("r.html").read_text()
    assert sum(name.startswith("zip=") for name in load("m.json").term_names_) == 2


def test_the_command_lists_every_fault_in_its_own_words(daskivm):
    X, y, _ = shops(500)
    X = X.assign(y=y, day=[f"{k % 12 + 1:02}/{k % 7 + 1:02}/2024" for k in range(500)]).astype(
        {"size": object}
    )
    X.to_csv("dates.csv", index=False)
    X.loc[400, "size"] = "tbd"
    X.to_csv("t.csv", index=False)
    error = daskivm("fit", "t.csv", "--missing", "raise").err
    assert "'tbd' (t.csv, line 402)" in error.replace(f"{Path.cwd()}/", "") and "--day-first" in error
    assert "--missing keep" in error and "missing=" not in error and "categorical=" not in error
    for flag, months in (("--day-first", 7), ("--month-first", 12)):
        assert daskivm("fit", "dates.csv", flag, "--out", "m.json", "--overwrite").status == 0
        assert sum("month=" in name for name in load("m.json").term_names_) == months - 1
    assert "published estimator needs numbers" in daskivm("fit", "dates.csv", "--estimator", "published").err
