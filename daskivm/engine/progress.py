"""Names each stage of the work while it runs: on standard error if asked, and always in the log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_REDRAW_SECONDS = {"terminal": 0.1, "log": 10}  # each redraw adds a line to a log
_QUIET_SECONDS = 1.0  # a quicker stage in memory is over before its name could be read
_LAYOUTS = {
    "steps": "{desc:<28}{percentage:4.0f}% |{bar:30}| {elapsed}",
    "clock": "{desc:<66} {elapsed}",
}
_log = logging.getLogger("daskivm")


class _Line:
    """A bar over some steps; with none, a clock. A thread keeps it moving while nothing else does."""

    def __init__(self, title: str, steps: int) -> None:
        from tqdm import tqdm

        interval = _REDRAW_SECONDS["terminal" if sys.stderr.isatty() else "log"]
        self._bar = tqdm(
            total=steps or None,
            desc=title,
            bar_format=_LAYOUTS["steps" if steps else "clock"],
            mininterval=0 if not steps else interval,
            miniters=0,
            delay=0 if steps else _QUIET_SECONDS,
        )
        self._closed = threading.Event()
        self._clock = threading.Thread(target=self._tick, args=(interval,), daemon=True)
        self._clock.start()

    def _tick(self, interval: float) -> None:
        wait = _QUIET_SECONDS
        while not self._closed.wait(wait):
            self.advance(0)
            wait = max(interval, _QUIET_SECONDS)

    def advance(self, steps: int = 1) -> None:
        with self._bar.get_lock():
            self._bar.update(steps)

    def close(self) -> None:
        self._closed.set()
        self._clock.join()
        self._bar.close()


class Progress:
    """A stage may hold others. Its own line and clock then rest, so the logged times add up to the whole."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self._open: list[str] = []
        self._line: _Line | None = None
        self._in_inner_stages = 0.0

    @contextmanager
    def stage(self, title: str, steps: int = 0, tasks: int = 0) -> Iterator[Callable[[], None]]:
        """Yields what to call after each of the `steps`. A stage with no `tasks` runs in this process."""
        before, started, self._in_inner_stages = self._in_inner_stages, time.perf_counter(), 0.0
        self._open.append(title)
        self._show(steps)
        try:
            yield self._line.advance if self._line else lambda: None
        finally:
            self._open.pop()
            self._show(0)
        seconds = time.perf_counter() - started
        _log.info("%s: %d tasks in %.2f s", title, tasks, seconds - self._in_inner_stages)
        self._in_inner_stages = before + seconds

    def _show(self, steps: int) -> None:
        if self._line:
            self._line.close()
        self._line = _Line(self._open[-1], steps) if self.shown and self._open else None
