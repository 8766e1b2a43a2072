"""Blocks of numbers beside ordinary columns, as people store them."""

import json
import sqlite3

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest
import xarray as xr
import zarr
from scipy import sparse

from daskivm import SteinIndexEstimator, load, open_dataset
from daskivm.engine.passes import Passes
from daskivm.errors import InputError
from daskivm.kernels.joined import Joined
from daskivm.kernels.screening import ColumnScreen
from daskivm.sources.containers import as_raw_table

from support import assert_same_fit, fit, many_small_effects, write_group

QUICK = {"mean": "index", "spread": "index"}


def mixed(seed=0, n=1200, d=6):
    """The block, the other columns, and y. Each kind of column moves the spread."""
    rng = np.random.default_rng(seed)
    block = rng.integers(0, 3, (n, d), dtype=np.int8)
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D")
    others = pd.DataFrame({"age": rng.normal(size=n), "site": rng.choice(["n", "e", "w"], n), "when": when})
    log_std = block[:, 2] / 2 + others.age / 3 + (others.site == "e") + (when.year == 2022)
    return block, others, (block[:, 0] + np.exp(log_std) * rng.normal(size=n)).to_numpy()


def spelt_out(block, others):
    return pd.concat([pd.DataFrame(block).add_prefix("g[").add_suffix("]"), others], axis=1)


def by_route(route, block, others, folder):
    lists = others.assign(g=list(block))[["g", *others]]
    if route in ("parquet", "feather"):
        getattr(lists, f"to_{route}")(folder / route)
        return open_dataset(folder / route, None)[0]
    if route == "zarr":
        coordinates = {"column": list(spelt_out(block, others))[: block.shape[1]]}
        variables = {"X": (("row", "column"), block)} | {k: ("row", others[k].to_numpy()) for k in others}
        xr.Dataset(variables, coordinates).to_zarr(folder / route, mode="w", consolidated=False)
        return open_dataset(folder / route, None, beside=list(others))[0]
    arrow = pa.table({"g": pa.FixedSizeListArray.from_arrays(block.ravel(), block.shape[1]), **others})
    lazy = {"age": da.from_array(others.age.to_numpy(), 700), "site": dd.from_pandas(others.site, 2)}
    return {
        "columns": lambda: spelt_out(block, others),
        "pandas": lambda: lists,
        "polars": lambda: pl.from_arrow(arrow),
        "dask": lambda: dd.from_pandas(arrow.to_pandas(types_mapper=pd.ArrowDtype), 3).query("age < 99"),
        "dict": lambda: {"g": block, **others},
        "sparse": lambda: {"g": sparse.csr_array(block), **others},
        "lazy dict": lambda: {"g": da.from_array(block, (170, 4)), **others, **lazy},
    }[route]()


ROUTES = ["columns", "pandas", "polars", "dask", "dict", "sparse", "lazy dict", "parquet", "feather", "zarr"]


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize(("seed", "route"), list(enumerate(ROUTES[1:])))
def test_a_block_by_any_route_is_its_columns_spelt_out(seed, route, tmp_path):
    block, others, y = mixed(seed)
    frame = spelt_out(block, others)
    expected = fit(frame, y, **QUICK)
    fit(by_route(route, block, others, tmp_path), y, **QUICK).save(tmp_path / "m.json")
    model = load(tmp_path / "m.json")
    assert list(model.feature_names_in_) == list(frame) and "g[2]" in model.drivers().index
    for other in ROUTES:
        found = model.predict_std(by_route(other, block, others, tmp_path))
        np.testing.assert_allclose(found, expected.predict_std(frame), rtol=1e-5, err_msg=other)
    block, others, y = mixed(seed + 100)
    X, frame = by_route(route, block, others, tmp_path), spelt_out(block, others)
    assert model.score(X, y) == pytest.approx(expected.score(frame, y))
    np.testing.assert_allclose(model.predict_cdf(X, y), expected.predict_cdf(frame, y), atol=1e-5)
    np.testing.assert_allclose(model.scan(X, y), expected.scan(frame, y), rtol=1e-3)
    assert_same_fit(model.partial_fit(X, y), expected.partial_fit(frame, y))


