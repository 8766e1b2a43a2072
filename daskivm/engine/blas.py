"""Keeps BLAS threads from multiplying with Dask's."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController


@cache
def _libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Limit:
    """It holds for the whole process, so the first task in sets it and the last one out lifts it.

    Those may be on different threads, which threadpoolctl's own limiter does not allow.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._before: list[tuple[LibController, int]] = []

    def enter(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = [(library, library.num_threads) for library in _libraries()]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._inside += 1

    def leave(self) -> None:
        with self._lock:
            self._inside = max(self._inside - 1, 0)
            if not self._inside:
                self._lift()

    def forget_parent(self) -> None:
        """A forked child has none of the threads that were inside."""
        self._lock, self._inside = threading.Lock(), 0
        self._lift()

    def _lift(self) -> None:
        for library, threads in self._before:
            if library.num_threads == 1:  # else the user has set another limit since
                library.set_num_threads(threads)
        self._before = []


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.forget_parent)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    _limit.enter()
    try:
        yield
    finally:
        _limit.leave()
