"""Works out how a delimited text file was saved: encoding, delimiter, header row and decimal mark."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from daskivm.errors import InputError, require_choice, warn_user
from daskivm.sources.cells.numerals import is_ambiguous, readings, shown_decimal
from daskivm.sources.choice import folded
from daskivm.sources.formats.csv_quotes import ends_within_quotes

_DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTROLS = re.compile(r"[\x00-\x08]")
_TEXT_A_ZERO = 500  # characters; a text file may hold a stray zero byte, and a binary one holds many
_MOST_ACCENTED = 1 / 3  # of the letters in a western language; another script read as cp1252 gives more
# What each guess looks at: enough to settle it, and bounded so that a very wide table opens quickly.
_ROWS_EXAMINED, _CELLS_EXAMINED = 300, 20_000
_MAGIC_CHARACTERS, _BYTES_FOR_UTF_16, _BYTES_FOR_CODE_PAGE = 20, 4096, 20_000
_DIALECT_LINES, _DIALECT_CHARACTERS = 40, 300
_BODY_ROWS, _BODY_CELLS = 10, 50
_HEADER_ROWS, _HEADER_NAMES = 30, 20


@dataclass(frozen=True)
class CsvOptions:
    """What the user set by hand; None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None


@dataclass(frozen=True)
class Layout:
    encoding: str
    delimiter: str
    quote: str
    decimal: str | None  # None if the start of the file does not show it
    header_lines: int  # lines up to and including the header
    names: tuple[str, ...]  # "" for a column without one
    first_rows: list[list[str]]

    def rows(self, text: str) -> Iterator[tuple[int, list[str]]]:
        """The rows of the text, even those of only separators."""
        strict = ends_within_quotes(text.encode(), self.delimiter, self.quote)
        return _rows(text, self.delimiter, self.quote, strict, separators=True)


