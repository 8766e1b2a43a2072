"""A token for any Python value that is the same in every run of a script.

Dask's own differs between runs for a class that the script defines, and for many of its readers' tasks.
"""

import hashlib
import os
import re
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from dask.base import tokenize

_IN_A_KEY = re.compile(r"-[0-9a-f]{32}|-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_CLASS_TRACKER = re.compile(r"[0-9a-f]{32}")  # which cloudpickle draws for a class that it must copy
_PLAIN = (bool, int, float, complex, bytes, type(None))


def token_of(value: object, stamp: Callable[[Any], object] = lambda _: None) -> str:
    """A hash of every constant, function and array in the value, in order.

    `stamp` may give what stands for an object, such as a store. Pickling is the one public way to visit them.
    """
    digest, copies_a_class = hashlib.sha256(), False

    class Visitor(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> object:
            """A stand-in for the part; or None, to pickle the part itself."""
            nonlocal copies_a_class
            if (found := stamp(part)) is not None:
                digest.update(tokenize(found).encode())
            elif isinstance(part, np.ndarray | pd.DataFrame | pd.Series) and _holds_no_objects(part):
                digest.update(tokenize(part).encode())
            elif isinstance(part, set | frozenset):
                digest.update(repr(sorted(token_of(member, stamp) for member in part)).encode())
            elif isinstance(part, CodeType):  # without its place in the file
                digest.update(token_of((part.co_code, part.co_consts, part.co_names)).encode())
            elif isinstance(part, str):
                is_tracker = copies_a_class and _CLASS_TRACKER.fullmatch(part)
                digest.update(b"" if is_tracker else ascii(_IN_A_KEY.sub("", part)).encode())
            elif type(part) in _PLAIN:
                digest.update(repr(part).encode())
            else:
                copies_a_class |= isinstance(part, type) and _is_local(part)
                name = getattr(part, "__name__", "") if callable(part) else ""
                digest.update(_IN_A_KEY.sub("", f"{type(part).__name__} {name}").encode())
                return None
            return 0

    with open(os.devnull, "wb") as nowhere:
        try:
            Visitor(nowhere).dump(value)
        except Exception:  # each class refuses in its own way
            return tokenize(value)
    return digest.hexdigest()[:32]


def _holds_no_objects(values: np.ndarray | pd.DataFrame | pd.Series) -> bool:
    """Dask hashes a frame's text well; an array of objects may hold anything."""
    return not (isinstance(values, np.ndarray) and values.dtype.hasobject)


def _is_local(kind: type) -> bool:
    return kind.__module__ == "__main__" or "<locals>" in kind.__qualname__
