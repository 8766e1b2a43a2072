"""CSV and TSV files as a Dask DataFrame of floats and text."""

import codecs
import lzma
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Any
from zipfile import BadZipFile

import dask
import numpy as np
import pandas as pd
from fsspec import AbstractFileSystem

from daskivm.errors import InputError
from daskivm.sources.choice import Choice, copy_of
from daskivm.sources.csv_layout import CsvOptions, Layout, decoded, detect_layout
from daskivm.sources.csv_partition import TEXT, TOTAL, Parser
from daskivm.sources.frames import says_gap
from daskivm.sources.numerals import is_mostly_numbers, readings

PARTITION_BYTES = 32 * 2**20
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
    parser: Parser
    start: int
    stop: int | None
    lines_before: int

    def read(self) -> pd.DataFrame:
        with self.file.open() as stream:
            if self.start:
                stream.seek(self.start)
            text = decoded(
                stream.read(-1 if self.stop is None else self.stop - self.start), self.parser.layout.encoding
            )
        return self.parser.rows(text, self.lines_before, not self.start, self.stop is None)


def open_csv(
    filesystem: AbstractFileSystem, paths: list[str], choice: Choice, options: CsvOptions
) -> tuple[Any, list[str]]:
    """All the chosen columns, and the names of the features among them. Files are matched by column name."""
    import dask.dataframe as dd

    opened, text = [], set(map(copy_of, choice.copied))
    features: list[str] = []
    for path in paths:
        file = _File(filesystem, path)
        head, whole = file.head()
        layout = detect_layout(head, whole, path, [*features, *choice.named], options)
        features = features or list(choice.features_among(layout.names, path))
        columns, asked = choice.columns_among(features, layout.names, path), choice.text_places(layout.names)
        text |= {name for name in features if columns[name] in asked or _is_text(layout, columns[name])}
        opened.append(
            (file, replace(layout, first_rows=[]), columns, [(0, 0)] if whole else file.row_starts(layout))
        )
    if choice.group and choice.group not in (*features, choice.target, choice.weight):
        text.add(choice.group)
    partitions = [
        _Partition(
            file,
            Parser(file.path, layout, columns, frozenset(text), choice.strays_stay),
            start or 0,
            stop,
            lines,
        )
        for file, layout, columns, starts in opened
        for (start, lines), (stop, _) in pairwise([*starts, (None, 0)])
    ]
    meta = pd.DataFrame(np.empty((0, len(columns))), columns=list(columns)).astype(dict.fromkeys(text, TEXT))
    with dask.config.set(
        {"dataframe.convert-string": False}
    ):  # it would turn numbers beside a stray into text
        frame = dd.from_map(_read_partition, partitions, meta=meta, label="read-csv", enforce_metadata=False)
    return frame, features


def _read_partition(partition: _Partition) -> pd.DataFrame:
    return partition.read()


def _is_text(layout: Layout, place: int) -> bool:
    """By the first rows."""
    rows = (row for row in layout.first_rows if len(row) >= len(layout.names))
    counts = Counter(row[place] for row in rows if not TOTAL.fullmatch(row[place]))
    cells = {
        cell: count
        for cell, count in counts.items()
        if not says_gap(cell) and cell.strip() != layout.names[place]
    }
    numerals = sum(count for cell, count in cells.items() if readings(cell))
    return not is_mostly_numbers(numerals, sum(cells.values()), len(cells))
