import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from daskivm import SteinIndexEstimator, stein_moments
from daskivm.designs import Gaussian

from support import assert_close, assert_same_fit, fit, gaussian_moment, simulated


def random_chunks(rng, size):
    """Uneven, and with some that are empty."""
    return tuple(np.diff([0, *np.sort(rng.integers(0, size + 1, rng.integers(0, 7))), size]).tolist())


def held_in(kind, values, rng):
    chunks = [random_chunks(rng, size) for size in values.shape]
    lazy = da.from_array(values, chunks=(chunks[0], *[tuple(filter(None, c)) for c in chunks[1:]]))
    frame = pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)
    if kind == "zarr":
        return zarr.create_array(
            {}, data=values, chunks=tuple(int(rng.integers(n // 9 + 1, n + 1)) for n in values.shape)
        )
    if kind == "dask frame":
        edges = np.cumsum([0, *chunks[0]])
        return dd.from_map(
            lambda a, b: frame.iloc[a:b], edges[:-1].tolist(), edges[1:].tolist(), meta=frame.iloc[:0]
        )
    unknown = lazy[da.ones(len(values), chunks=chunks[:1], dtype=bool)]
    return {
        "numpy": np.asfortranarray(values),
        "pandas": frame,
        "dask": lazy,
        "xarray": xr.DataArray(lazy),
        "unknown": unknown,
    }[kind]


KINDS = ["numpy", "pandas", "dask", "unknown", "dask frame", "zarr", "xarray"]


@pytest.mark.parametrize("seed", range(21))
def test_any_container_chunking_and_type_gives_the_same_moments_and_fit(seed, small_sample, small_tasks):
    rng = np.random.default_rng(seed)
    X, y, _ = simulated(int(rng.integers(2000, 8000)), 6, random_state=seed)
    X = np.round(4 * X)
    dtype = rng.choice(["int8", "int64", "float32", "float64"])
    held = held_in(KINDS[seed % 7], X.astype(dtype), rng), held_in(rng.choice(KINDS), y, rng)
    assert_close(stein_moments(*held, design=Gaussian(), order=2, tau=40), gaussian_moment(X, y, 2, 40))
    assert_same_fit(fit(*held), fit(X, y))
    published = SteinIndexEstimator(design=Gaussian(cov=16))
    assert_close(published.fit(*held).moment_, published.fit(X, y).moment_, 1e-8)


def test_parquet_selections_that_dask_partitions_apart_stay_paired(tmp_path, clean):
    dd.from_pandas(clean.frame, npartitions=10).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    model = fit(frame[clean.names], frame["y"])
    assert_same_fit(model, clean.model)
    assert_same_fit(fit(frame[clean.names].values, frame["y"].values), clean.model)
    assert list(model.feature_names_in_) == clean.names
    np.testing.assert_allclose(model.predict(frame[clean.names]).compute(), clean.model.predict(clean.X))


def test_a_shuffled_frame_stays_paired(clean, client):
    frame = dd.from_pandas(clean.frame, npartitions=7).shuffle("a")
    assert_close(
        stein_moments(frame[clean.names], frame["y"], design=Gaussian(), order=1), clean.y @ clean.X / 2000
    )


def test_different_lengths_give_both(clean):
    X = da.from_array(clean.X, 500)
    with pytest.raises(ValueError, match=r"2000 rows.*1999"):
        fit(X[X[:, 0] < 99], clean.y[1:])


def test_chunks_that_are_not_the_size_they_claim_are_refused(clean):
    X = da.from_array(clean.X, (500, 8)).map_blocks(lambda block: block[:-1], dtype=float)
    with pytest.raises(ValueError, match="cannot be paired"):
        fit(X, clean.y)


def test_empty_partitions_are_skipped_but_no_rows_is_an_error(clean):
    X, y = da.from_array(clean.X, ((0, 900, 0, 1100, 0), 8)), da.from_array(clean.y, ((0, 51, 1949, 0),))
    assert_same_fit(fit(X, y), clean.model)
    np.testing.assert_allclose(clean.model.predict(X).compute(), clean.model.predict(clean.X))
    frame = dd.from_pandas(clean.frame, npartitions=3).query("a > 99")
    with pytest.raises(ValueError, match="no rows"):
        fit(frame[clean.names], frame["y"])


@pytest.mark.parametrize("chunks", [(13, 39), (300, 1), (300, 40), (1, 2)])
def test_chunks_across_columns_keep_the_cross_terms(chunks):
    X, y, _ = simulated(300, 40)
    assert_close(
        stein_moments(da.from_array(X, chunks), y, design=Gaussian(), order=2), gaussian_moment(X, y)
    )


def test_float32_sums_do_not_saturate_and_small_integers_do_not_overflow():
    ones = da.ones((20_000_000, 1), dtype="float32", chunks=(5_000_000, 1))
    assert stein_moments(3 * ones, ones[:, 0], design=Gaussian(), order=2).item() == 8
    X = np.full((10, 2), 100, dtype="int8")
    assert stein_moments(X, X[:, 0], design=Gaussian(), order=2)[0, 1] == pytest.approx(1e6)
    assert stein_moments(X > 0, X[:, 0] > 0, design=Gaussian(), order=2)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("lazy", [False, True])
def test_nullable_and_arrow_types_and_their_gaps(clean, lazy):
    plain = clean.frame.assign(a=clean.frame.a.round(), b=1.0 * (clean.frame.b > 0))
    typed = plain.astype(
        {"a": "Int16", "b": "boolean", "c": "Float64", "d": "double[pyarrow]", "y": "Float64"}
    )
    typed.loc[[3, 4], "a"], typed.loc[9, "d"] = pd.NA, pd.NA
    typed = dd.from_pandas(typed, npartitions=3) if lazy else typed
    with pytest.raises(ValueError, match=r"'a' \(2 rows\), column 'd' \(1 row\).*drop"):
        fit(typed[clean.names], typed["y"])
    model, kept = fit(typed[clean.names], typed["y"], missing="drop"), plain.drop([3, 4, 9])
    assert_same_fit(model, fit(kept[clean.names], kept["y"]))
    assert model.n_dropped_ == 3
    assert np.flatnonzero(np.isnan(np.asarray(model.predict(typed[clean.names])))).tolist() == [3, 4, 9]


def test_a_large_offset_and_a_tiny_scale(clean):
    scale, offset = (
        np.array([3600, 1e-150, 1, 1e150, 60, 1e-9, 1, 1]),
        np.array([1.7e9, 0, 0, 0, 1.7e9, 0, 0, 0]),
    )
    moved = clean.X * scale + offset
    np.testing.assert_allclose(
        fit(moved, clean.y).predict_std(moved), clean.model.predict_std(clean.X), rtol=1e-6
    )


def test_infinity_in_y_or_at_predict_is_named(clean):
    with pytest.raises(ValueError, match=r"infinity in y \(4 rows\)"):
        fit(clean.X, np.where(np.arange(2000) < 4, np.inf, clean.y))
    with pytest.raises(ValueError, match=r"column 2 \(2,000 rows\)"):
        clean.model.predict(clean.X + np.where(np.arange(8) == 2, np.inf, 0))


@pytest.mark.parametrize("lazy", [False, True])
def test_the_published_estimator_names_the_columns_that_are_not_numbers(clean, lazy):
    X = clean.frame.assign(town="Oslo", day=pd.Timestamp(0), grade=pd.Categorical([1, 2] * 1000))
    with pytest.raises(ValueError, match=r"'town'.*'day'.*'grade'.*published.*encode"):
        SteinIndexEstimator().fit(dd.from_pandas(X, npartitions=2) if lazy else X, clean.y)


def test_xarray_keeps_its_names_and_the_input_is_not_changed(clean):
    values = clean.X.copy()
    values.flags.writeable = False
    model = fit(xr.DataArray(values, coords={"feature": clean.names}, dims=("row", "feature")), clean.y)
    assert list(model.feature_names_in_) == clean.names
    with pytest.raises(ValueError, match="same order"):
        model.predict(clean.frame[clean.names[::-1]])
