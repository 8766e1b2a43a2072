"""A value means at `predict` what it did at `fit`, by whatever route it comes."""

import json
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dask_ml.wrappers import ParallelPostFit
from lightgbm import LGBMRegressor
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from daskivm import IndexVolatilityRegressor, load, open_dataset
from daskivm.errors import DataWarning, InputError

from support import fit

QUICK = {"mean": "index", "spread": "index"}
ZONES = ["America/New_York", "Asia/Kolkata", "UTC", "Europe/Berlin"]


def table(seed=0, n=1500, zone="America/New_York"):
    """Every column moves the spread."""
    rng = np.random.default_rng(seed)
    when = pd.to_datetime(rng.integers(1.6e9, 1.7e9, n), unit="s", utc=True).tz_convert(zone)
    X = pd.DataFrame(
        {"when": when, "a": rng.normal(size=n), "zip": rng.choice(["02116", "10001", "07030"], n)}
    )
    X["city"] = rng.choice(["Paris, FR", "Köln", "NA", None], n)
    X.loc[rng.random(n) < 0.1, "a"] = np.nan
    log_std = (when.hour < 6) + X.a.fillna(2) / 3 + (X.zip == "02116") + (X.city == "NA")
    return X, (X.a.fillna(0) + np.exp(log_std.astype(float)) * rng.normal(size=n)).rename("y")


def opened(frame, route, folder, **choice):
    if route in ("csv", "parquet"):
        getattr(frame, f"to_{route}")(path := folder / f"t.{route}", index=False)
        return open_dataset(path, **choice)[0]
    return {"pandas": frame, "polars": pl.from_pandas(frame), "dask": dd.from_pandas(frame, 3)}[route]


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_by_one_route_predicts_the_same_by_any_other(seed, tmp_path, daskivm):
    routes = ["pandas", "polars", "dask", "csv", "parquet", "command"]
    X, y = table(seed, zone=ZONES[seed % 4])
    expected = fit(X, y, missing="keep", **QUICK).predict_std(X)
    if routes[seed] == "command":
        X.assign(y=y).to_csv("t.csv", index=False)
        daskivm(
            "fit", "t.csv", "--categorical", "zip", "--mean", "index", "--spread", "index", "--out", "m.json"
        )
    else:
        model = fit(
            opened(X, routes[seed], tmp_path, target=None), y, missing="keep", categorical=["zip"], **QUICK
        )
        model.save("m.json")
    for route, zone in zip(routes * 2, [ZONES[seed % 4]] * 6 + ZONES[1:] * 2, strict=True):
        new = X.assign(when=X.when.dt.tz_convert(zone))
        try:
            if route == "command":
                new.to_csv("new.csv", index=False)
                if (done := daskivm("predict", "m.json", "new.csv", "--out", "p.csv", "--overwrite")).status:
                    raise InputError(done.err)
                found = pd.read_csv("p.csv")["std"]
            else:
                found = np.asarray(load("m.json").predict_std(opened(new, route, tmp_path, target=None)))
            np.testing.assert_allclose(found, expected, rtol=1e-5)
        except InputError as error:  # text gives the offsets of a place with summer time, but not its name
            assert "'when' was fitted on times at the offsets" in str(error)
            assert routes[seed] in ("csv", "command") and zone != ZONES[seed % 4]


def trending(n=2000):
    rng = np.random.default_rng(0)
    day = rng.integers(0, 700, n)
    X = pd.DataFrame({"end": pd.Timestamp("2022-01-01") + pd.to_timedelta(day, "D"), "a": rng.normal(size=n)})
    return X.astype({"end": "M8[s]"}), np.exp(day / 350) * rng.normal(size=n), day


@pytest.mark.parametrize("share", [0.15, 0.6])
@pytest.mark.parametrize("word", ["0000-00-00", "open"])
def test_a_common_word_among_dates_is_named(word, share):
    X, y, _ = trending()
    with pytest.raises(InputError, match=f"'end' holds dates.*'{word}'"):
        fit(X.assign(end=X.end.astype(str).mask(X.index < share * len(X), word)), y)


