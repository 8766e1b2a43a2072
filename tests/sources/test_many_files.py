import bz2
import gzip
import lzma
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from daskivm import open_dataset
from daskivm.errors import InputError
from daskivm.sources.formats.csv_quotes import within_quotes

from support import assert_same_fit, fit


def read(path, **options):
    X, y = open_dataset(path, **options)
    return X.compute().assign(y=y.compute().to_numpy()).reset_index(drop=True)


def write(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    table = pa.table(table)
    return (
        pq.write_table(table, path)
        if path.suffix == ".parquet"
        else table.to_pandas().to_csv(path, index=False)
    )


def stored_as(rng, values):
    """Any type that holds these values exactly."""
    if np.isnan(values).all():
        return pa.nulls(len(values))
    kinds = [pa.float64(), pa.float32(), pa.decimal128(9, 2)]
    kinds += [pa.int8(), pa.int64()] * bool(np.all(np.nan_to_num(values) % 1 == 0))
    return pa.array([None if np.isnan(v) else Decimal(v) for v in values], pa.decimal128(9, 2)).cast(
        rng.choice(kinds)
    )


@pytest.mark.parametrize("seed", range(30))
def test_any_mix_of_files_orders_types_and_compressions_is_the_same_table(tmp_path, seed, monkeypatch):
    rng, kind = np.random.default_rng(seed), ("parquet", "csv", "feather")[seed % 3]
    monkeypatch.setattr("daskivm.sources.formats.arrow_files.PARTITION_BYTES", int(rng.choice([200, 2**20])))
    parts = []
    for k in range(rng.integers(2, 6)):
        n = rng.choice([0, 1, 7, 40]) if k else 9
        part = pd.DataFrame({name: rng.integers(-99, 99, n) / rng.choice([1, 4]) for name in "aby"})
        part["b"] = part.b.mask(rng.random(n) < rng.choice([0, 0.3, 1]))
        parts.append(part := part.assign(town=rng.choice(["Oslo", "NA", 'a "b", c'], n)))
        towns = pa.array(part.town.tolist(), rng.choice([pa.string(), pa.large_string()]))
        columns = {name: stored_as(rng, part[name].to_numpy()) for name in "aby"}
        columns["town"] = towns.dictionary_encode() if rng.random() < 0.5 else towns
        order = rng.permutation(list(columns)) if k else ["a", "b", "town", "y"]
        table = pa.table(
            {name.upper() if k and rng.random() < 0.3 else str(name): columns[name] for name in order}
        )
        path = tmp_path / f"part-{5 * k}.{kind}"
        if kind == "csv":
            pack = rng.choice([bytes, gzip.compress, lzma.compress, lambda text: bz2.compress(text, 1)])
            path.write_bytes(pack(table.to_pandas().to_csv(index=False).encode()))
        elif kind == "parquet":
            pq.write_table(
                table, path, int(rng.choice([3, 100])), compression=rng.choice(["none", "snappy", "zstd"])
            )
        else:
            feather.write_feather(table, path, rng.choice(["uncompressed", "lz4"]), chunksize=5)
    found, expected = read(tmp_path), pd.concat(parts)
    assert list(found) == ["a", "b", "town", "y"] and list(found.town) == list(expected.town)
    np.testing.assert_array_equal(found[list("aby")].astype(float), expected[list("aby")])


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("lacking", [0, 1])
def test_a_column_that_one_file_lacks_is_named_with_that_file(tmp_path, suffix, lacking):
    for k in (0, 1):
        write(
            tmp_path / f"p{k}.{suffix}",
            {"a": [1, 2], "y": [3, 4]} | ({} if k == lacking else {"extra": [5, 6]}),
        )
    with pytest.raises(InputError, match=rf"p{lacking}\.{suffix} has no column named 'extra'"):
        open_dataset(tmp_path)
    assert list(read(tmp_path, exclude="extra").a) == [1, 2, 1, 2]


def test_types_that_clash_are_named_with_their_files(tmp_path):
    write(tmp_path / "p0.parquet", {"a": [1], "y": [3]})
    write(tmp_path / "p1.parquet", {"a": ["one"], "y": [3]})
    with pytest.raises(InputError, match=r"'a' is int64 in .*p0.parquet, string in .*p1.parquet"):
        open_dataset(tmp_path)


def test_the_command_predicts_from_files_whose_types_differ(daskivm, clean):
    frame = clean.frame.copy()
    frame.iloc[:1000] = frame.iloc[:1000].round()
    write(Path("t/p0.parquet"), frame[:1000].astype(int))
    write(Path("t/p1.parquet"), frame[1000:])
    assert (
        daskivm("fit", "t", "--out", "m.json").status
        == daskivm("predict", "m.json", "t", "--out", "p.csv").status
        == 0
    )
    X = frame[clean.names]
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], fit(X, frame.y).predict(X), atol=1e-8)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("glob", ["", "/*/*/*"])
def test_folders_below_the_path_are_typed_columns(tmp_path, suffix, glob):
    root = tmp_path / "above=1" / "t"
    for year, town in ((9, "S%C3%A3o Paulo"), (10, "__HIVE_DEFAULT_PARTITION__")):
        write(root / f"year={year}" / f"town={town}" / f"p.{suffix}", {"a": [year, 0.5], "y": [3, 4]})
    found = read(f"{root}{glob}")
    assert list(found) == ["a", "year", "town", "y"] and list(found.year) == [9, 9, 10, 10]
    assert list(found.town.fillna("")) == ["São Paulo"] * 2 + [""] * 2


