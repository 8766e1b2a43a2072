import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr

from daskivm import IndexVolatilityRegressor, SteinIndexEstimator, load, open_dataset
from daskivm.designs import Gaussian
from daskivm.engine.passes import Passes
from daskivm.errors import DataWarning, InputError

from support import assert_same_fit, fit, simulated, write_group


def test_a_file_never_replaces_a_store(tmp_path, clean, daskivm):
    write_group("data.zarr", clean.X, clean.y)
    clean.frame.to_csv("t.csv", index=False)
    with pytest.raises(InputError, match="is a Zarr store"):
        clean.model.save("data.zarr")
    assert daskivm("fit", "t.csv", "--report", "data.zarr", "--overwrite").status == 1
    assert np.array_equal(zarr.open_array("data.zarr/y")[:], clean.y)


def test_a_design_from_pandas_loads_from_the_home_folder(tmp_path, clean, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    X = clean.frame[clean.names]
    SteinIndexEstimator(design=Gaussian(X.mean(), X.cov())).fit(X, clean.y).save("~/m.json")
    assert np.array_equal(load("~/m.json").design.cov, X.cov())


def test_masked_dask_arrays_have_gaps(clean):
    X, y = clean.X.copy(), clean.y.copy()
    y[::20], X[1::50, 2] = -9999, -9999
    kept = (y != -9999) & (X[:, 2] != -9999)
    X, y = (da.ma.masked_equal(da.from_array(one, 300), -9999) for one in (X, y))
    with pytest.raises(InputError, match=r"y \(100 rows\)"):
        fit(X, y)
    model = fit(X, y, missing="drop")
    assert_same_fit(model, fit(clean.X[kept], clean.y[kept]))
    assert np.isnan(model.predict(X).compute()).sum() == 40 and not model.cautions_


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda frame: pl.from_pandas(frame).lazy(), pa.table])
def test_frames_of_other_libraries_keep_names_types_and_gaps(clean, convert):
    X = clean.frame[clean.names].assign(
        a=clean.frame.a.mask(clean.frame.index < 30), town=pd.Categorical(["u", "v"] * 1000)
    )
    model, expected = (
        fit(convert(X), pl.Series("y", clean.y), missing="keep"),
        fit(X, clean.y, missing="keep"),
    )
    assert_same_fit(model, expected)
    assert list(model.term_names_) == list(expected.term_names_)
    with pytest.raises(InputError, match="same order"):
        model.predict(convert(X.iloc[:, ::-1]))


def test_a_weighted_score_drops_rows_of_a_dask_frame(clean):
    frame = clean.frame.assign(w=np.exp(clean.frame.b), a=clean.frame.a.mask(clean.frame.index < 30))
    lazy, model = dd.from_pandas(frame, npartitions=3), fit(frame[clean.names], frame.y, missing="drop")
    expected = model.score(frame[clean.names][30:], frame.y[30:], frame.w[30:])
    assert model.score(lazy[clean.names], lazy.y, lazy.w) == pytest.approx(expected)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i1", {"_Unsigned": "true"}),
        ("i1", {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.5}),
        ("u1", {"_Unsigned": "false", "add_offset": 3}),
        ("i2", {"scale_factor": [0.5], "add_offset": [1.0]}),
        ("i2", {"missing_value": "N/A"}),
        ("i1", {"missing_value": [2, -1, 258]}),
        ("f4", {"missing_value": 2}),
    ],
)
def test_cf_attributes_are_decoded_as_xarray_does(tmp_path, dtype, attributes, zarr_format):
    raw = np.array([[-128, -1], [0, 2], [127, 5]]).astype(dtype)
    group = zarr.create_group(tmp_path / "t.zarr", zarr_format=zarr_format)
    group.create_array("X", shape=raw.shape, dtype=dtype, attributes=attributes)[:] = raw
    expected = xr.decode_cf(xr.Dataset({"X": (("row", "column"), raw, attributes)})).X
    np.testing.assert_array_equal(open_dataset(tmp_path / "t.zarr", None)[0], expected)


