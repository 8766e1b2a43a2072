"""Tries the last commit as a new user would, in new environments: its manual, a wheel and a git URL."""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from harness import run_parts

ROOT = Path(__file__).resolve().parent.parent
RUN_BY_CI = "scripts/test"
ALIKE = 0.8  # of a line; rounding differs between machines, and moves the last digits of a fit


@contextmanager
def new_user():
    """Yields a clone, and a function that runs a command there, in a new environment, for its output."""
    with tempfile.TemporaryDirectory() as folder:
        clone, venv = Path(folder, "daskivm"), Path(folder, "venv")
        subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        variables = os.environ | {"PATH": f"{venv}/bin:{os.environ['PATH']}", "DASKIVM_VENV": str(venv)}
        variables |= {"PYTHONPATH": "", "PYTHONSAFEPATH": "1"}  # so the installed copy runs, not the clone
        yield clone, partial(subprocess.check_output, cwd=clone, env=variables, text=True)


def manual(options):
    """Every block runs. Each line of a `text` block must be like one that the block before it printed."""
    with new_user() as (clone, run):
        for page in ("README.md", "docs/tutorial.md"):
            printed = ""
            for language, code in re.findall(r"```(\w+)\n(.*?)```", (clone / page).read_text(), re.DOTALL):
                if language == "text":
                    lines, shown = [*printed.splitlines(), "..."], code.splitlines()
                    if stale := [line for line in shown if not get_close_matches(line, lines, 1, ALIKE)]:
                        sys.exit(f"{page} shows {stale}, but the output was:\n{printed}")
                elif not code.startswith(RUN_BY_CI):
                    printed = run([*{"sh": ["bash", "-ec"], "python": ["python", "-c"]}[language], code])
            print(f"{page}: every block ran.")


def installs(options):
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame({"id": [f"{k:05}" for k in range(n)], "shop": rng.choice(["north", "south"], n)})
    table["day"] = pd.to_datetime(rng.integers(19_000, 19_700, n), unit="D")
    table["size"] = np.where(rng.random(n) < 0.05, np.nan, rng.normal(size=n))
    table["sales"] = rng.normal(size=n) * np.where(table.shop == "north", 2, 1)
    for source in (
        "pip wheel --quiet --no-deps . && pip install --quiet *.whl",
        "pip install --quiet git+file://$PWD",
    ):
        with new_user() as (clone, run):
            table.to_csv(clone / "raw.csv", index=False)
            commands = [
                source,
                "daskivm demo --rows 20000",
                "daskivm fit raw.csv --target sales --out model.json --report report.html --quiet",
                "daskivm predict model.json raw.csv --keep id --out out.csv --quiet",
            ]
            assert "where shop is north" in run(["bash", "-ec", "\n".join(commands)])
            assert "<svg" in (clone / "report.html").read_text() and len(pd.read_csv(clone / "out.csv")) == n
        print(f"{source}: demo, fit and predict ran.")


if __name__ == "__main__":
    run_parts(__doc__, [manual, installs])