@pytest.mark.parametrize("below", ["", "/*/*.parquet", "/k=1"])
def test_a_delta_table_is_refused_by_name(tmp_path, below):
    write(tmp_path / "k=1" / "old.parquet", {"a": [1], "y": [3]})
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        open_dataset(f"{tmp_path}{below}")


def test_saved_indices_are_skipped_and_any_names_serve(tmp_path, clean):
    shuffled = clean.frame.set_axis(np.random.default_rng(0).permutation(2000))
    pq.write_table(pa.Table.from_pandas(shuffled).replace_schema_metadata(), tmp_path / "rewritten.parquet")
    shuffled.rename_axis("row").to_parquet(tmp_path / "named.parquet")
    clean.frame.set_axis(range(9), axis=1).to_parquet(tmp_path / "integers.parquet")
    clean.frame.set_axis(pd.MultiIndex.from_product([["m"], clean.frame]), axis=1).to_parquet(
        tmp_path / "two.parquet"
    )
    for name, target in (("rewritten", "y"), ("named", "y"), ("integers", "8"), ("two", "('m', 'y')")):
        assert np.array_equal(read(tmp_path / f"{name}.parquet", target=target), clean.frame)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_literal_paths_bookkeeping_and_empty_parts(tmp_path, suffix):
    for folder in ("run [a]", "out"):
        write(tmp_path / folder / f"p1.{suffix}", {"a": [1, 2], "y": [3, 4]})
        (tmp_path / folder / f"p0.{suffix}").touch()
        for name in ("_SUCCESS", f".p1.{suffix}.crc"):
            (tmp_path / folder / name).write_bytes(b"crc\0")
    write(tmp_path / "run a" / f"p1.{suffix}", {"a": [7, 7], "y": [7, 7]})
    for path in (tmp_path / "run [a]", tmp_path / "run [a]" / f"p1.{suffix}", f"{tmp_path}/out/*"):
        assert list(read(path).a) == [1, 2]


