"""How the command speaks to a terminal, and keeps quiet without one."""

import shutil
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from daskivm.errors import warn_user

if TYPE_CHECKING:
    from daskivm.summary.sections import Section

_NARROWEST = 40  # columns; a table cannot be read in fewer
_WRITES = {"--out": "a model, as JSON", "--report": "a page, as HTML"}
_MISLEADING = {
    ".csv",
    ".tsv",
    ".parquet",
    ".feather",
    ".zarr",
    ".xlsx",
    ".pdf",
    ".png",
    ".svg",
    ".docx",
    ".md",
    ".pkl",
    ".joblib",
}


def shows_progress(quiet: bool | None) -> bool:
    """Whether to draw bars. `quiet` is None if neither --quiet nor --progress was given."""
    return sys.stderr.isatty() if quiet is None else not quiet


def echo_sections(sections: "Sequence[Section]") -> None:
    from daskivm.summary.sections import LINE_WIDTH, Summary

    columns = shutil.get_terminal_size((LINE_WIDTH, 0)).columns
    click.echo(Summary.of(sections, min(max(columns, _NARROWEST), LINE_WIDTH)))


def echo_message(message: str) -> None:
    """Writes a message to standard error. In a log it stays one line."""
    if sys.stderr.isatty():
        wrapper = textwrap.TextWrapper(
            shutil.get_terminal_size().columns, break_long_words=False, break_on_hyphens=False
        )
        message = "\n".join(map(wrapper.fill, message.splitlines()))
    click.echo(message, err=True)


def warn_of_suffix(flag: str, path: str) -> None:
    other = ".html" if flag == "--out" else ".json"
    if (suffix := Path(path).suffix.lower()) in {*_MISLEADING, other}:
        hint = " For predictions, run daskivm predict on that model." if flag == "--out" else ""
        warn_user(f"{flag} writes {_WRITES[flag]}, though {path} ends in {suffix}.{hint}")
