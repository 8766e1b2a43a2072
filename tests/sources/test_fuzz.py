"""Cut and altered inputs give the right result or a clear error. FUZZ_ROUNDS=30 makes a long run."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numcodecs
import numpy as np
import pandas as pd
import pytest
import zarr

from daskivm import load, open_dataset
from daskivm.errors import InputError
from daskivm.sources.cells.dates import may_start_with_year, on_clock, spelled_offsets, spelled_seconds
from daskivm.sources.cells.numerals import read_number
from daskivm.sources.zarr_arrays.stored import StoredArray

DATA = Path(__file__).parents[1] / "data"
MARKS = b"0123456789,;.:+-/\"'\t\r\n eETZ%()\0\xff\xc3[]{}"

pytestmark = pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ_ROUNDS", 1))))


def spoilt(content, seed, count):
    """Each is cut short, or has one byte changed, added or taken out. Also whether it was cut."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        at, how = rng.integers(len(content)), rng.integers(5)
        new = bytes([rng.choice(list(MARKS)) if how < 4 else rng.integers(256)])
        yield (
            content[:at]
            + [b"", new + content[at + 1 :], new + content[at:], content[at + 1 :], new + content[at + 1 :]][
                how
            ],
            how == 0,
        )


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}])
def test_csv(seed, tmp_path, style):
    frame = pd.DataFrame(
        {"a": np.arange(30) + 0.25, "city": ["Köln", 'a, "b"', "x"] * 10, "y": np.arange(30) * 3.5}
    )
    frame.to_csv(path := tmp_path / "t.csv", index=False, **style)
    whole = path.read_bytes()
    for content, cut in spoilt(whole, seed, 25):
        path.write_bytes(content)
        with suppress(InputError), warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            y = open_dataset(path)[1].compute(scheduler="sync")
            # The change may spoil one row, or join two.
            assert said or frame.y.isin(y).sum() >= (30 * len(content) / len(whole) - 4 if cut else 28), (
                content
            )
            assert (~y.dropna().isin(frame.y)).sum() <= 2, content


def test_dates(seed):
    forms = [b"2024-02-29 13:05:09+05:30", b"31.01.24", b"Mon, January 31st, 2024 1:05 pm", b"1999-12-31"]
    cells = pd.Series(
        [one.decode("latin-1") for form in forms for one, _ in spoilt(form, seed, 400)], dtype=object
    )
    seconds = spelled_seconds(cells)[0]
    assert not np.isinf(on_clock(seconds, spelled_offsets(cells), "Europe/Berlin")).any()
    assert not may_start_with_year(cells)
    plain = cells.str.fullmatch(r"[12]\d{3}-\d\d-\d\d").to_numpy(bool)
    expected = pd.to_datetime(cells[plain], format="%Y-%m-%d", errors="coerce").to_numpy().astype("M8[s]")
    assert plain.any()
    np.testing.assert_array_equal(seconds[plain], np.where(np.isnat(expected), np.nan, expected.astype(int)))


def test_numerals(seed):
    for form in (b"-1234.5e-3", b"(1,234.50)", b"12.5 %", b"9" * 400):
        for content, _ in spoilt(form, seed, 400):
            value = read_number(cell := content.decode("latin-1"), ".")
            if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?", cell):
                assert value == float(cell)
            elif re.search(r"[0-9].*[TZ:/;]", cell):
                assert value is None


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    "codec", [numcodecs.Blosc(), numcodecs.Blosc("zstd"), numcodecs.Zstd(checksum=True), None], ids=str
)
def test_chunks(seed, tmp_path, codec, order):
    values = np.arange(600.0).reshape(200, 3) % 17
    stored = StoredArray.of(
        zarr.create_array(tmp_path, data=values, zarr_format=2, compressors=codec, order=order)
    )
    for content, cut in spoilt((tmp_path / "0.0").read_bytes(), seed, 25):
        (tmp_path / "0.0").write_bytes(content)
        with suppress(InputError):
            found = stored[:]
            # Without a checksum, an altered byte is another number.
            assert (
                not content or np.array_equal(found, values) or not (cut or isinstance(codec, numcodecs.Zstd))
            )


@pytest.mark.parametrize("name", ["format-1-default", "format-2-raw", "format-3"])
def test_model_files(seed, tmp_path, name):
    whole = load(DATA / f"{name}.json").summary()
    for content, _ in spoilt((DATA / f"{name}.json").read_bytes(), seed, 60):
        (tmp_path / "m.json").write_bytes(content)
        with suppress(InputError), np.errstate(all="ignore"):
            model = load(tmp_path / "m.json")
            assert name != "format-3" or model.summary() == whole  # the older ones have no checksum