@pytest.mark.parametrize("text", [False, True])
def test_dates_of_category_dtype_are_dates(text):
    X, y, _ = trending()
    given = X.assign(end=X.end.astype(str) if text else X.end).astype({"end": "category"})
    np.testing.assert_allclose(fit(given, y, **QUICK).predict_std(X), fit(X, y, **QUICK).predict_std(X))


@pytest.mark.parametrize(
    ("code", "share", "text"),
    [
        ("1900-01-01", 0.02, False),
        ("1970-01-01", 0.02, False),
        ("9999-12-31", 0.02, False),
        ("9999-12-31", 0.2, True),
    ],
)
def test_a_stock_date_is_a_missing_value_code(code, share, text):
    X, y, day = trending()
    coded = X.index < share * len(X)
    X.loc[coded, "end"] = np.datetime64(code, "s")
    X = X.astype({"end": str}) if text else X
    model = fit(X, y)
    assert model.verdict_ == "varies" and any(f"{code} in 'end'" in one for one in model.cautions_)
    assert np.std((np.log(model.predict_std(X)) - day / 350)[~coded]) < 0.1


def test_a_series_that_starts_on_a_stock_date_keeps_it():
    X, y, day = trending()
    assert not fit(X.assign(end=pd.to_datetime(day // 30 * 30, unit="D")), y).cautions_


@pytest.mark.parametrize("how", ["int96", "beside nanoseconds"])
def test_the_year_9999_stays_in_parquet(how, daskivm, clean):
    ends = np.array(["9999-12-31", "2020-02-03"] * 5, "M8[us]")
    rows = pa.Table.from_pandas(clean.frame[:10].assign(end=ends))
    pq.write_table(rows, "t1.parquet", use_deprecated_int96_timestamps=how == "int96")
    clean.frame[:1].assign(end=ends[1:2].astype("M8[ns]")).to_parquet("t2.parquet")
    np.testing.assert_array_equal(open_dataset("t*.parquet")[0].end.compute()[:10], ends)
    fit(clean.frame[clean.names], clean.y).save("m.json")
    daskivm("predict", "m.json", "t*.parquet", "--keep", "end", "--out", "p.parquet")
    np.testing.assert_array_equal(pd.read_parquet("p.parquet").end[:10], ends)


@pytest.mark.parametrize("years", [0, -24])
def test_a_year_that_may_come_first_is_refused_and_one_that_comes_last_is_read(years):
    X, y, _ = trending()
    X["end"] += pd.DateOffset(years=years)
    with pytest.raises(InputError, match=r"'end'.*ambiguous: the year may come first"):
        fit(X.assign(end=X.end.dt.strftime("%y-%m-%d")), y)
    last = fit(X.assign(end=X.end.dt.strftime("%d-%m-%y")), y, **QUICK)
    np.testing.assert_allclose(last.predict_std(X), fit(X, y, **QUICK).predict_std(X))


@pytest.mark.parametrize("labels", [range(8), [*"abcd", 4, 5, 6, 7]])
def test_columns_with_numbers_for_names_may_not_move(clean, labels, tmp_path):
    X = pd.DataFrame(clean.X, columns=labels)
    fit(X, clean.y).save(tmp_path / "m.json")
    model = load(tmp_path / "m.json")
    with pytest.raises(InputError, match="another order"):
        model.predict(X.iloc[:, ::-1])
    np.testing.assert_array_equal(model.predict(X), model.predict(clean.X))


@pytest.mark.parametrize(("fitted", "given"), [("f8", "f4"), ("f4", "f8"), ("f8", "1.10"), ("1.10", "f8")])
def test_a_number_is_one_level_in_any_precision_or_spelling(fitted, given):
    rng = np.random.default_rng(0)
    dose = pd.Series(rng.choice([0.1, 1.1, 2.7], 900))
    forms = {"f8": dose, "f4": dose.astype("f4"), "1.10": dose.map("{:.2f}".format)}
    model = fit(forms[fitted].to_frame("dose"), dose * rng.normal(size=900), categorical=["dose"], **QUICK)
    assert np.median(model.predict_std(forms[given].to_frame("dose")) / dose) == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(
        *(model.predict_std(forms[one].to_frame("dose")) for one in (fitted, given))
    )


def test_gaps_with_no_term_are_counted_at_fit_and_at_predict(daskivm):
    X, y, _ = trending()
    X.assign(y=y + X.a, a=X.a.astype(object).mask(X.index == 5, "#DIV/0!")).to_csv("t.csv", index=False)
    cautions = json.loads(daskivm("fit", "t.csv", "--json", "--out", "m.json").out)["cautions"]
    assert "stands in for gaps too few to have an effect of their own: 'a' (1 row)" in cautions[0]
    for name, gap in (("a", np.nan), ("end", pd.NaT)):
        with pytest.warns(DataWarning, match=rf"'{name}' \(9 of 9 rows\)"):
            load("m.json").predict_std(X[:9].assign(**{name: gap}))


def test_a_gap_that_the_sample_lacks_is_counted_too(small_sample):
    X = np.random.default_rng(0).normal(size=(30_000, 2))
    y, X[[7, 20_000], 1] = X.sum(axis=1) + np.random.default_rng(1).normal(size=30_000), np.nan
    assert "'x1' (2 rows)" in fit(X, y, missing="keep").cautions_[0]


@pytest.fixture(scope="module")
def mixed():
    X, y = table()
    X["wait"], X["count"] = pd.to_timedelta(X.a.fillna(0).abs(), "h"), pd.array(X.index % 7, "Int64")
    X = X.fillna({"a": 0.0, "city": "none"}).assign(day=X.when.dt.strftime("%Y-%m-%d"))
    return X, fit(X, y, **QUICK)


def test_one_row_may_be_transposed_or_a_dict_and_many_may_be_records(mixed):
    X, model = mixed
    expected, backwards = model.predict_std(X[5:8]), X.iloc[5:8, ::-1]
    for one in (X.iloc[5].to_frame().T, backwards.iloc[0].to_dict()):
        np.testing.assert_allclose(model.predict_std(one), expected[:1])
    for many in (backwards.to_dict("records"), backwards.to_dict("list")):
        np.testing.assert_allclose(model.predict_std(many), expected)


def test_parallel_post_fit_takes_text_and_nullable_columns(mixed):
    X, model = mixed
    with warnings.catch_warnings(action="error", category=DataWarning):
        found = ParallelPostFit(model).predict(dd.from_pandas(X, 3)).compute()
    np.testing.assert_allclose(found, model.predict(X))


def test_a_slice_of_a_dask_frame_has_its_rows(clean):
    X = clean.frame[clean.names]
    model, lazy = fit(X, clean.y), dd.from_pandas(clean.frame[:400], 4).loc[:250]
    np.testing.assert_allclose(model.predict(lazy[clean.names]).compute(), model.predict(X[:251]))
    assert fit(lazy[clean.names], lazy.y).n_samples_ == 251


BY_NAME = make_pipeline(make_column_transformer((OneHotEncoder(), ["city"]), ("passthrough", ["a"])), Ridge())


@pytest.mark.parametrize(
    "regressor", [BY_NAME, LGBMRegressor(n_estimators=40, num_leaves=6, verbosity=-1, n_jobs=1)]
)
def test_a_regressor_that_fails_on_terms_gets_the_columns(mixed, regressor):
    X = mixed[0]
    mean = X.a + 3 * (X.city == "Paris, FR")
    model = fit(X, mean + np.random.default_rng(0).normal(size=len(X)) / 3, mean=regressor, spread="index")
    assert np.std(model.predict(X) - mean) < 0.2


def test_a_regressor_that_fails_on_both_says_so(mixed):
    absent = make_pipeline(make_column_transformer(("passthrough", ["nowhere"])), Ridge())
    with pytest.raises(InputError, match=r"failed on the terms.*and on the table's columns"):
        IndexVolatilityRegressor(mean=absent).fit(mixed[0], mixed[0].a)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "dateutil/America/Argentina/Salta", "Japan", "+09:30"])
def test_any_kind_of_zone_is_kept_with_the_end_of_time_in_it(zone):
    X, y, _ = trending()
    X.loc[:40, "end"] = np.datetime64("9999-12-30T12", "s")
    X["end"] = X.end.dt.tz_localize("UTC").dt.tz_convert(zone)
    model = fit(X, y, **QUICK)
    np.testing.assert_allclose(
        model.predict_std(X.assign(end=X.end.dt.tz_convert("UTC"))), model.predict_std(X)
    )
