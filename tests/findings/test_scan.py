import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from daskivm import load
from daskivm.errors import DataWarning
from daskivm.kernels.batch import Batch
from daskivm.kernels.marginal import HIGHEST_POWER, marginal_tests
from daskivm.kernels.screening import ColumnScreen
from daskivm.report import write_report

from support import CountingStore, fit, many_small_effects, write_group

NOISE = {"normal": lambda rng, n: rng.normal(size=n), "lognormal": lambda rng, n: rng.lognormal(size=n)}


def test_pvalues_are_those_of_a_permutation_test():
    """For a common column and a rare one, against a skewed score."""
    rng, n = np.random.default_rng(0), 2000
    w = np.minimum(rng.exponential(size=n), 5)
    carriers = np.argsort(w)[[*range(1750, 1758), *range(500, 2000, 375)]]
    x = np.column_stack([np.isin(np.arange(n), carriers), w + 10 * rng.normal(size=n) > 1]).astype(float)
    batch = Batch(x, w, np.arange(n), factors=np.column_stack([w, 0 * w]))
    sums = ColumnScreen(highest_power=HIGHEST_POWER).compute(batch).centred()
    found = marginal_tests(sums, np.array([w.mean(), (w**2).mean(), (w**3).mean(), 0, 0, 0]), None)
    shuffled = np.array([rng.permutation(w) for _ in range(20_000)]) @ x
    np.testing.assert_allclose(found.pvalue, 2 * np.mean(shuffled >= w @ x, axis=0), rtol=0.25, atol=3e-4)
    np.testing.assert_allclose(found.change, [w[one == 1].mean() - w[one == 0].mean() for one in x.T])


@pytest.mark.parametrize("noise", NOISE)
@pytest.mark.parametrize("columns", ["rare", "heavy", "dosages"])
def test_the_level_holds_for_skewed_y_and_rare_columns(noise, columns):
    rng, n, d = np.random.default_rng(1), 1000, 20_000
    X = {
        "rare": lambda: sparse.csr_array(rng.random((n, d)) < 0.005, dtype=float),
        "heavy": lambda: rng.lognormal(size=(n, d)).astype(np.float32),
        "dosages": lambda: rng.binomial(2, 0.05, (n, d)).astype(np.int8),
    }[columns]()
    y = NOISE[noise](rng, n)
    found = fit(X, y, mean="index", spread="index").scan(X, y)
    assert 0.002 < (found.pvalue < 0.01).mean() < 0.015 and (found.pvalue < 0.001).mean() < 0.0017
    assert not (found.qvalue < 0.05).any()


def test_each_kind_of_column_is_found_with_its_ratio():
    rng, n = np.random.default_rng(0), 20_000
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=["up", "curved", "mean", "idle"]).assign(
        flag=rng.random(n) < 0.3,
        site=rng.choice(list("abcd"), n),
        town=rng.choice(list("abcd"), n),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D"),
        same=1.0,
        key=[f"id{k}" for k in range(n)],
    )
    log_std = (
        0.1 * X.up
        + 0.05 * X.curved**2
        - 0.3 * X.flag
        + 0.2 * (X.site == "c")
        + 0.3 * (X.day.dt.day_of_week == 6)
    )
    y = 3 * X["mean"] + np.exp(log_std) * rng.normal(size=n)
    found = fit(X, y).scan(X, y)
    assert list(found) == ["std_ratio", "z", "pvalue", "qvalue"] and list(found.index) == list(X)
    assert list(found.index[found.qvalue < 0.01]) == ["up", "curved", "flag", "site", "day"]
    truth = {"up": 0.256, "flag": -0.3, "site": 0.2, "day": 0.3}
    np.testing.assert_allclose(np.log(found.std_ratio[list(truth)]), list(truth.values()), atol=0.05)
    assert found.loc[["same", "key"]].isna().all(axis=None)
    tested = found.dropna()
    np.testing.assert_allclose(tested.pvalue, 2 * stats.norm.sf(tested.z.abs()))
    assert (np.sign(tested.z) == np.sign(np.log(tested.std_ratio))).all()
    np.testing.assert_allclose(tested.qvalue, stats.false_discovery_control(tested.pvalue))


def test_the_level_holds_for_grouped_rows():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(100), 20)
    X = rng.normal(size=(100, 3000))[group] + rng.normal(size=(2000, 3000)) / 2
    y = np.exp(rng.normal(size=100)[group] / 2 + X[:, 0] / 2) * rng.normal(size=2000)
    model = fit(X, y, serial=False, mean="index", spread="index")
    assert (model.scan(X, y).pvalue < 0.01).mean() > 0.1
    found = model.fit(X, y, groups=group).scan(X, y, group)
    assert (found.pvalue < 0.01).mean() < 0.015 and found.pvalue.idxmin() == "x0"
    with pytest.warns(DataWarning, match="Pass groups"):
        assert (model.scan(X, y).pvalue < 0.01).mean() < 0.015


def test_the_command_reads_once_and_writes_the_table(daskivm, clean):
    write_group("t.zarr", clean.X, clean.y)
    clean.model.save("m.json")
    store = CountingStore("t.zarr")
    expected = clean.model.scan(*store.arrays())
    assert set(store.reads.values()) == {1}
    assert (
        f"goes with {(expected.qvalue <= 0.05).sum()} of them"
        in daskivm("scan", "m.json", "t.zarr", "--out", "s.csv").out
    )
    np.testing.assert_allclose(pd.read_csv("s.csv", index_col="column"), expected)
    assert daskivm("scan", "m.json", "t.zarr", "--out", "s.csv").status == 1
    np.testing.assert_allclose(load("m.json").scan(clean.X, clean.y), expected)


def test_only_a_wide_report_plots_the_scan(tmp_path, clean):
    X, y = many_small_effects(1000, 150)
    write_report(fit(X, y), X, y, tmp_path / "wide.html")
    write_report(clean.model, clean.X, clean.y, tmp_path / "narrow.html")
    wide, narrow = ((tmp_path / f"{name}.html").read_text() for name in ("wide", "narrow"))
    assert "> x5 <" in wide.partition("Every column alone")[2] and "Every column alone" not in narrow


def test_an_idle_category_pays_for_the_search_over_its_levels():
    rng = np.random.default_rng(0)
    X = (
        pd.DataFrame(rng.choice(list("abcdefghij"), (3000, 30)))
        .add_prefix("c")
        .assign(x=rng.normal(size=3000))
    )
    y = X.x + rng.normal(size=3000)
    pvalues = fit(X, y, mean="index", spread="index").scan(X, y).pvalue
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
