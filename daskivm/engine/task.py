"""What one task does: read its rows, pair them, check them, and hand them to a kernel as float blocks."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.layout import MIB, Span, pieces, require_length
from daskivm.errors import NotFiniteScoreError
from daskivm.kernels.block import Block, Kernel, merge
from daskivm.kernels.lottery import Holdout
from daskivm.sources.variable import Reading


@dataclass(frozen=True)
class Job:
    """A reduction: `kernel` on each block of `columns` (None is all), merged, then `finish` on a worker."""

    kernel: Kernel
    columns: np.ndarray | None = None
    result_bytes: int = 0
    block_rows: int | None = None
    finish: Callable[[Any], Any] | None = None
    spots_gaps: bool = False  # the kernel raises NotFiniteScoreError on any NaN in X, which saves a scan
    keeps_blocks: bool = True  # False promises no view of x in the result, so that its memory can be reused


@dataclass(frozen=True)
class RowTask:
    """Returns the kernel's merged result under "result", and under "audit" what it saw on the way."""

    job: Job
    width: int  # columns read beyond this many are there only to be checked
    check: bool
    support: tuple[float, float] | None
    holdout: Holdout | None
    alone: bool  # no other task runs beside it, so BLAS may use its threads

    def __call__(self, span: Span, x_supply: list[Any] | None, y_supply: list[Any] | None) -> dict[str, Any]:
        reading = Reading()
        total = None
        with nullcontext() if self.alone else one_blas_thread():
            for block in self._blocks(span, x_supply, y_supply, reading):
                if self.holdout:
                    block = block.where(self.holdout.keeps(block.rows))
                total = merge(total, self._outcome(block))
        return merge(total, {"audit": {"absent": reading.absent}})

    def _outcome(self, block: Block) -> dict[str, Any]:
        if self.job.spots_gaps and _surely_finite(block.y):
            with suppress(NotFiniteScoreError):
                return {"result": self.job.kernel(block), "audit": {"rows": len(block.rows)}}
        block, audit = self._checked(block) if self.check else (block, {})
        usable = len(block.rows) and "outside" not in audit
        result = self.job.kernel(block._replace(x=block.x[:, : self.width])) if usable else None
        return {"result": result, "audit": audit | {"rows": len(block.rows)}}

    def _blocks(
        self, span: Span, x_supply: list[Any] | None, y_supply: list[Any] | None, reading: Reading
    ) -> Iterator[Block]:
        start, stop = span
        n = stop - start
        y = np.concatenate(list(pieces(y_supply, reading, 1))) if y_supply else np.zeros(n)
        require_length(len(y), n)
        width = max(self.width, 1)
        block_rows = self.job.block_rows or int(np.clip(MIB // width, 64, 2**16))
        fewest_rows = max(MIB, self.job.result_bytes) // (8 * width)
        done, buffer = 0, np.empty(0)
        for slab in pieces(x_supply, reading, fewest_rows) if x_supply else [np.empty((n, 0))]:
            end = done + len(slab)
            require_length(max(end, n), n)
            step = -(-len(slab) // max(round(len(slab) / block_rows), 1)) or 1
            for first in range(0, len(slab), step):
                x = slab[first : first + step]
                if x.dtype != float:
                    if self.job.keeps_blocks or len(buffer) < len(x):
                        buffer = np.empty(x.shape)
                    buffer[: len(x)] = x
                    x = buffer[: len(x)]
                at = done + first
                yield Block(x, y[at : at + len(x)].astype(float), np.arange(start + at, start + at + len(x)))
            done = end
        require_length(done, n)

    def _checked(self, block: Block) -> tuple[Block, dict[str, Any]]:
        audit: dict[str, Any] = {}
        if not (_surely_finite(block.x) and _surely_finite(block.y)):
            bad_x, bad_y = ~np.isfinite(block.x), ~np.isfinite(block.y.reshape(len(block.y), -1)).all(axis=1)
            bad = bad_x.any(axis=1) | bad_y
            audit = {"bad_x": bad_x.sum(axis=0), "bad_y": int(bad_y.sum()), "dropped": int(bad.sum())}
            block = block.where(~bad)
        if self.support and block.x.size:
            low, high = self.support
            if block.x.min() <= low or block.x.max() >= high:
                audit["outside"] = ((block.x <= low) | (block.x >= high)).sum(axis=0)
        return block, audit


def _surely_finite(values: np.ndarray) -> bool:
    """One BLAS dot product: far quicker than `isfinite`, and wrong only to the safe side, on overflow."""
    flat = values.ravel(order="K")
    with np.errstate(all="ignore"):
        return bool(np.isfinite(np.dot(flat, flat)))
