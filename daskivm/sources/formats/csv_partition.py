"""Parses a run of whole rows of a CSV file."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pandas as pd

from daskivm.errors import InputError, either, listed, warn_user
from daskivm.sources.cells.numerals import MISSING, is_ambiguous, read_number, readings
from daskivm.sources.columns.frames import CELLS_NAMED, quoted
from daskivm.sources.formats.csv_layout import Layout
from daskivm.sources.formats.csv_quotes import ends_within_quotes

TEXT = "string[pyarrow]"
TOTAL = re.compile(r'[\s"]*(grand )?(totals?|sum|summe|gesamt)[:\s"]*', re.IGNORECASE)
_FEWEST_LABELLED = 4  # rows, with the total
LONGEST_LINE = 2**24  # bytes: room for half a million columns
_MOST_REPEATS = 1000  # that a pattern of Arrow's may ask for
_FEWEST_SUMMED = 20  # rows; fewer could add up by chance
_SUM_TOLERANCE = 1e-6  # a spreadsheet rounds what it writes
_LAST_CHARACTERS = 2**16  # hold the start of any row that has a label for totals


@dataclass(frozen=True, repr=False)
class Parser:
    path: str
    layout: Layout
    columns: dict[str, int]
    text: frozenset[str]  # the columns to leave as text
    strays_stay: bool  # in a column of numbers, which then holds objects; else they are an error
    empty_rows_stay: bool  # those of only separators, which each need a prediction

    def rows(self, text: str, lines_before: int, first: bool, last: bool) -> pd.DataFrame:
        """`first` and `last` say whether the text starts and ends the file."""
        skipped, blank = self.layout.header_lines if first else 0, f" \t{re.escape(self.layout.delimiter)}"
        text = text[sum(map(len, islice(io.StringIO(text, newline=""), skipped))) :] if skipped else text
        if last:  # empty rows at the end are no rows
            filled = self._trimmed(text)
            text = filled and filled + "".join(text[len(filled) :].splitlines()[:1])
        frame = self._plain(text)
        if frame is not None and not self.empty_rows_stay and frame.isna().all(axis=1).any():
            frame = self._plain(re.sub(rf"(?m)^[{blank}]+\r?$", "", text))
        if frame is None:
            frame = self._cell_by_cell(text, lines_before + skipped)
        if "\ufffd" in text and any(frame[name].str.contains("\ufffd").any() for name in self.text):
            warn_user(f"{self.path} has text that is not valid {self.layout.encoding}. Check the encoding.")
        if self.layout.quote in text and text.count("\n") > len(frame):
            self._warn_of_swallowed_rows(frame)
        return frame

    def _warn_of_swallowed_rows(self, frame: pd.DataFrame) -> None:
        """Two stray quotes make a valid cell of all the rows between them."""
        mark = re.escape(self.layout.delimiter)
        whole_row = rf"\n(?:[^{mark}\n]*{mark}){{{min(len(self.layout.names) - 1, _MOST_REPEATS)}}}"
        for name in self.text:
            if len(cells := frame[name][frame[name].str.contains(whole_row, na=False)]):
                warn_user(
                    f"In {self.path}, a quoted cell of {name!r} seems to hold whole rows: "
                    f"{quoted(cells.iloc[0])}. Look for a stray quote there."
                )

    def _trimmed(self, text: str) -> str:
        return text.rstrip(f"\r\n\t {self.layout.delimiter}")

    def ends_in_totals(self, text: str, frame: pd.DataFrame, earlier: Iterable[pd.DataFrame]) -> bool:
        """Whether a file's last row is a spreadsheet's sum of the others, or says that it is.

        The `earlier` partitions are read only if the row lies outside the range of those beside it.
        """
        earlier, ending = iter(earlier), self._trimmed(text[-_LAST_CHARACTERS:]).splitlines()[-1:]
        labels = [cell.strip('" ') for line in ending for cell in line.split(self.layout.delimiter)]
        # A level may be called "total"; then other rows have it too.
        if any(TOTAL.fullmatch(label) and text.count(label) == 1 for label in labels):
            return len(frame) >= _FEWEST_LABELLED or next(earlier, None) is not None
        names = list(frame.select_dtypes(float))
        if not len(frame):
            return False
        last, others = frame[names].iloc[-1], frame[names].iloc[:-1]
        if len(others) > _FEWEST_SUMMED and not (last.abs() > others.abs().max()).any():
            return False
        sums, nonzero, rows = 0, 0, 0
        for part in chain([others], earlier):
            part = part[names].apply(pd.to_numeric, errors="coerce")
            sums, nonzero, rows = sums + part.sum(), nonzero + (part.abs() > 0).sum(), rows + len(part)
        # One column of few nonzero values can match by chance; most columns of many cannot.
        telling = np.isclose(sums, last, rtol=_SUM_TOLERANCE, atol=0) & (np.asarray(nonzero) > 2)
        return rows >= _FEWEST_SUMMED and telling.sum() > max(len(telling) / 2, 1)

    def _plain(self, text: str) -> pd.DataFrame | None:
        """Arrow's parser, which is quick and strict. None if the text needs a closer look."""
        import pyarrow as pa
        from pyarrow import csv as arrow

        layout = self.layout
        content, columns = text.encode(), dict[str, np.ndarray]()
        if layout.delimiter == " " or (layout.decimal is None and layout.delimiter != ";"):
            return None
        # Arrow lets an unclosed quote swallow rows, and takes one after a space for text.
        spaced = f"{layout.delimiter} {layout.quote}" in text
        if spaced or ends_within_quotes(content, layout.delimiter, layout.quote):
            return None
        for names, kind in ((self.columns.keys() - self.text, pa.float64()), (self.text, pa.string())):
            places = {name: str(self.columns[name]) for name in names}
            if not places:
                continue
            try:
                table = arrow.read_csv(
                    io.BytesIO(content),
                    arrow.ReadOptions(
                        column_names=list(map(str, range(len(layout.names)))),
                        use_threads=False,
                        block_size=LONGEST_LINE,
                    ),
                    arrow.ParseOptions(
                        delimiter=layout.delimiter, quote_char=layout.quote, newlines_in_values=True
                    ),
                    arrow.ConvertOptions(
                        include_columns=list(set(places.values())),
                        column_types=dict.fromkeys(places.values(), kind),
                        null_values=MISSING,
                        decimal_point=layout.decimal or ",",
                    ),
                )
            except pa.ArrowInvalid:
                return None
            columns |= {name: table[place].to_numpy() for name, place in places.items()}
        frame = self._frame(columns)
        headings = frame[list(self.text)].eq([layout.names[self.columns[name]] for name in self.text])
        return None if self.text and headings.fillna(False).all(axis=1).any() else frame

    def _frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        frame = pd.DataFrame({name: columns[name] for name in self.columns}).astype(
            dict.fromkeys(self.text, TEXT)
        )
        for name in self.text:
            frame[name] = frame[name].replace("", None)
        return frame

    def _cell_by_cell(self, text: str, lines_before: int) -> pd.DataFrame:
        rows, lines = self._split(text, lines_before)
        columns, faults = {}, list[str]()
        for name, place in self.columns.items():
            cells = np.array([row[place] for row in rows], dtype=object)
            columns[name] = cells if name in self.text else self._numbers(name, cells, lines, faults)
        if faults:
            raise InputError("\n".join(faults))
        frame = self._frame(columns)
        if any(dtype == np.dtype(object) for dtype in frame.dtypes):
            frame.index = pd.Index(lines, name=f"{self.path}, line")
        return frame

    def _split(self, text: str, lines_before: int) -> tuple[list[list[str]], list[int]]:
        """The rows of data, and their lines."""
        rows, lines, line, width = [], [], 0, len(self.layout.names)
        headings = [self.layout.names[place] for place in self.columns.values()]
        try:
            for line, row in self.layout.rows(text):
                is_empty = not any(cell.strip() for cell in row)
                if (len(row) < width and row[0].startswith("#")) or (is_empty and not self.empty_rows_stay):
                    continue
                if any(cell.strip() for cell in row[width:]) or len(row) == 1 < width:
                    raise InputError(
                        f"{self.path}, line {lines_before + line:,} has {len(row)} fields, but the header "
                        f"has {width}. Mend that line."
                    )
                row += [""] * (width - len(row))
                # Files joined end to end repeat their header.
                if [row[place].strip() for place in self.columns.values()] != headings:
                    rows.append(row)
                    lines.append(lines_before + line)
        except csv.Error as error:
            raise InputError(
                f"{self.path} cannot be parsed after line {lines_before + line:,}: {error}."
            ) from None
        return rows, lines

    def _numbers(self, name: str, cells: np.ndarray, lines: list[int], faults: list[str]) -> np.ndarray:
        """Adds to `faults` what is wrong with the column."""
        codes, distinct = pd.factorize(cells)
        values = np.array([self._number(cell) for cell in distinct], dtype=object)
        strays = np.flatnonzero(np.array([value is None for value in values], dtype=bool)[codes])
        if not len(strays):
            return values.astype(float)[codes]
        where, cell = f"{self.path}, line {lines[strays[0]]:,}", cells[strays[0]]
        if is_ambiguous(both := readings(cell)):
            faults.append(
                f"{where}: {cell!r} in column {name!r} is ambiguous, {both['.']:g} or {both[',']:g}. "
                f"Set the decimal mark ({either('decimal=', '--decimal')})."
            )
        elif not self.strays_stay:
            others = listed((f"{quoted(cells[i])} on line {lines[i]:,}" for i in strays[1:]), CELLS_NAMED)
            texts = f"{quoted(cell)}, then {others}" if others else quoted(cell)
            faults.append(f"{where}: column {name!r} holds the text {texts}. Mend it, or exclude the column.")
        return np.where(pd.isna(values), distinct, values)[codes]

    def _number(self, cell: str) -> float | None:
        if self.layout.decimal is not None:
            return read_number(cell, self.layout.decimal)
        both = readings(cell)
        return None if is_ambiguous(both) else next(iter(both.values()), None)
