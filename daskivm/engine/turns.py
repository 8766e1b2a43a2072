"""Takes turns at LightGBM. Its count of threads is process-wide, and a change in mid-call crashes it."""

import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager


class Turns:
    """Any number of threads may be inside at once, but only with the same setting."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._changed, self._inside = threading.Condition(), list[Hashable]()

    @contextmanager
    def taken(self, setting: Hashable) -> Iterator[None]:
        changed, inside = self._changed, self._inside
        with changed:
            changed.wait_for(lambda: all(held == setting for held in inside))
            inside.append(setting)
        try:
            yield
        finally:
            with changed:
                inside.remove(setting)
                changed.notify_all()


lightgbm_turn = Turns().taken
