"""Headings, tables and sentences, laid out as text for a terminal or as HTML for a notebook or a page."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape

from daskivm.spelling import cells, printable

BLUE, ORANGE, GREY = "#1f5fa8", "#d1541c", "#8a949e"
_WORDS = "text-align:left;overflow-wrap:anywhere;min-width:9em"
_NUMBERS = "text-align:right;white-space:nowrap"
_LINE_WIDTH = 110
_WIDEST_PADDING = 48  # one very long name should not push every row apart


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
    def of(cls, sections: Sequence[Section]) -> "Summary":
        summary = cls("\n\n".join(map(as_text, sections)))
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


def as_text(section: Section) -> str:
    indent = "  " * bool(section.heading)
    wrapper = textwrap.TextWrapper(
        _LINE_WIDTH, indent, indent, break_long_words=False, break_on_hyphens=False
    )
    heading = [printable(section.heading)] * bool(section.heading)
    table = _aligned(section.grid) if section.grid else []
    return "\n".join([*heading, *table, *(wrapper.fill(printable(line)) for line in section.lines)])


def _aligned(grid: Grid) -> list[str]:
    rows = [list(map(printable, row)) for row in (grid.header, *grid.rows)]
    widths = [min(max(map(cells, column)), _WIDEST_PADDING) for column in zip(*rows, strict=True)]

    def padded(k: int, cell: str) -> str:
        padding = " " * (widths[k] - cells(cell))
        return cell + padding if k in grid.words else padding + cell

    return [("  " + "   ".join(padded(k, cell) for k, cell in enumerate(row))).rstrip() for row in rows]


def as_html(section: Section) -> str:
    heading = f"<h3>{escape(section.heading)}</h3>" * bool(section.heading)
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