def test_one_huge_row_group_is_split_by_its_decoded_size(tmp_path, monkeypatch):
    monkeypatch.setattr("daskivm.sources.formats.arrow_files.PARTITION_BYTES", 2**20)
    pq.write_table(pa.table({name: np.arange(500_000) // 1000 for name in "aby"}), tmp_path / "t.parquet")
    X, y = open_dataset(tmp_path / "t.parquet")
    assert X.map_partitions(len).max().compute() * 3 * 8 <= 2**20
    assert np.array_equal(y.compute(), np.arange(500_000) // 1000)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_file_rewritten_after_opening_is_refused(tmp_path, clean, suffix):
    write(tmp_path / f"t.{suffix}", clean.frame)
    X, y = open_dataset(tmp_path / f"t.{suffix}")
    write(tmp_path / f"t.{suffix}", clean.frame * 2)
    with pytest.raises(InputError, match="has changed"):
        fit(X, y)


@pytest.mark.parametrize("large", [False, True])
def test_a_row_of_separators_gets_a_prediction_and_is_no_row_of_a_fit(daskivm, clean, monkeypatch, large):
    if large:
        monkeypatch.setattr("daskivm.sources.formats.csv_files.PARTITION_BYTES", 2**14)
    monkeypatch.delattr("daskivm.sources.formats.csv_partition.Parser._cell_by_cell")  # it is 30 times slower
    lines = clean.frame.to_csv(index=False).splitlines(keepends=True)
    Path("t.csv").write_text("".join([*lines[:6], "," * 8 + "\n", *lines[6:], "," * 8 + "\n"]))
    model = fit(*open_dataset("t.csv"), missing="drop")
    assert_same_fit(model, clean.model)
    model.save("m.json")
    assert daskivm("predict", "m.json", "t.csv", "--out", "p.parquet").status == 0
    np.testing.assert_allclose(
        pd.read_parquet("p.parquet")["mean"], np.insert(clean.model.predict(clean.X), 5, np.nan)
    )


@pytest.mark.parametrize("is_total", [False, True])
def test_an_unlabelled_total_is_judged_by_the_whole_file(tmp_path, clean, monkeypatch, is_total, recwarn):
    monkeypatch.setattr("daskivm.sources.formats.csv_files.PARTITION_BYTES", 2**14)
    pd.concat([clean.frame, clean.frame.sum().to_frame().T * (2 - is_total)]).to_csv(
        tmp_path / "t.csv", index=False
    )
    assert len(read(tmp_path / "t.csv")) == 2001 - is_total
    assert any("holds totals" in str(one.message) for one in recwarn) == is_total


def test_an_inch_mark_is_text_and_costs_no_speed(tmp_path, clean, monkeypatch):
    monkeypatch.setattr("daskivm.sources.formats.csv_files.PARTITION_BYTES", 2**14)
    monkeypatch.delattr("daskivm.sources.formats.csv_partition.Parser._cell_by_cell")
    text = clean.frame.assign(part=["PIPE"] + ["two\nlines"] * 1999).to_csv(index=False)
    (tmp_path / "t.csv").write_text(text.replace("PIPE", '5" pipe'))
    assert open_dataset(tmp_path / "t.csv")[0].npartitions > 10
    assert list(read(tmp_path / "t.csv").part) == list(pd.read_csv(tmp_path / "t.csv").part)


def test_row_ends_are_those_of_pythons_reader():
    import csv
    import io

    rng = np.random.default_rng(0)
    for _ in range(500):
        text = "".join(rng.choice(list('a,"\n'), 30)) + "\n"
        reader = csv.reader(io.StringIO(text + 'a"\n'))  # the last line closes any quote
        ends = [reader.line_num - 1 for _ in reader][:-1]
        units = np.frombuffer(text.encode(), np.uint8)
        assert list(np.flatnonzero(~within_quotes(units, np.flatnonzero(units == 10), ",", '"'))) == ends


@pytest.mark.parametrize("rows_before", [1, 100_000])
def test_an_endless_line_is_refused_with_the_limit(tmp_path, rows_before):
    (tmp_path / "t.csv").write_bytes(b"a,y\n" + b"1,2\n" * rows_before + b"7" * 40 * 2**20)
    with pytest.raises(InputError, match="line of over 16 MiB"):
        open_dataset(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("path", "way_out"), [("-", "Save the data to a file"), ("/dev/stdin", "to a file"), ("t.xlsx", "as CSV")]
)
def test_what_cannot_be_read_names_the_way_out(daskivm, path, way_out):
    assert way_out in daskivm("fit", path).err
