"""No row is lost, mixed or spoilt in silence."""

import json
import re
import warnings
from datetime import UTC, datetime
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numcodecs
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from daskivm import load, open_dataset
from daskivm.engine.passes import Passes
from daskivm.errors import DataWarning, InputError, redacted
from daskivm.sources.containers import as_table
from daskivm.sources.storage.file import File
from daskivm.sources.zarr_arrays.local_chunks import LocalChunks

from support import assert_same_fit, fit, simulated, write_group


@pytest.mark.parametrize("cell", ["5", "Paris"])
def test_a_cell_that_holds_the_targets_name_is_no_header(tmp_path, cell):
    rows = "".join(f"{k},{k / 7},{'Paris' if k == 5 else 'Rome'}\n" for k in range(40))
    (tmp_path / "t.csv").write_text("a,price,city\n" + rows)
    with pytest.raises(InputError, match=f"no column named '{cell}'.*'price'"):
        open_dataset(tmp_path / "t.csv", cell)


@pytest.mark.parametrize("order", ["C", "F"])  # the latter goes through Zarr
@pytest.mark.parametrize("kept", [0.001, 0.5, 0.99])
def test_a_blosc_chunk_cut_short_is_named(tmp_path, clean, kept, order):
    write_group(tmp_path / "s", clean.X, clean.y, zarr_format=2, compressors=numcodecs.Blosc(), order=order)
    content = (chunk := tmp_path / "s/X/2.0").read_bytes()
    chunk.write_bytes(content[: max(int(kept * len(content)), 1)])
    with pytest.raises(InputError, match=r"rows 1,000 to 1,499.*X/2\.0 is cut short"):
        fit(*open_dataset(tmp_path / "s"))


def after_each_pass(monkeypatch, change):
    reduce = Passes.reduce
    monkeypatch.setattr(Passes, "reduce", lambda *arguments: (reduce(*arguments), change())[0])


def test_parquet_rewritten_under_dask_is_refused(tmp_path, clean, monkeypatch):
    monkeypatch.setattr("daskivm.engine.sample._MOST_ROWS", 1000)
    clean.frame.to_parquet(path := tmp_path / "t.parquet", compression=None)
    frame = dd.read_parquet(path)
    after_each_pass(
        monkeypatch, lambda: clean.frame.assign(b=-clean.frame.b).to_parquet(path, compression=None)
    )
    with pytest.raises(InputError, match="changed between two passes"):
        fit(frame[clean.names], frame.y)


def test_a_graph_that_rounds_otherwise_each_time_is_no_change(small_sample):
    X, y, _ = simulated(6000)
    rng = np.random.default_rng(0)
    lazy = da.from_array(X, 1000).map_blocks(lambda x: x * (1 + 5e-8 * rng.normal(size=x.shape)), dtype=float)
    assert fit(lazy, y).n_passes_ > 1


@pytest.mark.parametrize("cause", ["another scale", r"shape was \(6000, 8\), and is now \(6001, 8\)"])
def test_a_change_in_a_stores_metadata_is_named(tmp_path, small_sample, monkeypatch, cause):
    X = write_group(tmp_path / "s", *simulated(6000)[:2])["X"]
    data = open_dataset(tmp_path / "s")
    rescale, append = lambda: X.attrs.put({"scale_factor": 2.0}), lambda: X.append(X[:1])
    after_each_pass(monkeypatch, rescale if "scale" in cause else append)
    with pytest.raises(InputError, match=f"changed since it was opened.*{cause}"):
        fit(*data)


def test_a_users_own_way_to_take_chunks_applies(tmp_path, clean):
    X = write_group(tmp_path / "s", -clean.X, clean.y)["X"]
    assert_same_fit(fit(da.from_array(X, getitem=lambda array, key, **_: -array[key]), clean.y), clean.model)


def test_a_local_path_given_to_dask_is_decoded_directly(tmp_path, clean):
    write_group(tmp_path / "s", clean.X, clean.y)
    [variable] = as_table(da.from_zarr(str(tmp_path / "s/X"))).x.variables
    chunks = LocalChunks.of(zarr.open_array(tmp_path / "s/X"), variable.store)
    assert chunks and variable.store.root == tmp_path / "s/X"


@pytest.mark.parametrize("pattern", ["", "/*/*"])
def test_parts_with_no_suffix_and_linked_partitions_are_read(tmp_path, clean, pattern):
    for folder in ("t/k=1", "elsewhere"):
        (tmp_path / folder).mkdir(parents=True)
    for k, name in enumerate(["t/k=1/000000_0", "t/k=1/part-0.parquet", "elsewhere/part-0.parquet"]):
        clean.frame[10 * k : 10 * k + 10].to_parquet(tmp_path / name)
    (tmp_path / "t/k=2").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "t/_latest").symlink_to(tmp_path / "t")
    (tmp_path / "t/README.md").write_text("notes")
    with warnings.catch_warnings(action="error"):
        X, y = open_dataset(f"{tmp_path}/t{pattern}")
    assert y.compute().tolist() == clean.y[:30].tolist() and X.k.compute().tolist() == [1] * 20 + [2] * 10


def test_a_file_that_may_be_data_is_named_and_a_loop_of_links_is_refused(tmp_path, clean):
    clean.frame.to_csv(tmp_path / "a.csv")
    clean.frame.to_csv(tmp_path / "b.txt")
    with pytest.warns(DataWarning, match=r"left out.*b\.txt"):
        open_dataset(tmp_path)
    (tmp_path / "again").symlink_to(tmp_path)
    with pytest.raises(InputError, match="link to a folder that holds it"):
        open_dataset(tmp_path)


