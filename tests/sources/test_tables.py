import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from daskivm import open_dataset
from daskivm.sources.cells.numerals import read_number

from support import assert_same_fit, fit

TABLE = pd.DataFrame(
    {"größe": [1500.25, -2.5, 0.125, 4], "unit price": [1, 20, 3000, 4], "y": [0.1, 0.2, 1e-5, 7]}
)
PLAIN = TABLE.to_csv(index=False, lineterminator="\n")
BODY = PLAIN.split("\n", 1)[1]
NOTED = TABLE.assign(note=['two\nlines, "quoted"', "", "a;b", "x"]).to_csv(index=False)

FORMS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "windows code page": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r").encode("mac_roman"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=",").encode(),
    "grouped thousands": PLAIN.replace("1500.25", '"1,500.25"').replace("3000", '"3,000"').encode(),
    "sep line": ("sep=|\n" + PLAIN.replace(",", "|")).encode(),
    "title": ("Sales, 2024\nexported today,,\n\n" + PLAIN).encode(),
    "comments": ("# made by hand, with care\n" + PLAIN + "# the end\n").encode(),
    "empty rows": ("\n" + PLAIN.replace("\n", "\n,,\n\n")).encode(),
    "trailing delimiters": PLAIN.replace("\n", ",\n").encode(),
    "trailing delimiters below the header": (
        PLAIN.split("\n")[0] + "\n" + BODY.replace("\n", ",\n")
    ).encode(),
    "spaces and case": (" Größe , UNIT  PRICE , Y \n" + BODY.replace(",", " , ")).encode(),
    "quoted line breaks": NOTED.encode(),
    "pandas index": TABLE.to_csv().encode(),
    "R row labels": TABLE.set_axis(range(1, 5)).to_csv(index_label=False).encode(),
    "a stray byte": NOTED.encode().replace(b"a;b", b"\x96"),
    "no final newline": PLAIN.rstrip().encode(),
    "gzip": gzip.compress(PLAIN.encode()),
}


def values(X, y):
    return np.column_stack([X.compute(), y.compute()])


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_numbers(tmp_path, form):
    (tmp_path / "t.csv").write_bytes(FORMS[form])
    X, y = open_dataset(tmp_path / "t.csv", features=["größe", "unit price"])
    assert list(X.columns) == ["größe", "unit price"] and np.array_equal(values(X, y), TABLE)
    if b"note" not in FORMS[form]:
        assert np.array_equal(values(*open_dataset(tmp_path / "t.csv")), TABLE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_large_files_are_cut_between_rows(tmp_path, clean, monkeypatch, encoding):
    monkeypatch.setattr("daskivm.sources.formats.csv_files.PARTITION_BYTES", 2**15)
    clean.frame.assign(note="one\ntwo\nthree").to_csv(tmp_path / "t.csv", index=False, encoding=encoding)
    X, y = open_dataset(tmp_path / "t.csv", exclude=["note"])
    assert X.npartitions > 10 and np.array_equal(values(X, y), clean.frame)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("given", ["folder", "glob", "list"])
def test_several_files_come_in_natural_order_matched_by_name(tmp_path, clean, suffix, given):
    paths = [tmp_path / f"part-{k}.{suffix}" for k in range(12)]
    for k, (path, rows) in enumerate(zip(paths, np.array_split(np.arange(2000), 12), strict=True)):
        part = clean.frame.iloc[rows, :: -1 if k % 2 else 1]
        getattr(part, f"to_{suffix}")(path, index=False)
    (tmp_path / "_SUCCESS").touch()
    X, y = open_dataset({"folder": tmp_path, "glob": f"{tmp_path}/part-*", "list": paths}[given])
    assert np.array_equal(values(X, y), clean.frame)
    assert_same_fit(fit(X, y), clean.model)


def test_parquet_decimals_are_numbers_and_a_constant_text_is_named(tmp_path, clean):
    frame = clean.frame.round(2)
    frame.assign(a=[Decimal(str(v)) for v in frame.a], town="Oslo").to_parquet(tmp_path / "t.parquet")
    model = fit(*open_dataset(tmp_path / "t.parquet"))
    assert_same_fit(model, fit(frame[clean.names], frame.y))
    assert "Left out: town (constant)." in model.summary()


def late(tmp_path, line, delimiter=","):
    (tmp_path / "t.csv").write_text(("a,y\n" + "1,2\n" * 90_000).replace(",", delimiter) + line + "\n")
    return open_dataset(tmp_path / "t.csv")[0]


@pytest.mark.parametrize(
    ("line", "delimiter", "expected"),
    [("2.5,1", ",", 2.5), (",1", ",", np.nan), ("2,5;1", ";", 2.5), ("2.5;1", ";", 2.5)],
)
def test_integers_may_turn_to_decimals_or_blanks_late(tmp_path, line, delimiter, expected):
    np.testing.assert_equal(late(tmp_path, line, delimiter).compute().a.iloc[-1], expected)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("many,1", r"t\.csv, line 90,002: column 'a' holds the text 'many'"),
        ("1,2,3", "3 fields"),
        ('1,"2\n3,4', "parsed"),
    ],
)
def test_late_faults_name_the_file_and_the_place(tmp_path, line, cause):
    with pytest.raises(ValueError, match=cause):
        late(tmp_path, line).compute()


@pytest.mark.parametrize("text", ['a,y\n"1,234",1\n"2,500",2\n', "a\ty\n1,234\t1\n2,500\t2\n"])
def test_an_ambiguous_number_asks_for_the_decimal_mark(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=r"'1,234'.*ambiguous"):
        open_dataset(tmp_path / "t.csv")[0].compute()
    for decimal, expected in ((".", 1234), (",", 1.234)):
        assert open_dataset(tmp_path / "t.csv", decimal=decimal)[0].compute().a[0] == expected


@pytest.mark.parametrize("label", ["Total:", ""])
def test_a_row_of_totals_is_left_out_with_a_warning(tmp_path, clean, label):
    totals = clean.frame.sum().to_frame(label).T * (2 if label else 1)
    pd.concat([clean.frame, totals]).to_csv(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="holds totals"):
        assert np.array_equal(values(*open_dataset(tmp_path / "t.csv")), clean.frame)


def test_everything_can_be_set_by_hand(tmp_path):
    (tmp_path / "t.txt").write_bytes("шип:y\nшип:y\n1:2\n".encode("koi8-r"))
    X, y = open_dataset(tmp_path / "t.txt", encoding="koi8-r", delimiter=":", skip_rows=1)
    assert list(X.columns) == ["шип"] and values(X, y).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"1,2\n3,4\n", "no header"),
        (b"a,a,y\n1,2,3\n", "several columns named 'a'"),
        (b"a,Yield\n1,2\n", "no column named 'y'"),
        (bytes(range(256)), "not a text table"),
        (gzip.compress(PLAIN.encode())[:30], "Could not read"),
        (b"PAR1 and no more", "as Parquet"),
    ],
)
def test_unusable_files_say_why(tmp_path, content, cause):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        open_dataset(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("cell", "decimal", "expected"),
    [
        ("1 234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("($1,200.00)", ".", -1200),
        ("\N{MINUS SIGN}3E+2", ".", -300),
        ("12.5%", ".", 0.125),
        ("TRUE", ".", 1),
        ("1,5", ".", None),
        ("01.02.2024", ",", None),
        ("1_000", ".", None),
    ],
)
def test_spreadsheet_numerals(cell, decimal, expected):
    assert read_number(cell, decimal) == expected
