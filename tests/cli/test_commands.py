import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

from daskivm import load
from daskivm.metrics import cosine_distance

from support import ROOT, assert_same_fit, write_group


@pytest.fixture
def files(daskivm, clean):
    clean.frame.to_csv("t.csv", index=False)
    assert daskivm("fit", "t.csv", "--out", "m.json").status == 0


def read_predictions(path):
    if path.endswith("zarr"):
        return pd.DataFrame(
            {name: zarr.open_group(path)[name][:] for name in ("mean", "std", "lower", "upper")}
        )
    return (
        pd.read_parquet(path) if path.endswith("parquet") else pd.read_csv(path, float_precision="round_trip")
    )


@pytest.mark.parametrize("config", ["fit-default", "fit-published"])
def test_the_example_configs_simulate_and_fit(daskivm, config):
    assert daskivm("simulate", ROOT / "configs/simulate-small.toml", "--out", "d.zarr").status == 0
    result = daskivm(
        "fit", "d.zarr", "--config", ROOT / f"configs/{config}.toml", "--out", "m.json", "--progress"
    )
    assert "Variance index" in result.out and "Mean index" in result.out and "100%" in result.err
    truth = zarr.open_array("d.zarr/truth/variance_index")[:]
    assert cosine_distance(load("m.json").variance_index_, truth) < (1e-3 if config == "fit-default" else 0.2)


def test_json_holds_the_fit_and_nothing_else_is_printed(daskivm, files, clean):
    result = daskivm("fit", "t.csv", "--json", "--quiet")
    facts = json.loads(result.out)
    assert not result.err and facts["n_samples"] == 2000 and facts["heteroscedastic"]
    for term in facts["variance_indices"][0]:
        j = clean.names.index(term["name"])
        assert (term["coefficient"], term["se"]) == pytest.approx(
            (clean.model.variance_index_[j, 0], clean.model.variance_index_se_[j, 0])
        )
    assert_same_fit(load("m.json"), clean.model)


def test_holdout_is_disjoint_and_the_same_in_any_format(daskivm, files, clean):
    write_group("t.zarr", clean.X, clean.y)
    facts, again = (
        json.loads(daskivm("fit", data, "--json", "--holdout", 0.3).out) for data in ("t.csv", "t.zarr")
    )
    held = facts["holdout"]
    assert held["rows"] + facts["n_samples"] == 2000 and held["rows"] == pytest.approx(600, abs=60)
    assert held["log_likelihood"] > held["constant_log_likelihood"] + 0.1
    assert held["coverage"] == pytest.approx(0.9, abs=0.04) and again["holdout"] == pytest.approx(held)


def test_the_published_estimator_estimates_its_gaussian(daskivm, clean):
    mixing = np.eye(8) + 0.3
    pd.DataFrame(clean.X @ mixing + 5, columns=clean.names).assign(y=clean.y).to_csv("t.csv", index=False)
    assert (
        daskivm(
            "fit", "t.csv", "--estimator", "published", "--order", 1, "--no-split", "--out", "m.json"
        ).status
        == 0
    )
    assert cosine_distance(mixing @ load("m.json").variance_index_, clean.truth.variance_index) < 0.05


def test_columns_are_chosen_by_name_and_the_command_line_beats_the_config(daskivm, clean):
    clean.frame.rename(columns={"a": "a, b"}).assign(town="Oslo").to_csv("t.csv", index=False)
    Path("c.toml").write_bytes('[fit]\nfeatures = ["a, b", "c"]\nn-indices = 9\n'.encode("utf-8-sig"))
    for options, names in (
        (["--config", "c.toml", "--n-indices", 1], ["a, b", "c"]),
        (["--exclude", 'town,"a, b"', "--exclude", "h"], list("bcdefg")),
    ):
        assert daskivm("fit", "t.csv", *options, "--out", "m.json", "--overwrite").status == 0
        assert list(load("m.json").feature_names_in_) == names


