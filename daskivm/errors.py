"""Errors and warnings about what the user passed, and the phrases that they share."""

import difflib
import math
import numbers
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

_EITHER = re.compile("\ue000(.*?)\ue001(.*?)\ue002")  # characters for private use
_USER = re.compile(r"://[^/\s]*@")
# A web address may have spaces before its query. In any other, a question mark may be a glob's.
_QUERY = re.compile(r"(https?://[^?\n]*|://[^\s?]*(?=\?\S*=))\?\S*[^\s.,:)'\"]")


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause and the way out."""

    def __init__(self, message: str) -> None:
        message = redacted(message)
        super().__init__(_EITHER.sub(r"\1", message))
        self.for_command = _EITHER.sub(r"\2", message)


class NoRows(InputError):
    """No row of the data can be used."""


class DataChanged(InputError):
    """Two readings of the data differ."""


def redacted(text: str) -> str:
    """The text without what an address may hold of a credential: the user, password and query."""
    return _QUERY.sub(r"\1?***", _USER.sub("://***@", text))


def if_loaded(name: str) -> Any:
    """A slow or optional module if the user has imported it, else None. Another thread may be half way in."""
    return import_module(name) if sys.modules.get(name) else None


def either(library: str, command: str) -> str:
    """A part of an `InputError`'s message that the command words otherwise."""
    return f"\ue000{library}\ue001{command}\ue002"


class DataWarning(UserWarning):
    """The work went on, but something about the data may make the result wrong."""


def warn_user(message: str) -> None:
    """A `DataWarning`, which reaches the client even from a task on a worker."""
    distributed = if_loaded("distributed")  # a worker has it
    (distributed.warn if distributed else warnings.warn)(redacted(message), DataWarning)


def is_about_access(error: Exception) -> bool:
    """Whether a file system, a file format or a network raised it, and so no fault of this package."""
    packages = ("aiohttp", "botocore", "distributed", "pyarrow")
    return isinstance(error, OSError) or type(error).__module__.partition(".")[0] in packages


def counted_rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and a count of the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_folded = {other.casefold(): other for other in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listed(map(repr, known), 10)}."


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        raise InputError(f"{name} must be one of {listed(map(repr, choices), 12)}; got {value!r}.")


def require_number(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> None:
    """Require a positive number; `zero` and `infinite` admit those two ends."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and (value > 0 or (zero and value == 0)) and (infinite or math.isfinite(value))):
        raise InputError(f"{name} must be {'zero or ' if zero else ''}a positive number; got {value!r}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
