import shutil
import sys
import warnings

import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

from daskivm import open_dataset

from support import assert_same_fit, fit, write_group

pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated metadata|does not have a Zarr V3 spec)")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("packing", ["folder", "zip", "zip with an outer folder"])
def test_formats_and_zips(tmp_path, clean, zarr_format, packing):
    path = tmp_path / "outer" / "data"
    write_group(path, clean.X, clean.y, (300, 3), zarr_format)
    if packing != "folder":
        path = shutil.make_archive(tmp_path / "data", "zip", path if packing == "zip" else path.parent)
    X, y = open_dataset(path)
    assert np.array_equal(X[5:900:7, 1:].compute(), clean.X[5:900:7, 1:]) and y[3].compute() == clean.y[3]
    assert_same_fit(fit(X, y), clean.model)


@pytest.mark.parametrize("seed", range(24))
def test_any_layout_reads_as_zarr_itself_reads_it(tmp_path, seed):
    rng = np.random.default_rng(seed)
    zarr_format, dtype = 2 + seed % 2, rng.choice(["<f8", ">f8", "<f4", "<i2", "u1"])
    codecs = {
        2: [None, numcodecs.Zstd(), numcodecs.Blosc(), numcodecs.Zlib()],
        3: [None, zarr.codecs.ZstdCodec(checksum=True), zarr.codecs.BloscCodec(), zarr.codecs.GzipCodec()],
    }
    options = {
        "compressors": codecs[zarr_format][seed // 2 % 4],
        "chunks": tuple(rng.integers(1, 60, 2).tolist()),
    }
    if zarr_format == 2:
        options |= {"order": str(rng.choice(["C", "F"])), "fill_value": None}
    else:
        options["serializer"] = zarr.codecs.BytesCodec(endian="big" if dtype[0] == ">" else "little")
    values = rng.uniform(1, 200, (101, 7)).astype(dtype)
    group = zarr.create_group(tmp_path / "s.zarr", zarr_format=zarr_format)
    group.create_array("X", shape=values.shape, dtype=dtype, **options)[:] = values
    X = open_dataset(tmp_path / "s.zarr", target=None)[0]
    assert np.array_equal(X.compute(), values) and np.array_equal(X[17:93, 2:6].compute(), values[17:93, 2:6])


@pytest.mark.parametrize("rows", [499, 501])
def test_a_chunk_of_another_size_is_refused(tmp_path, clean, rows):
    write_group(tmp_path / "s.zarr", clean.X, clean.y)
    (tmp_path / "s.zarr/X/c/1/0").write_bytes(numcodecs.Zstd().encode(clean.X[:rows].tobytes()))
    with pytest.raises(ValueError, match="rows 500 to 999"):
        fit(*open_dataset(tmp_path / "s.zarr"))


def test_shards_with_tiny_inner_chunks(tmp_path, clean):
    write_group(tmp_path / "s", clean.X, clean.y, (10, 4), shards=(1000, 8))
    assert_same_fit(fit(*open_dataset(tmp_path / "s")), clean.model)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarrays_packed_variables_are_decoded(tmp_path, clean, zarr_format):
    frame = clean.frame.round(2)
    frame.loc[5, "a"] = frame.loc[6, "b"] = np.nan
    packed = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -9999}
    encoding = {"a": packed, "y": packed, "b": {"_FillValue": -1e30}}
    frame.to_xarray().to_zarr(tmp_path / "s", zarr_format=zarr_format, encoding=encoding)
    X, y = open_dataset(tmp_path / "s")
    np.testing.assert_allclose(da.hstack([X, y[:, None]]).compute(), frame, atol=1e-12)
    model = fit(X, y, missing="drop")
    assert list(model.feature_names_in_) == clean.names and model.n_dropped_ == 2


@pytest.mark.parametrize("transposed", [False, True])
def test_xarrays_matrix_keeps_its_names_and_orientation(tmp_path, clean, transposed):
    X = xr.DataArray(clean.X, coords={"feature": clean.names}, dims=("row", "feature"))
    xr.Dataset({"inputs": X.T if transposed else X, "price": ("row", clean.y)}).to_zarr(tmp_path / "s")
    with pytest.raises(ValueError, match="'inputs'"):
        open_dataset(tmp_path / "s", "price")
    found, y = open_dataset(tmp_path / "s", "price", ["h", "a", "c"], array="inputs")
    assert np.array_equal(found.compute(), clean.X[:, [7, 0, 2]])
    assert list(fit(found, y).feature_names_in_) == ["h", "a", "c"]
    assert open_dataset(tmp_path / "s", None, array="inputs")[0].shape == (2000, 8)


def test_a_column_of_the_matrix_can_be_the_target(tmp_path, clean):
    zarr.create_group(tmp_path / "s").create_array(
        "X", data=clean.frame.to_numpy(), attributes={"feature_names": list(clean.frame)}
    )
    assert_same_fit(fit(*open_dataset(tmp_path / "s")), clean.model)
    with pytest.raises(ValueError, match=r"no column named 'yy'\. Did you mean 'y'"):
        open_dataset(tmp_path / "s", "yy")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zeros_in_a_plain_store_stay_zeros_and_unwritten_chunks_are_usable(tmp_path, clean, zarr_format):
    X = clean.X.copy()
    X[:500, :4] = 0
    write_group(tmp_path / "s", X, clean.y, (500, 4), zarr_format)
    with pytest.warns(UserWarning, match="1 Zarr chunk is missing"):
        assert_same_fit(fit(*open_dataset(tmp_path / "s")), fit(X, clean.y))
    write_group(tmp_path / "t", X, clean.y, (500, 4), zarr_format, config={"write_empty_chunks": True})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(*open_dataset(tmp_path / "t"))


@pytest.mark.parametrize("route", [lambda X: X, da.from_zarr, lambda X: da.from_zarr(X, chunks=X.shape) * 2])
def test_missing_chunks_are_counted_and_named(tmp_path, clean, route):
    group = write_group(tmp_path / "s", clean.X, clean.y)
    for row in (1, 3):
        (tmp_path / f"s/X/c/{row}/0").unlink()
    for work in (lambda X: fit(X, clean.y), lambda X: clean.model.predict(X).compute()):
        with pytest.warns(UserWarning, match=r"Zarr chunks? (is|are) missing") as caught:
            work(route(group["X"]))
        assert all(f"X/c/{row}/0" in "".join(str(w.message) for w in caught) for row in (1, 3))
    with pytest.warns(UserWarning, match="2 Zarr chunks are missing"):
        fit(route(group["X"]), clean.y)


@pytest.mark.parametrize("compressors", ["auto", None])
def test_a_truncated_chunk_names_the_store_and_the_rows(tmp_path, clean, compressors):
    write_group(tmp_path / "s.zarr", clean.X, clean.y, compressors=compressors)
    chunk = tmp_path / "s.zarr/X/c/2/0"
    chunk.write_bytes(chunk.read_bytes()[:1000])
    with pytest.raises(ValueError, match=r"rows 1,000 to 1,499 of .*s\.zarr/X"):
        fit(*open_dataset(tmp_path / "s.zarr"))


def test_a_missing_optional_package_gives_its_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with pytest.raises(ValueError, match="pip install gcsfs"):
        open_dataset("gs://bucket/data.zarr")
