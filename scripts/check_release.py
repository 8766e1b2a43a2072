"""Tries the last commit as a new user would, in new environments: its manual, a wheel and a git URL."""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from harness import run_parts

ROOT = Path(__file__).resolve().parent.parent
RUN_BY_CI = "scripts/test"
TOLERANCE = 0.001  # of a number; rounding differs between machines, and moves the last digits of a fit
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e-?\d+)?"


def same(shown, printed):
    """Words must be equal. A number may differ by the tolerance, or by one in its last decimal place."""
    if not (re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)):
        return shown == printed
    one, other = (Decimal(text.replace(",", "")) for text in (shown, printed))
    last_place = 10.0 ** max(one.as_tuple().exponent, other.as_tuple().exponent) if "." in shown else 0
    return float(abs(one - other)) <= max(TOLERANCE * float(abs(one)), last_place * (last_place < 1))


def stale(shown, printed):
    """The first passage that was not printed in its turn, or None. A line of dots stands for any text."""
    words = partial(re.findall, rf"{NUMBER}|\w+|\S")
    rest = words(printed)
    for passage in re.split(r"^\.\.\.$", shown, flags=re.MULTILINE):
        wanted = words(passage)
        starts = range(len(rest) - len(wanted) + 1)
        start = next((k for k in starts if all(map(same, wanted, rest[k:]))), None)
        if start is None:
            return passage
        rest = rest[start + len(wanted) :]
    return None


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
    """Every block runs. A `text` block must show what the block before it printed."""
    with new_user() as (clone, run):
        for page in ("README.md", "docs/tutorial.md"):
            printed = ""
            for language, code in re.findall(r"```(\w+)\n(.*?)```", (clone / page).read_text(), re.DOTALL):
                if language == "text":
                    if passage := stale(code, printed):
                        sys.exit(f"{page} shows:\n{passage}\nBut the output was:\n{printed}")
                else:
                    code = re.sub(f"^{RUN_BY_CI}.*", "", code, flags=re.MULTILINE)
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
