"""show, score, and predict with quantiles and a target."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from daskivm import load

from support import ROOT, fit, write_group


def table(n, seed, louder=1.0, higher=0.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(shop=rng.choice(list("pq"), n))
    return X.assign(price=X.a + higher + louder * np.exp(X.b / 2) * rng.normal(size=n))


@pytest.fixture
def saved(daskivm):
    table(6000, 0).to_csv("old.csv", index=False)
    table(4000, 1).to_parquet("new.parquet")
    return daskivm("fit", "old.csv", "--target", "price", "--out", "m.json").out


def test_show_prints_what_fit_did(daskivm, saved):
    assert daskivm("show", "m.json").out == saved and "s.e." in daskivm("show", "m.json", "--details").out
    assert json.loads(daskivm("show", "m.json", "--json").out)["drivers"][0]["name"] == "b"
    for path in ROOT.glob("tests/data/format-[12]-*.json"):
        assert "expected" in path.name or "Variance index" in daskivm("show", path).out


def test_scores_are_their_formulas_and_have_the_keys_of_a_holdout(daskivm, saved):
    found, new, model = (
        json.loads(daskivm("score", "m.json", "new.parquet", "--json").out),
        table(4000, 1),
        load("m.json"),
    )
    held = json.loads(daskivm("fit", "old.csv", "--target", "price", "--holdout", 0.2, "--json").out)[
        "holdout"
    ]
    assert set(found) == {*held, "cautions"} and found["cautions"] == [] and found["rows"] == 4000
    y = new.pop("price").to_numpy()
    (lower, upper), (mean, std) = model.predict_interval(new).T, model.predict(new, return_std=True)
    misses = (lower - y) * (y < lower) + (y - upper) * (y > upper)
    assert found["interval_score"] == pytest.approx(np.mean(upper - lower + 20 * misses))
    assert found["log_likelihood"] == pytest.approx(stats.norm.logpdf(y, mean, std).mean())
    for key, scale, tolerance in (
        ("crps", std, 0.01),
        ("constant_crps", model._findings.constant_std, 0.002),
    ):
        z = (y - mean) / scale
        normal = scale * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
        assert found[key] == pytest.approx(normal.mean(), rel=tolerance)
    assert found["interval_score"] < 0.9 * found["constant_interval_score"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, ["no clear change", "CRPS"]),
        ({"louder": 1.4}, ["too narrow", "spread has moved", "1.4 times"]),
        ({"louder": 0.6}, ["too wide", "spread has moved", "0.6"]),
        ({"higher": 0.7}, ["mean has moved", "above"]),
    ],
)
def test_score_says_what_has_moved(daskivm, saved, change, words):
    table(4000, 1, **change).rename(columns={"price": "paid"}).drop(columns="c").to_csv("t.csv", index=False)
    text = " ".join(daskivm("score", "m.json", "t.csv", "--target", "paid", "--report", "r.html").out.split())
    page = Path("r.html").read_text(encoding="utf-8")
    assert all(word in text for word in words) and "interval score" in page
    assert ("has moved" in page) == ("check fails" in page) == bool(change)


def test_score_names_an_absent_target_and_counts_the_rows_that_it_skips(daskivm, saved):
    new = table(500, 1)
    new.drop(columns="price").to_csv("t.csv", index=False)
    assert "no column named 'price'" in daskivm("score", "m.json", "t.csv").err
    new.assign(price=new.price.mask(new.index < 7)).to_csv("t.csv", index=False)
    assert "7 rows were not scored" in daskivm("score", "m.json", "t.csv").err


@pytest.mark.parametrize("parsed_once", [2**25, 0])
def test_predict_adds_quantiles_and_surprises(daskivm, saved, monkeypatch, parsed_once):
    monkeypatch.setattr("daskivm.cli.data._PARSED_ONCE", parsed_once)
    flags = "--quantiles", "0.99,0.01", "--target", "price", "--keep", "price"
    assert daskivm("predict", "m.json", "new.parquet", *flags, "--out", "p.csv").status == 0
    found, new, model = pd.read_csv("p.csv"), table(4000, 1), load("m.json")
    assert list(found) == ["price", "mean", "std", "lower", "upper", "q0.99", "q0.01", "z", "cdf"]
    y = new.pop("price")
    np.testing.assert_allclose(found[["q0.99", "q0.01"]], model.predict_quantiles(new, [0.99, 0.01]))
    np.testing.assert_allclose(found.z, (y - found["mean"]) / found["std"])
    np.testing.assert_allclose(found.cdf, model.predict_cdf(new, y))
    assert stats.kstest(found.cdf, "uniform").pvalue > 0.001
    assert (
        "between 0 and 1"
        in daskivm("predict", "m.json", "new.parquet", "--quantiles", "99", "--out", "q.csv").err
    )


def test_a_store_is_scored_and_predicted_on_a_cluster(daskivm, clean, cluster):
    write_group("d.zarr", clean.X, clean.y)
    clean.model.save("m.json")
    where = "m.json", "d.zarr", "--scheduler", cluster.scheduler_address
    assert json.loads(daskivm("score", *where, "--json").out)["r_squared"] == pytest.approx(
        clean.model.score(clean.X, clean.y)
    )
    assert daskivm("predict", *where, "--target", "y", "--out", "p.parquet").status == 0
    np.testing.assert_allclose(pd.read_parquet("p.parquet").cdf, clean.model.predict_cdf(clean.X, clean.y))


def test_the_check_fails_wide_intervals_even_where_they_end_on_a_bound(daskivm):
    def floored(louder):
        rows = table(3000, 0, louder)
        return rows.assign(price=rows.price.clip(0))

    rows = floored(1.0)
    fit(rows.drop(columns="price"), rows.price).save("m.json")
    for louder, verdict in ((1.0, "passes"), (0.3, "fails")):
        floored(louder).to_csv("t.csv", index=False)
        daskivm("score", "m.json", "t.csv", "--report", "r.html", "--overwrite")
        assert f"calibration check {verdict}" in Path("r.html").read_text(encoding="utf-8")