@pytest.mark.parametrize("way", ["data", "data/*/*.parquet", "*/*/*.parquet", "data/k=1"])
def test_an_iceberg_table_is_refused_however_it_is_reached(tmp_path, clean, way):
    for folder in ("metadata", "data/k=1"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "metadata/00001-a.metadata.json").write_text("{}")
    clean.frame.to_parquet(live := tmp_path / "data/k=1/a.parquet")
    with pytest.raises(InputError, match="Iceberg"):
        open_dataset(f"{tmp_path}/{way}")
    assert len(open_dataset([live])[1]) == len(clean.y)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text.replace('"extent": {', '"extemt": {'),
        lambda text: re.sub(r'("y_scale": \d\.)\d', r"\g<1>00", text),
        lambda text: text.replace('"sha256"', '"sha257"'),
        lambda text: text.replace('"format_version": 4', '"format_version": 2'),
    ],
)
def test_one_changed_character_in_a_model_file_is_refused(tmp_path, clean, spoil):
    clean.model.save(path := tmp_path / "m.json")
    path.write_text(json.dumps(json.loads(text := path.read_text()), indent=1, sort_keys=True))
    assert_same_fit(load(path), clean.model)
    path.write_text(spoil(text))
    with pytest.raises(InputError, match="damaged"):
        load(path)


@pytest.mark.parametrize(
    ("old", "new"), [('"extent": {', '"extemt": {'), ('"values": [', f'"values": [{10**400}, ')]
)
def test_an_unknown_key_or_a_huge_integer_in_an_older_file_is_refused(tmp_path, old, new):
    text = (Path(__file__).parents[1] / "data/format-2-raw.json").read_text()
    (tmp_path / "m.json").write_text(text.replace(old, new, 1))
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "m.json")


class Rounding(MemoryFileSystem):
    """As some S3 servers do, it answers for one file with the time in whole seconds."""

    def info(self, path, **_):
        return {
            "name": path,
            "size": 2,
            "type": "file",
            "LastModified": datetime(2024, 1, 1, tzinfo=UTC),
        } | self.storage_options


@pytest.mark.parametrize(
    ("listed", "now", "same"),
    [({}, {}, True), ({"ETag": '"a"'}, {"ETag": "a"}, True), ({"ETag": "a"}, {"ETag": "b"}, False)],
)
def test_a_file_is_the_same_by_its_etag_or_to_the_second(listed, now, same):
    (server := Rounding(**now)).pipe("/rounded", b"ab")
    file = File(
        server, "/rounded", {"size": 2, "LastModified": datetime(2024, 1, 1, 0, 0, 0, 431_000, UTC)} | listed
    )
    if same:
        assert file.marked_format() is None
    else:
        with pytest.raises(InputError, match="has changed"):
            file.marked_format()


def test_a_glob_is_no_secret():
    assert redacted("s3://b/part-?.csv is absent") == "s3://b/part-?.csv is absent"
    assert (
        redacted("Could not read http://h/my file?TOKEN: 403.") == "Could not read http://h/my file?***: 403."
    )


@pytest.mark.parametrize(
    "change",
    [
        {"chunk_grid": {"name": "hexagonal", "configuration": {}}},
        {"data_type": "float256"},
        {"codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "squeeze9"}]},
    ],
)
@pytest.mark.parametrize("matrix", ["X", "absent"])
def test_what_this_zarr_does_not_know_is_one_line(daskivm, clean, change, matrix):
    write_group("s.zarr", clean.X, clean.y)
    path = Path("s.zarr/X/zarr.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    done = daskivm("fit", "s.zarr", "--array", matrix)
    assert done.status == 1 and done.err.count("\n") == 1 and "cannot read an array" in done.err


@pytest.mark.parametrize(
    "text", ["report = false", "report = " + "[" * 5000, "random_state = " + "9" * 5000], ids=len
)
def test_odd_toml_is_one_line_and_writes_nothing(daskivm, clean, text):
    clean.frame.to_csv("t.csv", index=False)
    Path("c.toml").write_text(text)
    done = daskivm("fit", "t.csv", "--config", "c.toml")
    assert done.status == 1 and done.err.count("\n") == 1 and not Path("False").exists()


def test_a_very_wide_csv_is_refused_unless_its_features_are_named(tmp_path, monkeypatch, clean):
    monkeypatch.setattr("daskivm.sources.formats.csv_files.MOST_COLUMNS", 8)
    clean.frame.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match="9 columns, and the limit for CSV is 8"):
        open_dataset(tmp_path / "t.csv")
    assert open_dataset(tmp_path / "t.csv", features=["b"])[0].b.compute().tolist() == clean.frame.b.tolist()


def test_rows_between_two_stray_quotes_are_not_lost_in_silence(tmp_path):
    cities = ['"Rome' if k == 3 else 'Rome"' if k == 6 else "Rome" for k in range(20)]
    (tmp_path / "t.csv").write_text(
        "a,city,y\n" + "".join(f"{k},{city},1\n" for k, city in enumerate(cities))
    )
    with pytest.warns(DataWarning, match="'city' seems to hold whole rows"):
        open_dataset(tmp_path / "t.csv")[0].compute(scheduler="sync")