@pytest.mark.parametrize("out", ["p.zarr", "p.parquet", "p.csv"])
def test_predict_matches_columns_by_name_and_keeps_the_order(daskivm, files, clean, monkeypatch, out):
    monkeypatch.setattr("daskivm.cli.data._PARSED_ONCE", 0)
    monkeypatch.setattr("daskivm.sources.formats.csv_files.PARTITION_BYTES", 2**13)
    new = clean.frame.iloc[:, ::-1].assign(extra="text")
    new.loc[17, "c"] = np.nan
    new.to_csv("new.csv", index=False)
    assert daskivm("predict", "m.json", "new.csv", "--out", out, "--missing", "raise").status == 1
    assert not Path(out).exists() and not list(Path().glob(".daskivm*"))
    assert (
        daskivm("predict", "m.json", "new.csv", "--out", out, "--missing", "drop", "--coverage", 0.5).status
        == 0
    )
    expected = np.column_stack(
        [*clean.model.predict(clean.X, True), clean.model.predict_interval(clean.X, 0.5)]
    )
    expected[17] = np.nan
    found = read_predictions(out)
    assert list(found) == ["mean", "std", "lower", "upper"]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_scheduler_gives_the_same_result_to_the_command_and_to_a_script(daskivm, clean, cluster):
    write_group("t.zarr", clean.X, clean.y)
    address = cluster.scheduler_address
    assert daskivm("fit", "t.zarr", "--scheduler", address, "--out", "m.json").status == 0
    assert daskivm("predict", "m.json", "t.zarr", "--scheduler", address, "--out", "p.zarr").status == 0
    script = [sys.executable, ROOT / "scripts/fit_on_cluster.py", address, "t.zarr", "--out", "s.json"]
    subprocess.run(script, check=True, capture_output=True, timeout=120)
    for path in ("m.json", "s.json"):
        assert_same_fit(load(path), clean.model)
    np.testing.assert_allclose(read_predictions("p.zarr")["mean"], clean.model.predict(clean.X))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit nowhere.csv", "nowhere.csv does not exist"),
        ("fit nowhere.zarr", "nowhere.zarr does not exist"),
        ("fit t.csv --target yy", "Did you mean 'y'"),
        ("fit t.csv --features a,y", "include the target"),
        ("fit t.csv --out m.json", "--overwrite"),
        ("fit t.csv --out t.csv --overwrite", "the input"),
        ("fit t.zarr --out t.zarr/m.json", "the input"),
        ("fit t.csv --out keep --overwrite", "neither a file nor a Zarr store"),
        ("fit t.csv --out no/m.json", "does not exist"),
        ("fit t.csv --out same --report same", "same file"),
        ("fit t.csv --config unknown.toml", "unknown key 'n_indexes'. Did you mean 'n_indices'"),
        ("fit t.csv --config bad.toml", "bad value for 'holdout'"),
        ("fit t.csv --config t.csv", "not valid TOML"),
        ("fit t.csv --holdout 2", "--holdout"),
        ("fit t.csv --n-indices many", "n_indices"),
        ("fit t.csv --tau 3", "--estimator published"),
        ("fit t.csv --mean orthogonal", "--estimator published"),
        ("fit t.csv --estimator published --mean auto", "--estimator default"),
        ("fit t.csv --estimator published --spread index", "--estimator default"),
        ("fit t.csv --design gamma:2,1", "support"),
        ("fit t.csv --design cauchy", "--design takes"),
        ("fit t.csv --workers 1 --memory-limit lots", "--memory-limit"),
        ("simulate unknown.toml --out d.zarr", "unknown key"),
        ("simulate link.toml --out d.zarr", "link must be one of"),
        ("predict t.csv t.csv --out p.csv", "not a daskivm model"),
        ("predict m.json short.csv --out p.csv", "no column named 'h'"),
        ("predict m.json t.csv --out p.txt", "must end in"),
        ("predict m.json t.csv --out t.csv --overwrite", "the input"),
    ],
)
def test_a_mistake_takes_a_line_or_two_and_changes_nothing(daskivm, files, clean, arguments, cause):
    write_group("t.zarr", clean.X[:20], clean.y[:20])
    clean.frame.drop(columns="h").head().to_csv("short.csv", index=False)
    Path("keep").mkdir()
    texts = {
        "unknown.toml": "n_indexes = 2",
        "bad.toml": "holdout = 'half'",
        "link.toml": "link = 'g9'",
        "keep/a": "",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    result = daskivm(*arguments.split(), "--quiet")
    assert result.status != 0 and not result.out
    assert cause in result.err and len(result.err.splitlines()) <= 2
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


def test_an_unreachable_scheduler_is_reported(daskivm, files):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = daskivm("fit", "t.csv", "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert result.status == 1 and "No Dask scheduler answered" in result.err


def test_overwrite_replaces_a_store_whole(daskivm):
    for rows in (3000, 50):
        Path("c.toml").write_text(f"n_samples = {rows}\nn_features = 12\nchunks = [1000, 5]")
        assert daskivm("simulate", "c.toml", "--out", "d.zarr", "--overwrite").status == 0
    assert zarr.open_array("d.zarr/X").shape == (50, 12) and not Path("d.zarr/X/c/2").exists()


def test_a_secure_scheduler_without_a_certificate_gets_one_line(daskivm, clean):
    clean.frame.to_csv("t.csv", index=False)
    found = daskivm("fit", "t.csv", "--scheduler", "tls://127.0.0.1:1")
    assert found.status == 1 and "needs a certificate" in found.err and found.err.count("\n") == 1
    assert daskivm("fit", "t.csv").status == 0  # no broken client is left as the default
