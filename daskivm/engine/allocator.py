"""Lets a task on a Dask worker reuse the memory that it frees.

Workers start with MALLOC_TRIM_THRESHOLD_ set. glibc then maps every array above 128 KiB afresh, and the page
faults cost more than the arithmetic. While our tasks run, it behaves as it does in any other process.
"""

import ctypes
import platform
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from daskivm.engine.setting import SharedSetting, Undo

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # mallopt's parameters
_VARIABLES = {
    b"MALLOC_TRIM_THRESHOLD_": _TRIM_THRESHOLD,
    b"MALLOC_TOP_PAD_": _TOP_PAD,
    b"MALLOC_MMAP_THRESHOLD_": _MMAP_THRESHOLD,
}
_DEFAULT = 2**17  # of all three
# The thresholds that glibc's own adaptation can reach. The pad keeps a thread's further heaps mapped.
_REUSING = {_MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**26, _TOP_PAD: 2**26}


@cache
def _as_started() -> dict[int, int]:
    """Empty unless the process began with such settings: only those can be restored exactly."""
    with suppress(OSError, ValueError):
        entries = (entry.partition(b"=") for entry in Path("/proc/self/environ").read_bytes().split(b"\0"))
        found = {_VARIABLES[name]: int(value) for name, _, value in entries if name in _VARIABLES}
        if _TRIM_THRESHOLD in found and platform.libc_ver()[0] == "glibc":
            return dict.fromkeys(_REUSING, _DEFAULT) | found
    return {}


def _set(settings: dict[int, int]) -> None:
    for parameter in _as_started():
        ctypes.CDLL(None).mallopt(parameter, settings[parameter])


def _reuse() -> Undo:
    _set(_REUSING)
    return partial(_set, _as_started())


reusing_memory = SharedSetting(_reuse).held
