"""Headings, tables and sentences, laid out as text for a terminal or as HTML for a notebook or a page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import zip_longest

from daskivm.spelling import cells, printable

BLUE, ORANGE, GREY = "#1f5fa8", "#d1541c", "#8a949e"
_WORDS = "text-align:left;overflow-wrap:anywhere;min-width:9em"
_NUMBERS = "text-align:right;white-space:nowrap"
LINE_WIDTH = 100
_GAP = 3  # between the columns of a table
_WIDEST_WORD = 30  # a longer name overflows, so that it does not push every row apart


@dataclass(frozen=True)
class Grid:
    header: list[str]
    rows: list[list[str]]
    words: Sequence[int] = (0,)  # the columns of text; the others hold numbers
    bars: Sequence[Sequence[float]] = ()  # for HTML: each row's low end, point and high end, drawn from zero
    bars_heading: str = ""


@dataclass(frozen=True)
class Section:
    kind: str  # its class in HTML
    heading: str = ""
    grid: Grid | None = None
    lines: list[str] = field(default_factory=list)


class Summary(str):
    """Text that a notebook displays as tables."""

    _html: str

    @classmethod
    def of(cls, sections: Sequence[Section], width: int = LINE_WIDTH) -> "Summary":
        summary = cls("\n\n".join(as_text(section, width) for section in sections))
        # The classes keep MathJax from reading a $ in a name.
        summary._html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(as_html, sections))}</div>'
        return summary

    def _repr_html_(self) -> str:
        return self._html

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """A pickle holds no private class."""
        return str, (str(self),)


def as_text(section: Section, width: int = LINE_WIDTH) -> str:
    indent = "  " if section.heading else ""
    table = _aligned(section.grid, width - 2) if section.grid else []
    lines = [
        indent + part for line in section.lines for part in _wrapped(printable(line), width - len(indent))
    ]
    return "\n".join(
        [*_wrapped(printable(section.heading), width), *(f"  {row}".rstrip() for row in table), *lines]
    )


def _wrapped(text: str, width: int) -> list[str]:
    """The text, broken between words by their width in a terminal. A longer word has a line to itself."""
    lines: list[str] = []
    for word in text.split(" ") if text else ():
        if lines and cells(lines[-1]) + 1 + cells(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _aligned(grid: Grid, width: int) -> list[str]:
    """A table's lines. If it is too wide, the roomiest columns wrap, and headings of numbers do so first."""
    rows = [list(map(printable, row)) for row in (grid.header, *grid.rows)]
    columns = list(zip(*rows, strict=True))
    widths = [max(map(cells, column)) for column in columns]
    least = [
        min(max(cells(word) for cell in column for word in cell.split(" ")), _WIDEST_WORD)
        for column in columns
    ]
    while sum(widths) + _GAP * (len(widths) - 1) > width and widths != least:
        spare = [own - fewest for own, fewest in zip(widths, least, strict=True)]
        of_numbers = [k for k in range(len(widths)) if spare[k] and k not in grid.words]
        widths[max(of_numbers or range(len(widths)), key=spare.__getitem__)] -= 1

    def padded(k: int, text: str) -> str:
        padding = " " * (widths[k] - cells(text))
        return text + padding if k in grid.words else padding + text

    lines = []
    for row in rows:
        for parts in zip_longest(*map(_wrapped, row, widths), fillvalue=""):
            lines.append((" " * _GAP).join(padded(k, part) for k, part in enumerate(parts)))
    return lines


def as_html(section: Section) -> str:
    heading = f"<h3>{escape(section.heading)}</h3>" if section.heading else ""
    table = _table(section.grid) if section.grid else ""
    lines = "".join(f"<p>{escape(line)}</p>" for line in section.lines)
    return f'<section class="{section.kind}">{heading}{table}{lines}</section>'


def _table(grid: Grid) -> str:
    def row(tag: str, texts: list[str], bar: str) -> str:
        aligned = "".join(
            f'<{tag} style="{_WORDS if k in grid.words else _NUMBERS}">{escape(text)}</{tag}>'
            for k, text in enumerate(texts)
        )
        drawn = f'<{tag} class="bar" style="{_WORDS}">{bar}</{tag}>' if grid.bars else ""
        return f"<tr>{aligned}{drawn}</tr>"

    ends = [0.0, *(end for bar in grid.bars for end in bar)]
    bars = [_bar(bar, min(ends), max(ends)) for bar in grid.bars] or [""] * len(grid.rows)
    body = "".join(row("td", texts, bar) for texts, bar in zip(grid.rows, bars, strict=True))
    head = row("th", grid.header, escape(grid.bars_heading))
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _bar(bar: Sequence[float], least: float, greatest: float) -> str:
    zero, low, point, high = (100 * (value - least) / (greatest - least or 1) for value in (0, *bar))

    def box(start: float, stop: float, top: int, colour: str) -> str:
        place = f"left:{min(start, stop):.2f}%;width:{abs(stop - start):.2f}%;top:{top}px;bottom:{top}px"
        return f'<div style="position:absolute;min-width:1px;{place};background:{colour}"></div>'

    boxes = (
        box(zero, point, 2, (BLUE if point >= zero else ORANGE) + "80"),
        box(low, high, 7, "#1c2430"),
        box(zero, zero, 0, GREY),
    )
    return f'<div style="position:relative;height:16px;min-width:120px">{"".join(boxes)}</div>'
