"""A setting of the whole process that holds while any task wants it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Undo = Callable[[], None]


class SharedSetting:
    """The first task in applies it, and the last one out undoes it; or the same one, if `by_one_thread`."""

    def __init__(self, apply: Callable[[], Undo], *, by_one_thread: bool = False) -> None:
        self._apply, self._by_one_thread = apply, by_one_thread
        self._lock, self._inside = threading.Lock(), 0
        self._undo: Undo | None = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_parent)

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            applied = self._undo is None
            self._undo = self._undo or self._apply()
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside = max(self._inside - 1, 0)
                if applied if self._by_one_thread else not self._inside:
                    self._lift()

    def _forget_parent(self) -> None:
        """A forked child has none of the threads that were inside."""
        self._lock, self._inside = threading.Lock(), 0
        self._lift()

    def _lift(self) -> None:
        undo, self._undo = self._undo, None
        if undo:
            undo()
