import logging
import threading
from types import SimpleNamespace

import pytest

from daskivm.engine.progress import Progress

from support import fit


def test_a_stage_in_memory_shows_its_name_once_it_lasts(monkeypatch, capsys):
    monkeypatch.setattr("daskivm.engine.progress._QUIET_SECONDS", 0.2)
    progress, threads, shown = Progress(shown=True), threading.enumerate(), ""
    with progress.stage("long"):
        with progress.stage("a pass", steps=2) as advance:
            advance()
            advance()
        for _ in range(100):
            threading.Event().wait(0.1)
            if "long" in (shown := shown + capsys.readouterr().err):
                break
    assert shown.index("100%") < shown.index("long")
    assert all(one in threads or "tqdm" in type(one).__module__ for one in threading.enumerate())


def test_the_log_names_every_stage_and_counts_no_time_twice(caplog, clean, monkeypatch):
    clock = iter(range(100))
    with caplog.at_level(logging.INFO, "daskivm"), monkeypatch.context() as patch:
        patch.setattr("daskivm.engine.progress.time", SimpleNamespace(perf_counter=lambda: next(clock)))
        progress = Progress(shown=False)
        with progress.stage("outer"), progress.stage("inner", tasks=4):
            pass
    assert [record.args for record in caplog.records] == [("inner", 4, 1), ("outer", 0, 2)]
    with caplog.at_level(logging.INFO, "daskivm"):
        fit(clean.X, clean.y)
    assert {"sample rows", "mean index", "correct the mean", "weigh the findings"} < {
        one.args[0] for one in caplog.records
    }


def test_a_failed_stage_closes_its_line():
    progress = Progress(shown=True)
    with pytest.raises(KeyError), progress.stage("fails"):
        raise KeyError
    assert progress._line is None
