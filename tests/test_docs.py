import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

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


def test_the_dask_ml_recipes_run_and_give_what_they_promise(client):
    found = run_python_of("docs/dask-ml.md")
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
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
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
