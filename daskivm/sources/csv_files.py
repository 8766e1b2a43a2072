"""CSV and TSV files as a Dask DataFrame of floats."""

import codecs
import csv
import io
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd
from fsspec import AbstractFileSystem

from daskivm.errors import InputError, listed, warn_user
from daskivm.sources.choice import Choice, places_of
from daskivm.sources.containers import WAY_OUT_OF_TEXT
from daskivm.sources.csv_layout import CsvOptions, Layout, decoded, detect_layout
from daskivm.sources.labels import label_keys
from daskivm.sources.numerals import MISSING, is_ambiguous, read_number, readings

PARTITION_BYTES = 32 * 2**20
_TOTAL = re.compile(r'[\s"]*(grand )?(totals?|sum|summe|gesamt)[:\s"]*', re.IGNORECASE)
_HEAD_BYTES = 2**18
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "xz", b"PK\x03\x04": "zip"}


@dataclass(frozen=True)
class _File:
    filesystem: AbstractFileSystem
    path: str

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self.filesystem.open(self.path) as raw:
                start = raw.read(8)
            compression = next((name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None)
            with self.filesystem.open(self.path, compression=compression) as stream:
                yield stream
        except (OSError, EOFError, zlib.error, lzma.LZMAError, BadZipFile) as error:
            raise InputError(
                f"Could not read {self.path}: {error}. Every worker must see it, whole."
            ) from error

    def head(self) -> tuple[bytes, bool]:
        """Enough of the start for some rows, however wide, and whether that is the whole file."""
        with self.open() as stream:
            head = stream.read(_HEAD_BYTES)
            while (more := stream.read(len(head))) and head.count(b"\n") + head.count(b"\r") < 20:
                head += more
        return head, not more

    def row_starts(self, layout: Layout) -> list[tuple[int, int]]:
        """Offsets that cut the file between rows, never within quotes, each with the lines before it."""
        newline = codecs.encode("\n", layout.encoding.removesuffix("-sig"))
        unit = np.dtype(f"{'<' if newline[0] else '>'}u{len(newline)}")
        starts, offset, lines, quotes = [(0, 0)], 0, 0, 0
        with self.open() as stream:
            while len(data := stream.read(PARTITION_BYTES)) == PARTITION_BYTES:
                units = np.frombuffer(data, unit)
                breaks, marks = np.flatnonzero(units == ord("\n")), np.flatnonzero(units == ord(layout.quote))
                outside = np.flatnonzero((quotes + np.searchsorted(marks, breaks)) % 2 == 0)
                if len(outside) and lines + outside[-1] >= layout.header_lines:
                    starts.append(
                        (offset + int(breaks[outside[-1]] + 1) * unit.itemsize, lines + int(outside[-1]) + 1)
                    )
                offset, lines, quotes = offset + len(data), lines + len(breaks), quotes + len(marks)
        return starts


@dataclass(frozen=True)
class _Partition:
    file: _File
    layout: Layout
    columns: dict[str, int]
    start: int
    stop: int | None
    lines_before: int
    label: str | None  # the column that holds group labels; it is read as their keys

    def read(self) -> pd.DataFrame:
        with self.file.open() as stream:
            if self.start:
                stream.seek(self.start)
            text = decoded(
                stream.read(-1 if self.stop is None else self.stop - self.start), self.layout.encoding
            )
        skipped = 0 if self.start else self.layout.header_lines
        text = text[sum(map(len, islice(io.StringIO(text, newline=""), skipped))) :] if skipped else text
        values = self._plain(text)
        if values is None:
            values = self._cell_by_cell(text, self.lines_before + skipped)
        if self.stop is None and self._ends_in_totals(text, values):
            warn_user(f"The last row of {self.file.path} holds totals, so it was left out.")
            values = values[:-1]
        return pd.DataFrame(values, columns=list(self.columns))

    def _ends_in_totals(self, text: str, values: np.ndarray) -> bool:
        """Whether the last row is a spreadsheet's sum of the others, or says that it is."""
        if len(values) < 4:
            return False
        last_line = text[-(2**16) :].rstrip(f"\r\n {self.layout.delimiter}").splitlines()[-1:]
        labelled = any(
            _TOTAL.fullmatch(cell) for line in last_line for cell in line.split(self.layout.delimiter)
        )
        with np.errstate(invalid="ignore"):
            sums = np.isclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-6, atol=0)
        # One column of few nonzero values can match by chance; most columns of many cannot.
        telling = sums & (np.count_nonzero(values[:-1], axis=0) > 2)
        return labelled or (len(values) > 20 and telling.sum() > max(len(telling) / 2, 1))

    def _plain(self, text: str) -> np.ndarray | None:
        """Arrow's parser, which is quick and strict. None if the text needs a closer look."""
        from pyarrow import ArrowInvalid, float64, string
        from pyarrow import csv as arrow

        layout, wanted = self.layout, [str(place) for place in self.columns.values()]
        if layout.delimiter == " " or (layout.decimal is None and layout.delimiter != ";"):
            return None
        try:
            table = arrow.read_csv(
                io.BytesIO(text.encode()),
                arrow.ReadOptions(
                    column_names=list(map(str, range(len(layout.names)))), use_threads=False, block_size=2**24
                ),
                arrow.ParseOptions(
                    delimiter=layout.delimiter, quote_char=layout.quote, newlines_in_values=True
                ),
                arrow.ConvertOptions(
                    include_columns=wanted,
                    column_types={
                        str(j): string() if n == self.label else float64() for n, j in self.columns.items()
                    },
                    null_values=MISSING,
                    decimal_point=layout.decimal or ",",
                ),
            )
        except ArrowInvalid:
            return None
        values = self._stacked([column.to_numpy() for column in table.columns])
        # A row with nothing in these columns may be a blank row, or one with gaps. And an unclosed quote
        # swallows rows without a word.
        unsure = np.isnan(values).all(axis=1).any() or text.count(layout.quote) % 2
        return None if unsure else values

    def _cell_by_cell(self, text: str, lines_before: int) -> np.ndarray:
        values, width = [], len(self.layout.names)
        line = 0
        try:
            for line, row in self.layout.rows(text):
                where = f"{self.file.path}, line {lines_before + line:,}"
                if len(row) < width and row[0].startswith("#"):
                    continue
                if any(cell.strip() for cell in row[width:]) or len(row) == 1 < width:
                    raise InputError(
                        f"{where} has {len(row)} fields, but the header has {width}. Mend that line."
                    )
                row += [""] * (width - len(row))
                if [row[place].strip() for place in self.columns.values()] == self._headings:
                    continue  # files joined end to end repeat their header
                values.append(
                    [
                        row[j] if n == self.label else self._number(row[j], n, where)
                        for n, j in self.columns.items()
                    ]
                )
        except csv.Error as error:
            raise InputError(
                f"{self.file.path} cannot be parsed after line {lines_before + line:,}: {error}."
            ) from None
        return self._stacked(np.array(values, dtype=object).reshape(-1, len(self.columns)).T)

    def _stacked(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        named = zip(self.columns, columns, strict=True)
        return np.column_stack([label_keys(c) if n == self.label else np.asarray(c, float) for n, c in named])

    @cached_property
    def _headings(self) -> list[str]:
        return [self.layout.names[place] for place in self.columns.values()]

    def _number(self, cell: str, name: str, where: str) -> float:
        if self.layout.decimal is not None:
            value = read_number(cell, self.layout.decimal)
        elif is_ambiguous(both := readings(cell)):
            raise InputError(
                f"{where}: {cell!r} in column {name!r} is ambiguous, {both['.']:g} or {both[',']:g}. "
                "Set the decimal mark (--decimal)."
            )
        else:
            value = next(iter(both.values()), None)
        if value is None:
            raise InputError(
                f"{where}: column {name!r} holds the text {cell[:40]!r}. Mend it, or exclude the column."
            )
        return value


def open_csv(
    filesystem: AbstractFileSystem, paths: list[str], choice: Choice, options: CsvOptions
) -> tuple[Any, list[str]]:
    """All the chosen columns, and the names of the features among them. Files are matched by column name."""
    import dask.dataframe as dd

    partitions = []
    names: list[str] = []
    features: list[str] = []
    for path in paths:
        file = _File(filesystem, path)
        head, whole = file.head()
        layout = detect_layout(head, whole, path, names or choice.named, options)
        features = features or list(choice.features_among(layout.names, path))
        names = list(dict.fromkeys(features + choice.vectors))
        label = None if choice.group in (*features, choice.target, choice.weight) else choice.group
        columns = dict(zip(names, places_of(names, layout.names, path), strict=True))
        _refuse_text_columns(layout, {name: j for name, j in columns.items() if name != label}, path)
        starts = [(0, 0)] if whole else file.row_starts(layout)
        layout = replace(layout, first_rows=[])
        for (start, lines), (stop, _) in pairwise([*starts, (None, 0)]):
            partitions.append(_Partition(file, layout, columns, start or 0, stop, lines, label))
    meta = pd.DataFrame(np.empty((0, len(names))), columns=names)
    frame = dd.from_map(_read_partition, partitions, meta=meta, label="read-csv", enforce_metadata=False)
    return frame, features


def _read_partition(partition: _Partition) -> pd.DataFrame:
    return partition.read()


def _refuse_text_columns(layout: Layout, columns: dict[str, int], path: str) -> None:
    """Name them all at once, and before the long work."""
    rows = [row for row in layout.first_rows[:20] if len(row) >= len(layout.names)]
    text = [name for name, j in columns.items() if 2 * sum(not readings(row[j]) for row in rows) > len(rows)]
    if text:
        raise InputError(
            f"These columns of {path} are not numeric: {listed(map(repr, text), 12)}. {WAY_OUT_OF_TEXT}"
        )
