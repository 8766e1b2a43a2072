"""CSV and TSV files as a Dask DataFrame of floats and text."""

import codecs
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import dask
import numpy as np
import pandas as pd
from fsspec.compression import compr

from daskivm.errors import InputError, warn_user
from daskivm.sources.cells.numerals import is_mostly_numbers, readings
from daskivm.sources.choice import Choice, copy_of
from daskivm.sources.columns.frames import says_gap
from daskivm.sources.formats.csv_layout import CsvOptions, Layout, decoded, detect_layout
from daskivm.sources.formats.csv_partition import LONGEST_LINE, TEXT, TOTAL, Parser
from daskivm.sources.formats.csv_quotes import within_quotes
from daskivm.sources.storage.file import File

PARTITION_BYTES = 32 * 2**20
MOST_COLUMNS = 100_000  # each costs about a millisecond a partition
_HEAD_BYTES, _HEAD_LINES = 2**18, 20
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY|\x17rE)": "bz2",
    rb"\xfd7zXZ": "xz",
    rb"PK\x03\x04": "zip",
}
_OTHER_FORMATS = {
    rb'(\xef\xbb\xbf)?\s*\{\s*"[^"\n]*"\s*:': ("JSON or JSON lines", "read_json"),
    rb'(\xef\xbb\xbf)?\s*\[\s*\{\s*"': ("JSON", "read_json"),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]": ("a Stata file", "read_stata"),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", "read_sas"),
    rb"\$FL[23]@\(#\)": ("an SPSS file", "read_spss"),
    rb"SQLite format 3\x00": ("an SQLite database", "read_sql"),
}


@contextmanager
def _unpacked(file: File) -> Iterator[IO[bytes]]:
    with file.open() as raw:
        start = raw.read(8)
        raw.seek(0)
        compression = next((name for mark, name in _COMPRESSIONS.items() if re.match(mark, start)), None)
        yield compr[compression](raw, mode="r") if compression else raw


def _require_short(file: File, longest: int) -> None:
    if longest > LONGEST_LINE:
        raise InputError(
            f"{file} has a line of over {LONGEST_LINE // 2**20} MiB, which is the limit. Check its line "
            "breaks and quotes, or save so wide a table as Parquet or Zarr."
        )


def _head(file: File) -> tuple[bytes, bool]:
    """Enough of the start for some rows, however wide, and whether that is the whole file."""
    with _unpacked(file) as stream:
        head = stream.read(_HEAD_BYTES)
        for mark, (name, reader) in _OTHER_FORMATS.items():
            if re.match(mark, head, re.DOTALL):
                raise InputError(
                    f"{file} is {name}, which daskivm does not read. Convert it first, as with "
                    f"pandas.{reader}(...).to_parquet(...)."
                )
        while (more := stream.read(len(head))) and head.count(b"\n") + head.count(b"\r") < _HEAD_LINES:
            head += more
            _require_short(file, max(map(len, head.splitlines())))
    return head, not more


def _row_starts(file: File, layout: Layout) -> list[tuple[int, int]]:
    """Offsets that cut the file between rows, never within quotes, each with the lines before it."""
    newline = codecs.encode("\n", layout.encoding.removesuffix("-sig"))
    unit = np.dtype(f"{'<' if newline[0] else '>'}u{len(newline)}")
    starts, left = [(0, 0)], b""
    with _unpacked(file) as stream:
        while len(fresh := stream.read(PARTITION_BYTES)) == PARTITION_BYTES:
            units, (offset, lines) = np.frombuffer(left + fresh, unit), starts[-1]
            breaks = np.flatnonzero(units == ord("\n"))
            breaks = breaks if len(breaks) else np.flatnonzero(units[:-1] == ord("\r"))
            outside = np.flatnonzero(~within_quotes(units, breaks, layout.delimiter, layout.quote))
            _require_short(file, np.diff(breaks[outside], prepend=0, append=len(units)).max())
            cut = 0
            if len(outside) and lines + outside[-1] >= layout.header_lines:
                cut = int(breaks[outside[-1]]) + 1
                starts.append((offset + cut * unit.itemsize, lines + int(outside[-1]) + 1))
            left = units[cut:].tobytes()
    # The last rows must share a partition with any empty ones after them.
    return starts if (left + fresh).strip(f"\0\r\n\t {layout.delimiter}".encode()) else starts[:-1] or starts


