"""Fits that are stopped, by SIGKILL too, and run again."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.linear_model import Ridge

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator, load, open_dataset
from daskivm.engine.checkpoint import Checkpoint
from daskivm.engine.identity import identity_of
from daskivm.engine.tokens import token_of
from daskivm.errors import DataWarning
from daskivm.kinds import Kind
from daskivm.sources.containers import as_raw_table

from support import ROOT, CountingStore, assert_same_fit, many_small_effects, simulated, write_group

CHUNKS = 200
KILLED = """
import os, signal, sys, threading
import daskivm.engine.sample
from daskivm import IndexVolatilityRegressor, open_dataset
from daskivm.engine import checkpoint

daskivm.engine.sample._MOST_ROWS, left, replace = 3000, int(sys.argv[1]), os.replace

def cut_short(draft, path, one_at_a_time=threading.Lock()):
    global left
    with one_at_a_time:
        if (left := left - 1) == 0:
            os.truncate(draft, os.path.getsize(draft) // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        replace(draft, path)

os.replace = cut_short
IndexVolatilityRegressor(checkpoint="work", random_state=None).fit(*open_dataset(sys.argv[2]))
"""


class Stopped(BaseException):
    pass


@pytest.fixture
def stop(monkeypatch):
    """Runs some work, and stops it once it has saved so many pieces."""

    def stopped(work, pieces):
        save, left = Checkpoint.save, iter(range(pieces))

        def counted(*arguments):
            if next(left, None) is None:
                raise Stopped
            save(*arguments)

        with monkeypatch.context() as patch, pytest.raises(Stopped):
            patch.setattr(Checkpoint, "save", counted)
            work()

    return stopped


@pytest.fixture
def store(tmp_path, monkeypatch, small_sample):
    monkeypatch.chdir(tmp_path)
    X, y, _ = simulated(20_000)
    write_group("d.zarr", X, y, chunks=(len(X) // CHUNKS, 8))
    return X, y


@pytest.mark.parametrize("kind", [IndexVolatilityRegressor, SteinIndexEstimator])
@pytest.mark.parametrize("pieces", [20, 75])
def test_a_stopped_fit_goes_on_and_reads_little_twice(store, stop, kind, pieces):
    plain, counting = CountingStore("d.zarr"), CountingStore("d.zarr")
    expected = kind().fit(*plain.arrays())
    stop(lambda: kind(checkpoint="work").fit(*counting.arrays()), pieces)
    with dask.config.set(num_workers=3):
        model = kind(checkpoint="work").fit(*counting.arrays())
    assert_same_fit(model, expected)
    assert model.n_passes_ == expected.n_passes_ and not Path("work").exists()
    assert counting.reads.total() - plain.reads.total() <= CHUNKS / 10


@pytest.mark.parametrize(("pieces", "data"), [(30, "d.zarr"), (80, "d.zarr"), (14, "parts")])
def test_a_client_killed_in_mid_write_goes_on_with_its_seed_on_a_cluster(
    store, client, pieces, data, monkeypatch
):
    frame = pd.DataFrame(store[0]).add_prefix("x").assign(y=store[1], shop=np.tile(list("pqrs"), 5000))
    dd.from_pandas(frame, npartitions=10).to_parquet("parts", write_index=False)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    assert (
        subprocess.run([sys.executable, "-c", KILLED, str(pieces), data], env=environment).returncode
        == -signal.SIGKILL
    )
    before, saved, save = set(Path("work").glob("*.part")), [], Checkpoint.save
    monkeypatch.setattr(
        Checkpoint,
        "save",
        lambda self, name, value: saved.append(self._path(name)) or save(self, name, value),
    )
    monkeypatch.setattr(Checkpoint, "clear", lambda self: None)
    model = IndexVolatilityRegressor(checkpoint="work", random_state=None).fit(*open_dataset(data))
    resumed = len(saved)
    expected = IndexVolatilityRegressor(checkpoint="afresh", random_state=model._memory.origin.seed).fit(
        *open_dataset(data)
    )
    assert len(before) == pieces - 1 and resumed == len(saved) - resumed - len(before)
    np.testing.assert_allclose(model.variance_index_, expected.variance_index_, atol=1e-8)


def test_trees_are_not_grown_twice_and_keep_their_rows_on_smaller_workers(store, stop, monkeypatch):
    X, y = store[0], store[1] + 3 * (store[0][:, 0] * store[0][:, 1] > 0.3)
    expected = IndexVolatilityRegressor().fit(X, y)
    assert expected._model.functions.mean.stack.trees
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "clear", lambda self: None)
        IndexVolatilityRegressor(checkpoint="work").fit(X, y)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**20)
    monkeypatch.setattr("daskivm.stages.adaptive.corrections.trees.boost", None)
    np.testing.assert_allclose(
        IndexVolatilityRegressor(checkpoint="work").fit(X, y).predict(X), expected.predict(X)
    )


@pytest.mark.parametrize("change", ["a chunk", "a setting", "y in memory"])
def test_other_data_or_settings_are_noticed_and_other_files_stay(store, stop, change):
    Path("work").mkdir()
    Path("work/notes.part").write_text("mine")
    X, y = open_dataset("d.zarr")[0], store[1].copy()
    stop(lambda: IndexVolatilityRegressor(checkpoint="work").fit(X, y), 75)
    earlier, settings = set(Path("work").iterdir()), {"spread": "index"} if change == "a setting" else {}
    assert all(path.stat().st_mode & 0o077 == 0 for path in earlier if path.name != "notes.part")
    if change == "a chunk":
        zarr.open_array("d.zarr/X")[3000:3100] *= 2
    y[7] += change == "y in memory"
    with pytest.warns(DataWarning, match="other data or settings"):
        model = IndexVolatilityRegressor(checkpoint="work", **settings).fit(X, y)
    assert_same_fit(model, IndexVolatilityRegressor(**settings).fit(X, y))
    assert set(Path("work").iterdir()) == earlier


def test_a_change_that_no_stamp_shows_starts_the_fit_afresh(store, stop, monkeypatch):
    def lazy(scale):
        monkeypatch.setenv("SCALE", str(scale))
        X = da.from_array(store[0], (100, 8))
        return X.map_blocks(lambda block: block * float(os.getenv("SCALE"))), store[1]

    stop(lambda: IndexVolatilityRegressor(checkpoint="work").fit(*lazy(1.0)), 40)
    with pytest.warns(DataWarning, match="has changed since"):
        model = IndexVolatilityRegressor(checkpoint="work").fit(*lazy(2.0))
    assert_same_fit(model, IndexVolatilityRegressor().fit(*lazy(2.0)))


def test_damaged_pieces_are_computed_again(store, stop):
    stop(lambda: IndexVolatilityRegressor(checkpoint="work").fit(*open_dataset("d.zarr")), 75)
    for k, path in enumerate(sorted(Path("work").iterdir())[::7]):
        content = path.read_bytes()
        path.write_bytes([content[:-9], content[:20] + b"?" + content[21:], b""][k % 3])
    assert_same_fit(
        IndexVolatilityRegressor(checkpoint="work").fit(*open_dataset("d.zarr")),
        IndexVolatilityRegressor().fit(*store),
    )


def test_wide_data_and_a_frame_that_must_be_counted_resume_too(tmp_path, stop, small_tasks):
    X, y, _ = simulated(1500, 700)
    frame = dd.from_pandas(pd.DataFrame(X[:, :8]).add_prefix("x").assign(y=y), npartitions=12)
    for data in ((da.from_array(X, (500, 100)), y), (frame.drop(columns="y"), frame.y)):
        stop(lambda data=data: IndexVolatilityRegressor(checkpoint=tmp_path).fit(*data), 7)
        assert_same_fit(
            IndexVolatilityRegressor(checkpoint=tmp_path).fit(*data), IndexVolatilityRegressor().fit(*data)
        )
        assert not any(tmp_path.iterdir())


def test_the_command_keeps_its_work_until_the_model_is_written(store, daskivm, monkeypatch):
    flags = "fit", "d.zarr", "--checkpoint", "work", "--out", "m.json", "--json"
    with monkeypatch.context() as patch:
        # A job in the background ignores the signal itself.
        patch.setattr(
            IndexVolatilityRegressor, "save", lambda *_: signal.default_int_handler(signal.SIGINT, None)
        )
        assert daskivm(*flags).status == 130 and any(Path("work").iterdir())
    monkeypatch.setattr(Checkpoint, "save", None)
    assert json.loads(daskivm(*flags).out)["verdict"] == "varies" and not Path("work").exists()
    assert load("m.json").checkpoint is None
    assert "would replace or change" in daskivm("fit", "d.zarr", "--checkpoint", "d.zarr/work").err


@pytest.mark.parametrize(
    ("folder", "cause"), [(True, "local folder"), ("s3://b/c", "local folder"), (__file__, "Cannot keep")]
)
def test_a_bad_folder_is_refused(clean, folder, cause):
    with pytest.raises(ValueError, match=cause):
        IndexVolatilityRegressor(checkpoint=folder).fit(clean.X, clean.y)


def test_a_fit_stopped_among_the_passes_of_a_ridge_goes_on(tmp_path, stop, monkeypatch):
    monkeypatch.setattr("daskivm.stages.adaptive.all_rows.products.LARGE_PIECE", 0)
    X, y = many_small_effects()
    write_group(tmp_path / "s", X, y, chunks=(500, 600))
    store, estimator = CountingStore(tmp_path / "s"), IndexVolatilityRegressor(checkpoint=tmp_path / "work")
    whole = IndexVolatilityRegressor().fit(*store.arrays())
    stop(lambda: estimator.fit(*store.arrays()), 14)
    store.reads.clear()
    np.testing.assert_allclose(estimator.fit(*store.arrays()).predict(X), whole.predict(X), atol=1e-4)
    assert "small effects" in whole.summary() and min(store.reads.values()) <= whole.n_passes_ - 2


def test_a_compressed_file_that_was_mended_is_noticed(tmp_path, stop, small_sample):
    def work():
        frame = dd.read_csv(tmp_path / "t.csv.gz", blocksize=None)
        return IndexVolatilityRegressor(checkpoint=tmp_path / "work").fit(frame.drop(columns="y"), frame.y)

    X, y, _ = simulated(6000)
    table = pd.DataFrame(X).add_prefix("x")
    table.assign(y=np.r_[y[:1], 1e4, y[2:]]).to_csv(tmp_path / "t.csv.gz", index=False)
    stop(work, 4)
    table.assign(y=y).to_csv(tmp_path / "t.csv.gz", index=False)
    with pytest.warns(DataWarning, match="other data or settings"):
        assert_same_fit(work(), IndexVolatilityRegressor().fit(table, y))


def test_a_folder_that_fails_in_mid_fit_is_named(tmp_path):
    checkpoint = Checkpoint(tmp_path / "work", "a fit")
    shutil.rmtree(tmp_path / "work")
    with pytest.raises(ValueError, match=r"Cannot keep a checkpoint in .*work: No such file"):
        checkpoint.save("piece", 1)


def test_a_constant_that_changes_one_row_is_noticed(store, stop):
    def lazy(most):
        y = store[1].copy()
        y[5] = 1e4
        return da.from_array(store[0], (100, 8)), da.from_array(y, 100).clip(None, most)

    stop(lambda: IndexVolatilityRegressor(checkpoint="work").fit(*lazy(1e3)), 40)
    with pytest.warns(DataWarning, match="other data or settings"):
        model = IndexVolatilityRegressor(checkpoint="work").fit(*lazy(1e2))
    assert_same_fit(model, IndexVolatilityRegressor().fit(*lazy(1e2)))


def join_names(part):
    return part


def test_only_a_true_shuffle_is_refused(clean, tmp_path):
    frame, X = dd.from_pandas(clean.frame, npartitions=3), da.from_array(clean.X, 500)
    model, kept = IndexVolatilityRegressor(checkpoint=tmp_path), clean.X[:, 0] > -1
    assert model.fit(X[:, [0, 1, 3]], clean.y).n_features_in_ == 3
    assert model.fit(X[kept], clean.y[kept]).n_samples_ == kept.sum()
    assert model.fit(frame.map_partitions(join_names).drop(columns="y"), frame.y).n_samples_ == len(kept)
    with pytest.raises(ValueError, match="fixed order"):
        model.fit((shuffled := frame.shuffle("a")).drop(columns="y"), shuffled.y)


@pytest.mark.filterwarnings("error")
def test_a_regressor_of_a_class_that_is_defined_anew_resumes(store, stop):
    def work():
        class Own(Ridge):
            def predict(self, X):
                return super().predict(X)

        return IndexVolatilityRegressor(mean=Own(), checkpoint="work").fit(*open_dataset("d.zarr"))

    stop(work, 75)
    work()
    assert not Path("work").exists()


def test_the_same_fit_cannot_run_twice_on_one_folder(tmp_path):
    first = Checkpoint(tmp_path, "a fit")
    with pytest.raises(ValueError, match="already running"):
        Checkpoint(tmp_path, "a fit")
    first.release()
    assert Checkpoint(tmp_path, "a fit").resumed


def test_tokens_tell_apart_what_a_task_would_compute():
    values = [1, 1.0, "1", (1, 2), (2, 1), {1, 2}, np.arange(2), np.arange(2.0), np.sin, np.cos, min, max]
    values += [lambda x: x + 1, lambda x: x - 1, lambda x: x + 2, Ridge(1, tol=2), Ridge(2, tol=1)]
    assert len(set(map(token_of, values))) == len(values)
    assert token_of(("add-" + "a" * 32, 0)) == token_of(("add-" + "b" * 32, 0))
    assert token_of("a" * 32) != token_of("b" * 32)


def test_another_release_does_not_take_up_the_work(tmp_path, monkeypatch):
    Checkpoint(tmp_path, "a fit").release()
    monkeypatch.setattr("daskivm.engine.checkpoint.version", lambda _: "0")
    with pytest.warns(DataWarning, match="starts afresh"):
        assert not Checkpoint(tmp_path, "a fit").resumed


def test_the_same_text_read_with_another_order_of_dates_is_another_table():
    table = as_raw_table(pd.DataFrame({"day": ["01/02/2024", "03/04/2024"]}), np.arange(2.0))
    orders = Kind.DAY_FIRST, Kind.MONTH_FIRST, Kind.DAY_FIRST
    day_first, month_first, again = (identity_of(replace(table, date_order=order)) for order in orders)
    assert day_first == again != month_first
