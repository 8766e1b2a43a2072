import re
import subprocess
import sys
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr

from daskivm import load
from daskivm.metrics import cosine_distance, sine_distance

from check_release import stale
from support import ROOT


def run_python_of(page):
    names = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return SimpleNamespace(**names)


def test_the_readmes_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth = run_python_of("README.md").truth
    assert "The spread of y varies" in capsys.readouterr().out
    assert cosine_distance(load("model.json").variance_index_, truth.variance_index) < 3e-4


def write_reviews(rng, n=4000):
    words = rng.choice([f"word{k}" for k in range(300)], (n, 8))
    grips, bores = rng.random((2, n)) < 0.2
    text = pd.Series(map(" ".join, words)) + np.where(grips, " Gripping!", "") + np.where(bores, " dull", "")
    table = pd.DataFrame({"text": text, "rating": -2 * bores + (1 + 2 * grips) * rng.normal(size=n)})
    dd.from_pandas(table, npartitions=4).to_parquet("reviews.parquet")


def write_vcf_zarr(rng, variants=700, samples=3000):
    """As in version 0.3 of the specification. Returns the dosages, with NaN for a missing call."""
    calls = rng.choice(3, (variants, samples, 2), p=[0.6, 0.3, 0.1]).astype(np.int8)
    is_male = rng.random(samples) < 0.5
    calls[600:, is_male, 1] = -2
    dosage = np.sum(calls >= 1, axis=2, dtype=float)
    age = rng.uniform(20, 70, samples)
    height = 10 * is_male - 0.1 * age + 2 * dosage[5] + 1.6 ** dosage[610] * rng.normal(size=samples)
    for copies, share in ((slice(None), 0.02), (0, 0.005)):  # ./. and ./1
        lost = rng.random(dosage.shape) < share
        calls[lost, copies], dosage[lost] = -1, np.nan
    ids = np.array([f"{k:05}" for k in range(samples)], dtype="T")
    arrays = {
        "call_genotype": (calls, ["variants", "samples", "ploidy"]),
        "sample_id": (ids, ["samples"]),
        "contig_id": (np.array(["22", "X"], dtype="T"), ["contigs"]),
        "variant_contig": (np.int8(np.arange(variants) >= 600), ["variants"]),
        "variant_position": (100 * np.arange(variants, dtype=np.int32), ["variants"]),
    }
    group = zarr.open_group("cohort.vcz", mode="w", zarr_format=2, attributes={"vcf_zarr_version": "0.3"})
    for name, (values, dimensions) in arrays.items():
        chunks = [{"variants": 250, "samples": 1100}.get(one, 2) for one in dimensions]
        group.create_array(name, data=values, chunks=chunks, attributes={"_ARRAY_DIMENSIONS": dimensions})
    people = {"id": ids.tolist(), "age": age, "sex": np.where(is_male, "M", "F"), "height": height}
    pd.DataFrame(people).sample(samples - 100, random_state=0).to_csv("phenotypes.csv", index=False)
    return dosage


def test_the_vcf_zarr_recipe_finds_the_marker_through_missing_and_haploid_calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dosage = write_vcf_zarr(np.random.default_rng(0))
    found = run_python_of("docs/wide.md")
    np.testing.assert_array_equal(found.X["marker"].compute(), dosage.T)
    assert found.model.n_samples_ == 2900
    leader = found.drivers.iloc[0]
    assert (leader.contig, leader.position) == ("X", 61_000) and leader.importance > 0.8
    assert found.scanned.pvalue.idxmin() == "marker[610]"


def test_the_how_tos_give_what_they_promise():
    found = run_python_of("docs/how-to.md")
    assert list(found.relative.drivers().index) == ["age"] and found.model.drivers().index[0] == "size"
    assert found.price.between(*found.interval.T).mean() == pytest.approx(0.9, abs=0.02)
    assert found.covered == pytest.approx(0.9, abs=0.03)
    assert found.by_count.drivers().std_ratio["n"] == pytest.approx(np.sqrt(5 / 45), rel=0.15)


def test_the_dask_ml_recipes_run_and_give_what_they_promise(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_reviews(np.random.default_rng(0))
    found = run_python_of("docs/dask-ml.md")
    assert found.gripping.importance > 0.9 and found.gripping.std_ratio == pytest.approx(3, rel=0.1)
    assert found.indices.shape == (2000, 2) and found.indices.std().compute() == pytest.approx(1, abs=0.1)
    assert found.search.best_params_ == {"n_indices": 2}
    np.testing.assert_allclose(found.mean.compute(), found.wrapped.estimator.predict(found.X_test.compute()))
    streamed = found.stream.estimator_
    assert (
        streamed.n_samples_ == 6000
        and sine_distance(streamed.variance_index_, found.truth.variance_index) < 0.2
    )
    assert found.wrapped.transform(found.X_test).compute().shape == (2000, 1)
    assert found.wrapped.score(found.X_test, found.y_test) > 0.1


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


@pytest.mark.parametrize(
    ("printed", "passes"),
    [
        ("head\nmodel   -6.7169 on\n13,484 rows\nmore\ncut 2% 1.11 times", True),
        ("model -6.7171 on 13,484 rows cut 2% 1.12 times", True),
        ("model nan on 13,484 rows cut 2% 1.11 times", False),
        ("model -6.7369 on 13,484 rows cut 2% 1.11 times", False),
        ("model 6.7169 on 13,484 rows cut 2% 1.11 times", False),
        ("model -6.7169 on 13,484 rows cut 3% 1.11 times", False),
        ("model -6.7169 on 13,484 rows cut 2% 1.13 times", False),
        ("model -6.7169 on 13,484 rows cat 2% 1.11 times", False),
        ("cut 2% 1.11 times model -6.7169 on 13,484 rows", False),
        ("model -6.7169 on 13,484 rows cut 2%", False),
    ],
)
def test_the_release_check_allows_only_rounding(printed, passes):
    assert (stale("model -6.7169 on 13,484 rows\n...\ncut 2% 1.11 times\n", printed) is None) == passes


def test_the_quick_experiments_show_errors_falling_with_n(tmp_path):
    command = [
        sys.executable,
        ROOT / "scripts/paper_figures.py",
        ROOT / "configs/paper-quick.toml",
        "--out",
        tmp_path,
    ]
    table = subprocess.run(command, capture_output=True, text=True, check=True, timeout=240).stdout
    slopes = [float(slope) for slope in re.findall(r"\| (-?[\d.]+) \(", table)]
    assert len(slopes) == 6 and max(slopes) < -0.2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["quick-multiple.png", "quick-single.png"]