@pytest.mark.parametrize("stored", ["memory", "zarr", "panels", "sparse"])
def test_a_wide_block_stays_one_array_and_gives_the_fit_of_its_columns(stored, tmp_path, request):
    if stored == "panels":
        request.getfixturevalue("small_tasks")
    block, y = many_small_effects()
    block = np.round(block).astype(np.int8)
    others = pd.DataFrame({"age": np.linspace(0, 1, len(y)) * 7 % 1, "site": ["n", "e", "w"] * 500})
    y = y + others.age.to_numpy() + (others.site == "e").to_numpy()
    frame = pd.concat([others[["age"]], spelt_out(block, others[["site"]])], axis=1)
    given = {"memory": block, "sparse": da.from_array(block, 400).map_blocks(sparse.csr_array)}.get(stored)
    if given is None:
        given = write_group(tmp_path, block.astype(np.float32), y, (1500, 100))["X"]
    X = {"age": others.age, "g": given, "site": others.site}
    assert as_raw_table(X, y).blocks[1].dtype == given.dtype
    model, expected = fit(X, y), fit(frame, y)
    assert model.drivers().index[0] == "g[5]"
    assert np.corrcoef(model.predict(X), expected.predict(frame))[0, 1] > 0.99
    np.testing.assert_allclose(model.predict_std(X), model.predict_std(frame), rtol=1e-6)
    assert model.score(X, y) == pytest.approx(model.score(frame, y))
    np.testing.assert_allclose(model.scan(X, y).z, model.scan(frame, y).z, atol=1e-3)


def test_a_sweep_meets_a_block_in_its_own_type(monkeypatch):
    block, y = many_small_effects()
    seen, compute = set(), ColumnScreen.compute

    def watched(self, batch):
        seen.update(part.dtype.name for part in batch.x.parts)
        return compute(self, batch)

    monkeypatch.setattr(ColumnScreen, "compute", watched)
    fit({"g": block.astype(np.int8), "age": block[:, 0].astype(float)}, y)
    assert seen == {"int8", "float64"}


@pytest.mark.parametrize("seed", range(20))
def test_joined_parts_are_indexed_as_their_concatenation(seed):
    rng = np.random.default_rng(seed)
    parts = [rng.integers(9, size=(7, rng.integers(1, 4))).astype(one) for one in ("i1", "f8", "f4")]
    whole, rows, run = np.hstack(parts), rng.random(7) < 0.7, slice(*np.sort(rng.integers(11, size=2)))
    for key in (rows, (rows, run), (slice(2, 5), rng.integers(whole.shape[1], size=4))):
        np.testing.assert_array_equal(np.asarray(Joined(parts)[key]), whole[key])


@pytest.mark.filterwarnings("ignore:Some rows hold")
def test_one_row_and_gaps_in_lists():
    block, others, y = mixed()
    model = fit({"g": block, **others}, y, missing="keep", **QUICK)
    frame = spelt_out(block, others)[:3]
    row = {**others.iloc[0], "g": block[0].tolist()}
    np.testing.assert_allclose(model.predict_std(row), model.predict_std(frame[:1]))
    lists = others[:3].assign(g=[None, [1, 1, None, 0, 0, 0], block[2]])[["g", *others]]
    frame = frame.astype(dict.fromkeys(frame.columns[:6], float))
    frame.iloc[0, :6], frame.iloc[1, :6] = np.nan, [1, 1, np.nan, 0, 0, 0]
    np.testing.assert_allclose(model.predict_std(lists), model.predict_std(frame))
    np.testing.assert_allclose(model.predict_std(lists[:1]), model.predict_std(frame[:1]))
    with pytest.raises(InputError, match=r"'g' holds ragged lists: row 0 has 2 numbers.* 6"):
        model.predict(row | {"g": [1, 2]})


def test_ragged_lists_are_named_as_such(tmp_path):
    block, others, y = mixed()
    frame = others.assign(g=[row[: 2 + k % 3] for k, row in enumerate(block)], tags=[["a"]] * len(y))
    model = fit(frame, y, **QUICK)
    assert "g (ragged lists" in model.summary() and "tags (ids or free text)" in model.summary()
    assert np.isfinite(model.predict(frame[:1])).all()
    frame.assign(g=list(block))[:600].to_parquet(tmp_path / "0.parquet")
    frame[600:].to_parquet(tmp_path / "1.parquet")
    with pytest.raises(InputError, match="'g' holds ragged lists: row 600"):
        fit(open_dataset(tmp_path, None)[0], y)


