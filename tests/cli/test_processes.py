import os
import re
import signal
import subprocess
import sys
import time
from importlib.metadata import version

import numpy as np
import pandas as pd
import psutil
import pytest

from support import command_line, fit, run_command, write_group


def test_the_demo_finds_the_true_columns():
    result = run_command("demo", "--rows", 30_000, "--progress")
    found, true = (
        re.search(f"{label}: +(.*)", result.stdout)[1] for label in ("Columns found", "True columns")
    )
    assert set(true.split(", ")) <= set(found.split(", ")) and len(found.split()) <= 11
    assert float(re.search(r"true variance index: (\S+)", result.stdout)[1]) < 1e-3
    assert "100%" in result.stderr and "Warning" not in result.stderr


def test_help_and_version_import_nothing_slow():
    for arguments in (["--version"], ["fit", "--help"]):
        command = [sys.executable, "-X", "importtime", *command_line(*arguments)[1:]]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        assert not re.search(r"\| +(numpy|dask|pandas|sklearn)$", result.stderr, re.MULTILINE)
        assert version("daskivm") in result.stdout or "--holdout" in result.stdout


def test_predict_imports_neither_the_fit_nor_a_cluster(tmp_path):
    X = np.random.default_rng(0).normal(size=(300, 3))
    model = fit(pd.DataFrame(X[:, 1:], columns=["a", "b"]), X.sum(axis=1))
    model.save(tmp_path / "m.json")
    (tmp_path / "new.csv").write_text("a,b\n0.5,1\n")
    arguments = command_line("predict", "m.json", "new.csv", "--out", "p.csv")[1:]
    command = [sys.executable, "-X", "importtime", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    assert not re.search(r"\| +(sklearn|distributed|daskivm.stages.adaptive)$", result.stderr, re.MULTILINE)
    expected = model.predict(pd.read_csv(tmp_path / "new.csv"))
    assert pd.read_csv(tmp_path / "p.csv")["mean"].to_numpy() == pytest.approx(expected)


def test_a_fault_on_a_worker_is_one_line(tmp_path, clean):
    write_group(tmp_path / "d.zarr", clean.X, clean.y)
    (tmp_path / "d.zarr/X/c/1/0").write_bytes(b"broken")
    result = run_command("fit", "d.zarr", "--workers", 1, "--quiet", cwd=tmp_path)
    assert result.returncode == 1 and re.fullmatch(
        r"Error: Could not read rows 500 to 999 .*\n", result.stderr
    )


@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
def test_ctrl_c_stops_the_loopback_cluster_and_leaves_nothing(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    command = command_line("demo", "--rows", 5_000_000)
    with subprocess.Popen(
        command, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as demo:
        try:
            deadline = time.monotonic() + 120
            while not list(tmp_path.glob("*/demo.zarr/X/c/*/0")):
                assert time.monotonic() < deadline and demo.poll() is None
                time.sleep(0.1)
            family = [psutil.Process(demo.pid), *psutil.Process(demo.pid).children(recursive=True)]
            listening = {
                c.laddr.ip for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN
            }
        finally:
            os.killpg(demo.pid, signal.SIGINT)
        errors = demo.communicate(timeout=60)[1]
    assert listening == {"127.0.0.1"}
    assert demo.returncode == 130 and "Traceback" not in errors
    survivors = psutil.wait_procs(family, timeout=5)[1]
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in survivors)
    assert not list(tmp_path.iterdir())