def _rows(
    text: str, delimiter: str, quote: str, strict: bool = False, separators: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, after the number of its last line."""
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=strict)
    for row in reader:
        if (separators and len(row) > 1) or any(cell.strip() for cell in row):
            yield reader.line_num, row


def decoded(data: bytes, encoding: str) -> str:
    """The text, without a byte-order mark or the end-of-file mark of old DOS programs."""
    return data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")


def detect_layout(head: bytes, whole: bool, label: str, wanted: Sequence[str], options: CsvOptions) -> Layout:
    """The layout, from a file's first bytes. The `wanted` column names help to find its header."""
    if options.decimal is not None:
        require_choice("decimal", options.decimal, (".", ","))
    encoding, guessed = _encoding(head, wanted, options.encoding)
    text = decoded(head, encoding)
    if not whole:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    if text.count("\0") > max(len(text) / _TEXT_A_ZERO, 1) or _CONTROLS.search(text[:_MAGIC_CHARACTERS]):
        raise InputError(f"{label} is not a text table. Save it as CSV or Parquet, or set the encoding.")
    if not text.strip():
        raise InputError(f"{label} is empty.")

    for delimiter, quote in _dialects(text, options.delimiter):
        try:
            rows = list(islice(_rows(text, delimiter, quote), _ROWS_EXAMINED + (options.skip_rows or 0)))
        except csv.Error:
            continue
        rows = [(line, row) for line, row in rows if line > (options.skip_rows or 0)]
        place = 0 if options.skip_rows is not None else _header_place([row for _, row in rows], wanted)
        if rows and (names := _names(rows[place][1], body := [row for _, row in rows[place + 1 :]])):
            break
    else:
        raise InputError(
            f"No header with rows of the same width was found in {label}. Set the delimiter or skip_rows."
        )

    if all(readings(name) for name in names) and not set(wanted) & set(names):
        raise InputError(
            f"{label} has no header: its first row holds only numbers. Add a row of column names."
        )
    words = (cell for row in body for cell in row if not cell.isascii() and not readings(cell))
    if guessed and (not "".join(names).isascii() or any(words)):
        message = f"{label} is not UTF-8; its column names and text were read as {encoding}. "
        message += "Set the encoding if they look wrong."
        warn_user(message)
    decimal = options.decimal or _decimal(body, delimiter)
    return Layout(encoding, delimiter, quote, decimal, rows[place][0], names, body)


def _encoding(head: bytes, wanted: Sequence[str], given: str | None) -> tuple[str, bool]:
    """The encoding, with its byte order, and whether it is a guess among code pages."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked:
        return marked, False
    zeros = [head[start:_BYTES_FOR_UTF_16:2].count(0) for start in (0, 1)]
    byte_order = "be" if zeros[0] > zeros[1] else "le"
    if given:
        try:
            name = codecs.lookup(given).name
        except LookupError:
            raise InputError(f"Unknown encoding {given!r}; try utf-8, utf-16 or cp1252.") from None
        return f"{name}-{byte_order}" if name in ("utf-16", "utf-32") else name, False
    if max(zeros) > min(len(head), _BYTES_FOR_UTF_16) / 4:  # half the characters are then ASCII
        return f"utf-16-{byte_order}", False
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # Other encodings seldom make valid UTF-8 by chance, so a few stray bytes do not count against it.
    if 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8", False
    return _code_page(head, wanted), True


def _code_page(head: bytes, wanted: Sequence[str]) -> str:
    """A table has little text to go by, so the names asked for come first, then the commonest code page."""
    from charset_normalizer import from_bytes

    words = b"\n".join(line for line in head.splitlines() if not line.isascii())[:_BYTES_FOR_CODE_PAGE]
    likely = [
        name for match in from_bytes(words) for name in match.could_be_from_charset if "utf" not in name
    ]
    western = words.decode("cp1252", errors="replace")
    accented = sum(not letter.isascii() for letter in western)
    few_accents = accented < _MOST_ACCENTED * sum(map(str.isalpha, western))
    if "\ufffd" not in western and ("cp1252" in likely or few_accents):
        likely.insert(0, "cp1252")
    pages = [*likely, "cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp850", "mac_roman"]
    foreign = [name for name in wanted if not name.isascii()]
    return max(pages, key=lambda page: sum(name in words.decode(page, errors="replace") for name in foreign))


def _dialects(text: str, given: str | None) -> list[tuple[str, str]]:
    """Delimiters and quotes to try, the likeliest first."""
    if text.startswith("sep=") and given is None:
        given = text[4]
    if given is not None:
        given = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
        if len(given) != 1:
            raise InputError(f"The delimiter must be one character, or 'tab'; got {given!r}.")
        return [(given, '"')]
    lines = text.splitlines()[:_DIALECT_LINES]
    starts = "\n".join(line[:_DIALECT_CHARACTERS].replace("\0", "") for line in lines)
    found = [(mark, '"') for mark in _DELIMITERS[:-1] if mark in starts]
    if len(found) > 1 or "'" in starts or "~" in starts:  # the detector takes those for quotes too
        from clevercsv import Detector

        dialect = Detector().detect(starts, delimiters=_DELIMITERS[:-1])
        found = [(dialect.delimiter, dialect.quotechar or '"')] if dialect and dialect.delimiter else []
    # The detector can take decimal commas for delimiters; the true one leaves the fewest cells as text.
    return sorted(
        [*found, *((mark, '"') for mark in _DELIMITERS)], key=lambda pair: _text_share(lines, *pair)
    )


def _text_share(lines: list[str], delimiter: str, quote: str) -> tuple[bool, float]:
    """Whether the delimiter leaves no number in the last lines, and the share of their cells that is text."""
    try:
        rows = [row for _, row in _rows("\n".join(lines), delimiter, quote)]
    except csv.Error:
        return True, 1.0
    numeric = [bool(readings(cell)) for row in rows[-_BODY_ROWS:] for cell in row[:_BODY_CELLS]]
    return not any(numeric), round(1 - sum(numeric) / max(len(numeric), 1), 1)


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _header_place(rows: list[list[str]], wanted: Sequence[str]) -> int:
    """Titles and notes above the header fill fewer cells than the table does."""
    if not rows:
        return 0
    usual = Counter(map(_filled, rows[len(rows) // 2 :])).most_common(1)[0][0]
    full = [place for place, row in enumerate(rows) if _filled(row) >= min(usual, max(usual - 1, 2))]
    sought = {folded(name) for name in wanted[:_HEADER_NAMES]}
    # A cell may hold the name that is sought, so the search ends at the first row of data.
    numbers = [j for j, cell in enumerate(rows[full[-1]][:_BODY_CELLS]) if cell.strip() and readings(cell)]

    def is_above_data(place: int) -> bool:
        return (
            place == full[0]
            or not numbers
            or not all(map(readings, (rows[place][j] for j in numbers if j < len(rows[place]))))
        )

    above = takewhile(is_above_data, full[:_HEADER_ROWS])
    named = (place for place in above if sought & set(map(folded, rows[place])))
    return next(named, full[0])


def _names(header: list[str], body: list[list[str]]) -> tuple[str, ...] | None:
    """A name for each field of the rows, or None if the header does not fit them."""
    names = [unicodedata.normalize("NFC", cell).strip() for cell in header]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(names)
    spill = [cell for row in body if len(row) == width for cell in row[len(names) :] if cell.strip()]
    if width == len(names) + 1 and spill and len({row[0] for row in body}) == len(body):
        labels = [row[0].strip() for row in body]
        if all(map(str.isdigit, labels)) == (labels[0] == "1") and len(names) > 1:
            return ("", *names)  # R writes row labels without a heading
    if spill or any(names[width:]):
        return None
    return (*names[:width], *[""] * (width - len(names)))


def _decimal(body: list[list[str]], delimiter: str) -> str | None:
    cells = list(islice((cell for row in body for cell in row), _CELLS_EXAMINED))
    shown = shown_decimal(cells)
    unclear = [cell for cell in cells if is_ambiguous(readings(cell))] if shown is None else []
    if shown is None and delimiter != ";" and not any("," in cell for cell in unclear):
        return "."
    return shown