def test_a_dict_names_the_value_that_does_not_fit(clean):
    with pytest.raises(InputError, match="'g' has 2,000, 'age' has 5"):
        fit({"g": clean.X, "age": np.arange(5)}, clean.y)
    with pytest.raises(InputError, match=r"X\['age'\] must be a column or a matrix"):
        fit({"g": clean.X, "age": 3}, clean.y)


def test_the_published_estimator_takes_blocks(clean):
    found = SteinIndexEstimator().fit({"a": clean.X[:, 0], "g": clean.X[:, 1:]}, clean.y)
    assert_same_fit(found, SteinIndexEstimator().fit(clean.X, clean.y))


def test_the_commands_take_a_list_column(daskivm):
    block, others, y = mixed()
    others.assign(g=list(block), y=y).to_parquet("t.parquet")
    assert "g[2]" in daskivm("fit", "t.parquet", "--out", "m.json").out
    assert not daskivm("predict", "m.json", "t.parquet", "--out", "p.csv", "--keep", "site").status
    np.testing.assert_allclose(
        pd.read_csv("p.csv")["std"], load("m.json").predict_std({"g": block, **others})
    )
    assert not daskivm("score", "m.json", "t.parquet").status
    others.assign(g=list(block), y=y + 0.01).to_parquet("t.parquet")
    assert "2,400 used" in daskivm("update", "m.json", "t.parquet", "--out", "u.json").out


def test_arrays_beside_a_matrix_are_named_until_they_are_used(daskivm):
    block, others, y = mixed()
    group = zarr.create_group("t.zarr")
    group.create_array("X", data=block.T, chunks=(4, 500), dimension_names=("marker", "person"))
    group.create_array("position", data=np.arange(6), dimension_names=("marker",))
    for name, values in {"y": y, "age": others.age.to_numpy(), "site": others.site.to_numpy("T")}.items():
        group.create_array(name, data=values, dimension_names=("person",))
    left_out = json.loads(daskivm("fit", "t.zarr", "--json").out)["left_out"]
    assert list(left_out) == ["age", "site"] and "--beside" in left_out["age"]
    assert "age (not read" in fit(*open_dataset("t.zarr", exclude="site"), **QUICK).summary()
    facts = json.loads(daskivm("fit", "t.zarr", "--beside", "age,site", "--json", "--out", "m.json").out)
    assert not facts["left_out"] and {one["name"] for one in facts["drivers"]} >= {"x2", "age", "site"}
    assert not daskivm("predict", "m.json", "t.zarr", "--out", "p.csv").status
    frame = pd.DataFrame(block).add_prefix("x").assign(age=others.age, site=others.site)
    np.testing.assert_allclose(pd.read_csv("p.csv")["std"], load("m.json").predict_std(frame))
    assert not daskivm("score", "m.json", "t.zarr").status
    fit(block, y, **QUICK).save("plain.json")
    zarr.create_group("new.zarr").create_array("X", data=block[:9].T, dimension_names=("marker", "person"))
    assert "for 9 rows" in daskivm("predict", "plain.json", "new.zarr", "--out", "new.csv").out
    group["y"][:] = y + 0.01
    assert "2,400 used" in daskivm("update", "m.json", "t.zarr", "--out", "u.json").out
    for name, fault in {"position": "one value for each", "agee": "no column named", "y": "target"}.items():
        assert fault in daskivm("fit", "t.zarr", "--beside", name).err


@pytest.mark.parametrize("changed", [False, True])
def test_small_chunks_behind_a_transpose_make_few_tasks(tmp_path, client, small_tasks, monkeypatch, changed):
    monkeypatch.setattr("daskivm.engine.layout.SMALL_TASK", 2**18)
    X, y = many_small_effects(1500, 200)
    lazy = da.from_zarr(zarr.create_array(tmp_path, data=X.T, chunks=(10, 50))).T
    lazy = lazy + 0 if changed else lazy
    passes = Passes(as_raw_table(lazy, y))
    assert len(passes.plan("sums", [ColumnScreen()]).graph) < lazy.npartitions / 10
    assert_same_fit(fit(lazy, y, **QUICK), fit(X, y, **QUICK))


