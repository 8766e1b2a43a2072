import re
import subprocess
import sys

import pytest

from daskivm import load

from support import ROOT


def test_the_readmes_example_runs(tmp_path, monkeypatch, capsys):
    [example] = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL
    )
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(example, names)
    assert "The variance depends on x" in capsys.readouterr().out
    assert names["cosine_distance"](load("model.json").variance_index_, names["truth"].variance_index) < 3e-4


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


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
