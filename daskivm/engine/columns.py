"""Sums for every column of data so wide that a task cannot hold a row of chunks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from daskivm.engine.layout import LARGE_PIECE, Span
from daskivm.engine.passes import Passes
from daskivm.engine.task import Job
from daskivm.kernels.block import Block, Kernel, merge, stack

NoteKernel = Callable[[Block], np.ndarray]

_WINDOW_ROWS = 2**20  # bounds the notes held at once
_BLOCK_ENTRIES = 2**21


def gather_notes(
    passes: Passes, title: str, kernel: NoteKernel, columns: np.ndarray | None, window: Span
) -> tuple[np.ndarray | None, dict[str, Any]]:
    """A few numbers for each row of a window (NaN for rows not in use; None if no row is), and the audit."""
    [blocks], audit = passes.run(title, [Job(partial(_noted, kernel), columns)], window)
    return (spread_notes(stack(blocks), window) if blocks else None), audit


def spread_notes(noted: Block, window: Span) -> np.ndarray:
    notes = np.full((window[1] - window[0], noted.y.shape[1]), np.nan)
    notes[noted.rows - window[0]] = noted.y
    return notes


def _noted(kernel: NoteKernel, block: Block) -> list[Block]:
    return [Block(np.empty((len(block.rows), 0)), kernel(block), block.rows)]


def sweep(
    passes: Passes,
    title: str,
    note_kernel: NoteKernel,
    note_columns: np.ndarray,
    kernel: Kernel,
    every_row: Block | None = None,
) -> list[Any]:
    """Reduce `kernel` over panels of columns, left to right, with y replaced by each row's notes.

    The notes come from `note_columns`. `every_row`, if those columns are all in memory, saves reading them.
    """
    panels = _panels(passes)
    if len(panels) == 1:
        return [
            passes.reduce(title, _job(partial(_in_one_go, note_kernel, note_columns, kernel), None, passes))
        ]

    jobs = [_job(kernel, panel, passes) for panel in panels]
    totals: list[Any] = [None] * len(panels)
    row_audit = panel_audit = None
    for start in range(0, passes.length, _WINDOW_ROWS):
        window = start, min(start + _WINDOW_ROWS, passes.length)
        if every_row is None:
            notes, audit = gather_notes(passes, "weigh rows", note_kernel, note_columns, window)
            row_audit = merge(row_audit, audit)
        else:
            inside = every_row.where((every_row.rows >= start) & (every_row.rows < window[1]))
            notes = spread_notes(inside._replace(y=note_kernel(inside)), window) if len(inside.rows) else None
        if notes is not None:
            results, audit = passes.run(title, jobs, window, notes)
            totals = [merge(total, result) for total, result in zip(totals, results, strict=True)]
            panel_audit = merge(panel_audit, audit)
    passes.note_pass(None, max(passes.layout.rereads(panel) for panel in panels))
    if row_audit is None:
        return totals

    passes.note_pass(note_columns)
    if not passes.validated:
        found = {key: value for key, value in (panel_audit or {}).items() if key in ("bad_x", "outside")}
        gaps = int(np.sum(found.get("bad_x", 0)))
        passes.settle(row_audit | found | {"dropped": row_audit.get("dropped", 0) + gaps})
        if gaps:  # each panel dropped only the rows with gaps of its own
            return sweep(passes, title, note_kernel, note_columns, kernel)
    passes.take_count(row_audit)
    return totals


def _job(kernel: Kernel, panel: np.ndarray | None, passes: Passes) -> Job:
    width = passes.n_columns if panel is None else len(panel)
    return Job(
        kernel, panel, 256 * width, int(np.clip(_BLOCK_ENTRIES // width, 64, 2048)), keeps_blocks=False
    )


def _in_one_go(note_kernel: NoteKernel, note_columns: np.ndarray, kernel: Kernel, block: Block) -> Any:
    return kernel(block._replace(y=note_kernel(block._replace(x=block.x[:, note_columns]))))


def _panels(passes: Passes) -> list[np.ndarray]:
    """Runs of whole column chunks, each narrow enough for a task."""
    columns = np.arange(passes.n_columns)
    if passes.layout.stripe_bytes <= LARGE_PIECE:
        return [columns]
    width = max(int(passes.n_columns * LARGE_PIECE / 2 / passes.layout.stripe_bytes), 1)
    edges = np.append(np.flatnonzero(np.diff(passes.layout.chunk_of_column)) + 1, passes.n_columns)
    cuts = [0]
    while cuts[-1] < passes.n_columns:
        ahead = edges[edges > cuts[-1]]
        cuts.append(int(ahead[max(int(np.searchsorted(ahead, cuts[-1] + width, "right")) - 1, 0)]))
    return np.split(columns, cuts[1:-1])