def test_only_a_true_transpose_is_read_from_the_store(tmp_path, clean):
    lazy = da.from_zarr(zarr.create_array(tmp_path, data=clean.X.T, chunks=(4, 500)))
    halved = da.blockwise(lambda block: block.T / 2, "ji", lazy, "ij", dtype=float, token="transpose")
    np.testing.assert_allclose(clean.model.predict(halved), clean.model.predict(clean.X / 2))


@pytest.mark.parametrize("says", [{"fill_value": -1}, {"attributes": {"missing_value": -1}}])
def test_a_missing_call_is_a_gap_where_the_store_says_so(tmp_path, says):
    block, _, y = mixed()
    block[::9, 2] = -1
    write_group(tmp_path, block, y, **says)
    with pytest.raises(InputError, match=r"column 2 \(134 rows\).*As the store says, -1 in"):
        fit(*open_dataset(tmp_path))
    expected = fit(np.where(block < 0, np.nan, block), y, missing="keep")
    assert_same_fit(fit(*open_dataset(tmp_path), missing="keep"), expected)


def test_arrows_string_view_is_text(daskivm):
    _, others, y = mixed()
    frame = others[["age", "site"]].assign(y=y)
    viewed = pa.table({**frame, "site": pa.array(frame.site.tolist(), pa.string_view())})
    pyarrow.feather.write_feather(viewed, "a.feather")
    frame.to_feather("b.feather")
    assert "2,400 used" in daskivm("fit", "a.feather", "b.feather", "--out", "m.json").out
    for out in ("p.csv", "p.parquet", "p.zarr"):
        assert not daskivm("predict", "m.json", "a.feather", "--keep", "site", "--out", out).status
    assert list(pd.read_csv("p.csv").site) == list(frame.site)
    in_views = viewed.drop_columns("y").to_pandas(types_mapper=pd.ArrowDtype)
    assert_same_fit(fit(in_views, y, **QUICK), fit(frame[["age", "site"]], y, **QUICK))


@pytest.mark.parametrize(
    ("named", "write"),
    [
        ("JSON lines", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
        ("JSON", lambda frame, path: frame.to_json(path, orient="records")),
        ("Stata", lambda frame, path: frame.to_stata(path)),
        ("Stata", lambda frame, path: frame.to_stata(path, version=118)),
        ("SQLite", lambda frame, path: frame.to_sql("t", (db := sqlite3.connect(path))) and db.close()),
        ("SPSS", lambda _, path: path.write_bytes(b"$FL2@(#) SPSS DATA FILE" + bytes(200))),
        ("SAS", lambda _, path: path.write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(200))),
        ("SAS", lambda _, path: path.write_bytes(b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!")),
    ],
)
def test_other_formats_are_named_with_the_way_out(tmp_path, clean, named, write):
    write(clean.frame, tmp_path / "t.data")
    with pytest.raises(InputError, match=f"{named}.*Convert it first"):
        open_dataset(tmp_path / "t.data")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_whole_name_with_commas_matches_first(daskivm, clean, kind):
    frame = clean.frame.rename(columns={"c": "a,b"}).assign(**{"d, e": np.arange(2000) % 3})
    getattr(frame, f"to_{kind}")("t", index=False)
    assert not daskivm(
        "fit", "t", "--exclude", "a,b", "--exclude", "g,h", "--categorical", "d, e", "--out", "m"
    ).status
    assert list(load("m").feature_names_in_) == ["a", "b", "d", "e", "f", "d, e"]
    assert len(load("m").level_table("d, e")) == 3
    assert "Wrote a,b, mean" in daskivm("predict", "m", "t", "--keep", "a,b", "--out", "p.csv").out


def test_a_dict_of_zarr_vectors_is_a_table(clean):
    columns = {name: zarr.array(clean.X[:, j]) for j, name in enumerate(clean.names)}
    np.testing.assert_allclose(fit(columns, clean.y).variance_index_, clean.model.variance_index_, atol=1e-8)