@dataclass(frozen=True, repr=False)
class _Partition:
    file: File
    parser: Parser
    starts: list[tuple[int, int]]  # of all the file's partitions
    number: int

    def __repr__(self) -> str:
        return f"{self.file}[{self.number}]"

    def read(self) -> pd.DataFrame:
        (start, lines_before), last = self.starts[self.number], self.number + 1 == len(self.starts)
        with _unpacked(self.file) as stream:
            stream.seek(start)
            content = stream.read(-1 if last else self.starts[self.number + 1][0] - start)
        text = decoded(content, self.parser.layout.encoding)
        frame = self.parser.rows(text, lines_before, not start, last)
        earlier = (replace(self, number=number).read() for number in range(self.number))
        if last and self.parser.ends_in_totals(text, frame, earlier):
            warn_user(f"The last row of {self.file} holds totals, so it was left out.")
            return frame.iloc[:-1]
        return frame


def _read_partition(keys: dict[str, Any], meta: pd.DataFrame, partition: _Partition) -> pd.DataFrame:
    frame = partition.read()
    return frame.assign(**keys).astype(meta.dtypes[list(keys)])[meta.columns] if keys else frame


def _call(task: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    return task()


def open_csv(files: list[File], choice: Choice, options: CsvOptions) -> tuple[Any, list[str], Sequence[str]]:
    """All the chosen columns, and the names of the features and the copies. Files are matched by name."""
    import dask.dataframe as dd

    layouts, starts = list[tuple[File, Layout, set[int]]](), []
    for file in files:
        head, whole = _head(file)
        if head.strip() or (file is files[-1] and not layouts):
            wanted = [*choice.named, *(layouts[0][1].names if layouts else ())]
            layout = detect_layout(head, whole, str(file), wanted, options)
            if choice.features is None and len(layout.names) > MOST_COLUMNS:
                raise InputError(
                    f"{file} has {len(layout.names):,} columns, and the limit for CSV is {MOST_COLUMNS:,}. "
                    "Name the features to read, or save it as a Zarr array."
                )
            starts.append([(0, 0)] if whole else _row_starts(file, layout))
            layouts.append((file, replace(layout, first_rows=[]), _text_places(layout)))
    names = {
        str(file): [*layout.names, *(k for k in file.keys if k not in layout.names)]
        for file, layout, _ in layouts
    }
    choice = choice.resolved([name for known in names.values() for name in known])
    features = choice.features_of_files(names)
    places = [choice.columns_among(features, names[str(file)], str(file)) for file, _, _ in layouts]

    text = set(map(copy_of, choice.copied))
    text |= set(choice.groups) - {*features, choice.target, choice.weight}
    for (file, _, in_text), columns in zip(layouts, places, strict=True):
        known = names[str(file)]
        in_text = (
            in_text
            | choice.text_places(known)
            | {j for j, k in enumerate(known) if isinstance(file.keys.get(k), str)}
        )
        text |= {name for name in features if columns[name] in in_text}
    meta = pd.DataFrame(np.empty((0, len(places[0]))), columns=list(places[0])).astype(
        dict.fromkeys(text, TEXT)
    )

    tasks = []
    for (file, layout, _), columns, cuts in zip(layouts, places, starts, strict=True):
        keys = {name: file.keys[names[str(file)][j]] for name, j in columns.items() if j >= len(layout.names)}
        stored = {name: j for name, j in columns.items() if name not in keys} or {"": 0}
        as_text = frozenset((text | {""}) & stored.keys())
        parser = Parser(str(file), layout, stored, as_text, choice.strays_stay, choice.target is None)
        tasks += [
            partial(_read_partition, keys, meta, _Partition(file, parser, cuts, k)) for k in range(len(cuts))
        ]
    # That setting would turn numbers beside a stray into text.
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(_call, tasks, meta=meta, label="read-csv", enforce_metadata=False)
    return frame, features, choice.copied


def _text_places(layout: Layout) -> set[int]:
    return {place for place in range(len(layout.names)) if _is_text(layout, place)}


def _is_text(layout: Layout, place: int) -> bool:
    """Whether the column holds text, by its first rows."""
    rows = (row for row in layout.first_rows if len(row) >= len(layout.names))
    counts = Counter(row[place] for row in rows if not TOTAL.fullmatch(row[place]))
    if all(map(_PLAIN_NUMBER.fullmatch, counts)):  # spares reading each cell under both decimal marks
        return False
    cells = {
        cell: count
        for cell, count in counts.items()
        if not says_gap(cell) and cell.strip() != layout.names[place]
    }
    numerals = sum(count for cell, count in cells.items() if readings(cell))
    return not is_mostly_numbers(numerals, sum(cells.values()), len(cells))
