"""Keeps BLAS threads from multiplying with Dask's."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_keeper = ThreadPoolExecutor(1, "blas-limit")
_limits: list[Any] = []  # one entry for each task inside; the first holds the settings to restore


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController().select(user_api="blas")


def _on_steady_thread(action: Callable[[], Any]) -> Any:
    """threadpoolctl lets only the thread that set a limit lift it, and tasks come and go on any thread."""
    return (
        action() if threading.current_thread() is threading.main_thread() else _keeper.submit(action).result()
    )


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the first task in sets it and the last one out lifts it."""
    with _lock:
        _limits.append(None if _limits else _on_steady_thread(lambda: _blas().limit(limits=1)))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if limit is not None:
                _on_steady_thread(limit.restore_original_limits)
