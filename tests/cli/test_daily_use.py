"""Where `score` finds a model to fail, and how the command and its pages speak."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import stats
from scipy.signal import lfilter

from daskivm import load
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import Clustering
from daskivm.model.baseline import CellSums, Split
from daskivm.model.schema import PLAIN
from daskivm.summary.facts import describe
from daskivm.summary.sections import Summary
from daskivm.summary.wording import quality

from support import fit


def sites(n, seed, louder=1.0, memory=0.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(site=rng.integers(33, size=n))
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=n))
    y = X.a + np.exp(X.b / 2) * np.where(X.site == 7, louder, 1) * noise
    return X.assign(site=[f"s{k}" for k in X.site], y=y)


@pytest.fixture
def saved(daskivm):
    sites(6000, 0).to_parquet("old.parquet")
    return daskivm("fit", "old.parquet", "--out", "m.json")


def words(result):
    return " ".join(result.out.split())


def test_a_site_that_the_model_does_not_read_is_named_and_so_is_a_range(daskivm, saved):
    new = sites(6000, 1, louder=3)
    new.to_parquet("site.parquet")
    text = words(daskivm("score", "m.json", "site.parquet", "--report", "r.html"))
    assert "spread has moved since the fit where site is s7" in text and "no clear change" not in text
    page = Path("r.html").read_text(encoding="utf-8")
    assert page.index("site.parquet") < page.index("s7") < page.index("CRPS") < page.index("What drives it")
    new = sites(6000, 1)
    new.assign(y=new.y + 1.5 * (new.c > 1.3)).to_parquet("range.parquet")
    assert re.search(
        r"mean has moved since the fit where c is between 1\.[23]",
        words(daskivm("score", "m.json", "range.parquet")),
    )


def test_unchanged_rows_in_time_order_raise_no_caution(daskivm):
    sites(8000, 0, memory=0.95).to_parquet("old.parquet")
    daskivm("fit", "old.parquet", "--out", "m.json")
    for seed in range(1, 6):
        sites(8000, seed, memory=0.95).to_parquet("new.parquet")
        assert json.loads(daskivm("score", "m.json", "new.parquet", "--json").out)["cautions"] == []


@pytest.mark.parametrize("parsed_once", [2**25, 0])
def test_the_scores_by_level_are_those_of_each_level_s_rows(daskivm, saved, monkeypatch, parsed_once):
    monkeypatch.setattr("daskivm.cli.data._PARSED_ONCE", parsed_once)
    new = sites(3000, 1).assign(region=["east", "west", None] * 1000, w=np.arange(3000) % 4)
    new.loc[5, "y"] = np.nan
    new.to_parquet("new.parquet", row_group_size=700)
    found = json.loads(
        daskivm("score", "m.json", "new.parquet", "--by", "region", "--weight", "w", "--json").out
    )
    by, rows = {level["level"]: level for level in found["by"]}, new[(new.region == "west") & (new.w > 0)]
    mean, std = load("m.json").predict(rows[["a", "b", "c", "site"]], return_std=True)
    assert set(by) == {"east", "west", "(missing)"} and by["west"]["rows"] == len(rows)
    assert by["west"]["log_likelihood"] == pytest.approx(
        np.average(stats.norm.logpdf(rows.y, mean, std), weights=rows.w)
    )
    assert sum(level["rows"] for level in by.values()) == found["rows"]


def test_a_number_is_scored_by_tenths_in_a_table_or_a_store(daskivm, saved):
    new = sites(2000, 1)
    new.to_csv("new.csv", index=False)
    by = json.loads(daskivm("score", "m.json", "new.csv", "--by", "b", "--json").out)["by"]
    assert [level["rows"] for level in by] == [200] * 10 and by[0]["crps"] < by[-1]["crps"] / 3
    assert "By site" in daskivm("score", "m.json", "new.csv", "--by", "site").out
    assert "no column named 'size'" in daskivm("score", "m.json", "new.csv", "--by", "size").err
    store = zarr.open_group("s.zarr")
    store["X"], store["y"], store["wave"] = new[list("abc")].to_numpy(), new.y.to_numpy(), np.arange(2000) % 2
    daskivm("fit", "s.zarr", "--out", "z.json")
    for name, sizes in (("x1", [200] * 10), ("wave", [1000] * 2)):
        by = json.loads(daskivm("score", "z.json", "s.zarr", "--by", name, "--json").out)["by"]
        assert [level["rows"] for level in by] == sizes


def test_score_says_only_what_it_knows_of_the_rows(daskivm, saved):
    sites(500, 1).to_parquet("new.parquet")
    fitted, new = (words(daskivm("score", "m.json", name)) for name in ("old.parquet", "new.parquet"))
    assert "flatter" in fitted and "flatter" not in new and "held-out" not in fitted + new


def test_fitted_rows_are_known_in_any_file_and_their_close_fit_is_no_change(daskivm):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 600))
    y = X @ rng.normal(size=600) / 10 + np.exp(X[:, 0] / 2) * rng.normal(size=800)
    fit(X, y).save("m.json")
    zarr.save_group("same.zarr", X=X, y=y)
    text = words(daskivm("score", "m.json", "same.zarr"))
    assert "flatter" in text and "has moved" not in text


def test_a_site_that_has_moved_is_named_among_rows_that_were_fitted(daskivm, saved):
    sites(6000, 0, louder=3).to_parquet("edited.parquet")
    text = words(daskivm("score", "m.json", "edited.parquet"))
    assert "flatter" in text and "where site is s7" in text


@pytest.mark.parametrize("columns", [64, 80])
def test_the_text_fits_the_terminal_and_loses_no_word(daskivm, saved, monkeypatch, columns):
    commands = ("show", "m.json", "--details"), ("score", "m.json", "old.parquet", "--by", "site")
    wide = [daskivm(*command).out for command in commands]
    monkeypatch.setenv("COLUMNS", str(columns))
    for command, expected in zip(commands, wide, strict=True):
        text = daskivm(*command).out
        assert max(map(len, text.splitlines())) <= columns and sorted(text.split()) == sorted(
            expected.split()
        )


def test_only_a_terminal_gets_progress_bars_unless_they_are_asked_for(daskivm, saved, monkeypatch):
    command = "score", "m.json", "old.parquet"
    assert saved.err == "" and "evaluate" in daskivm(*command, "--progress").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "evaluate" in daskivm(*command).err and daskivm(*command, "--quiet").err == ""


def test_errors_and_warnings_name_the_flag(daskivm, recwarn):
    sites(300, 0).rename(columns={"y": "price"}).to_csv("t.csv", index=False)
    assert "--target" in daskivm("fit", "t.csv").err
    found = daskivm("fit", "t.csv", "--target", "price", "--out", "predictions.csv", "--report", "r.pdf")
    assert "--out writes a model, as JSON" in found.err and "--report writes a page, as HTML" in found.err


def test_a_holdout_is_told_alike_by_fit_and_show_and_a_loss_gets_its_cause(daskivm):
    sites(2000, 0).to_parquet("t.parquet")
    printed = daskivm("fit", "t.parquet", "--holdout", 0.25, "--out", "m.json").out
    assert "held-out rows" in printed and daskivm("show", "m.json").out == printed
    facts = describe(load("m.json"))
    facts["holdout"]["log_likelihood"] -= 1
    assert re.search(r"loses .*far rows.*CRPS.* gains", " ".join(Summary.of(quality(facts)).split()))


def test_many_columns_fit_one_screen_with_the_drivers_first():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(6000, 28))).add_prefix("measurement_number_")
    mean = np.exp(X @ np.full(28, 0.1) + X.iloc[:, 0] / 2)
    y = mean * (1 + np.exp(X.iloc[:, :6] @ np.full(6, 0.2)) * rng.normal(size=6000) / 5)
    text = fit(X, y).summary()
    assert len(text.splitlines()) <= 45 and max(map(len, text.splitlines())) <= 100
    assert text.index("What drives it") < text.index("index")


def test_the_index_leads_only_if_no_one_column_does():
    X = np.random.default_rng(0).normal(size=(4000, 4))
    for slopes, leads in (([0.3, 0.3, 0.3], True), ([0.6, 0.15, 0.15], False)):
        text = fit(X[:, :3], np.exp(X[:, :3] @ slopes) * X[:, 3]).summary()
        assert (text.index("one combination") < text.index("What drives it")) == leads


@pytest.mark.parametrize("louder", ["p", "q"])
def test_a_category_of_two_levels_has_one_sign(louder):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=3000), "shop": ["p", "p", "q"] * 1000})
    model = fit(X, np.exp(X.a / 2 + (X.shop == louder) / 2) * rng.normal(size=3000))
    by_column, by_term = (model.coef_table(by=by).standardised for by in ("column", "term"))
    assert by_column["shop"] == pytest.approx(by_term["shop=q"], rel=0.05)


def test_the_page_gives_drivers_then_reasons_then_the_index(daskivm):
    X = sites(8000, 0).drop(columns="site").assign(kind=["<b>", "plain"] * 4000)
    noise = np.random.default_rng(1).normal(size=8000)
    X.assign(y=np.exp(X.a * np.where(X.kind == "plain", 0.8, 0.2)) * noise).to_parquet("t.parquet")
    daskivm("fit", "t.parquet", "--report", "r.html", "--out", "m.json")
    page = Path("r.html").read_text(encoding="utf-8")
    places = [
        page.index(part)
        for part in ("What drives it", "strongest interaction", "riskiest rows", "along the index")
    ]
    riskiest = load("m.json").predict_std(X.drop(columns="y")).argmax() + 1
    assert places == sorted(places) and "<b>" not in page and "kind is plain" in page
    assert re.search(rf">{riskiest:,}</td>.*?a is \d", page)
    low, high = sorted(map(float, re.search(r"the spread by (\S+) where .*? by (\S+) where", page).groups()))
    assert (low, high) == pytest.approx(np.exp(2.56 * np.array([0.2, 0.8])), rel=0.25)


def test_the_error_of_a_cell_s_mean_matches_its_scatter_among_rows_in_time():
    rng, n = np.random.default_rng(0), 4000
    values, batch = {0: 1.0 * (np.arange(n) % 2)}, Batch(np.empty((n, 0)), np.zeros(n), np.arange(n))
    splits, sampling = [Split.of(0, values[0], PLAIN)], Clustering(serial_rows=n).sampling(batch)
    series = lfilter([np.sqrt(0.19)], [1, -0.9], rng.normal(size=(200, 4, n)))
    found = [CellSums.of(splits, PLAIN, values, departures, sampling).means() for departures in series]
    scatter = np.var([one.means[2] for one in found])
    # Student's t widens it by half, at the bar of so many cells.
    assert 1.1 < np.mean([one.variances[2] for one in found]) / scatter < 1.8


def test_a_fault_in_an_unused_column_does_not_stop_the_scores(daskivm, saved):
    sites(500, 1).assign(c=["broken"] + [1.5] * 499).to_csv("new.csv", index=False)
    found = daskivm("score", "m.json", "new.csv")
    assert found.status == 0 and "on 500 rows" in found.out and "'broken'" in found.err