def test_zeros_that_are_the_fill_value_are_named(tmp_path, clean):
    X = np.column_stack([clean.X, clean.X[:, 0] > 0])
    group = write_group(tmp_path / "t.zarr", X, clean.y, zarr_format=2, fill_value=0)
    group["X"].attrs["_ARRAY_DIMENSIONS"] = ["row", "column"]
    with pytest.raises(InputError, match=r"fill value.* is 0.*keep the zeros") as caught:
        fit(*open_dataset(tmp_path / "t.zarr"))
    assert "drop" not in str(caught.value)
    with pytest.warns(DataWarning, match="fill value"):
        fit(*open_dataset(tmp_path / "t.zarr"), missing="keep")
    assert_same_fit(fit(da.from_zarr(tmp_path / "t.zarr/X"), clean.y), fit(X, clean.y))


@pytest.mark.filterwarnings("ignore:.*onsolidated")
@pytest.mark.parametrize("route", ["inline", "xarray", "xarray without dask", "empty shard"])
def test_lost_chunks_are_noticed_behind_other_readers(tmp_path, clean, route):
    path = tmp_path / "t.zarr"
    encoding = {"chunks": (250, 8), "_FillValue": None} | ({"shards": (500, 8)} if "shard" in route else {})
    xr.Dataset({"X": (("row", "column"), clean.X)}).to_zarr(path, encoding={"X": encoding})
    opened = {
        "inline": lambda: da.from_zarr(path / "X", inline_array=True) * 1,
        "xarray": lambda: xr.open_zarr(path).X,
        "xarray without dask": lambda: xr.open_zarr(path, chunks=None).X,
        "empty shard": lambda: zarr.open_array(path / "X"),
    }[route]
    assert_same_fit(fit(opened(), clean.y), clean.model)
    (path / "X/c/1/0").write_bytes(b"") if "shard" in route else (path / "X/c/1/0").unlink()
    # Zarr itself refuses an empty shard in later versions.
    loud = "missing|rows 500 to 999" if "shard" in route else "missing"
    with (
        warnings.catch_warnings(action="error", category=DataWarning),
        pytest.raises((DataWarning, ValueError) if "shard" in route else DataWarning, match=loud),
    ):
        fit(opened(), clean.y, missing="drop")


ROUTES = {
    "direct": lambda array: array,
    "a slice": lambda array: da.from_zarr(array)[1:],
    "rechunked": lambda array: da.from_zarr(array).rechunk(777),
    "xarray": lambda array: xr.DataArray(da.from_array(array, inline_array=True)),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["X", "y", "w"])
def test_a_store_rewritten_between_passes_is_refused(tmp_path, small_sample, monkeypatch, name, route):
    X, y, _ = simulated(6000)
    group, reduce = write_group(tmp_path / "t.zarr", X, y), Passes.reduce
    group.create_array("w", data=np.linspace(1, 2, 6000), chunks=(500,))

    def rewriting(*arguments):
        value = reduce(*arguments)
        group[name][3000:3100] = 2 * group[name][3000:3100]
        return value

    monkeypatch.setattr(Passes, "reduce", rewriting)
    with pytest.raises(InputError, match="changed between two passes"):
        IndexVolatilityRegressor().fit(*(ROUTES[route](group[one]) for one in "Xyw"))


@pytest.mark.parametrize("name", ["X", "temperature"])
def test_a_cube_is_refused_with_the_way_out(tmp_path, name):
    zarr.create_group(tmp_path / "t.zarr").create_array(name, shape=(4, 5, 6), dtype=float)
    with pytest.raises(InputError, match=rf"'{name}'.*\(4, 5, 6\).*Stack"):
        open_dataset(tmp_path / "t.zarr")


def test_sharded_output_is_whole_once_rechunked(tmp_path, clean):
    """The recipe in the manual."""
    lazy = clean.model.predict(da.from_array(clean.X, (170, 8)))
    out = zarr.create_array(tmp_path / "p.zarr", shape=lazy.shape, chunks=(100,), shards=(500,), dtype=float)
    lazy.rechunk(out.shards).store(out, lock=False)
    np.testing.assert_allclose(out[:], clean.model.predict(clean.X))
