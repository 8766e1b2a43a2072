"""One policy for reads that may fail: retry what may pass, give the true cause, and print no credential."""

import asyncio
import errno
import random
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any, TypeVar

from daskivm.errors import is_about_access, redacted

T = TypeVar("T")

_PAUSES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)  # seconds; if one request in ten fails, all seven do once in 10^7
_MAY_PASS = (408, 425, 429, 500, 502, 503, 504)
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)
_SHORTEST_SECRET = 6  # characters; shorter options, such as "true", would spoil the message


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """fsspec reports any failure of a look-up as FileNotFoundError, with the truth as its cause."""
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    """The HTTP status behind it, as aiohttp or botocore gives it."""
    for link in _chain(error):
        response = getattr(link, "response", None)
        metadata = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        if isinstance(status := getattr(link, "status", metadata.get("HTTPStatusCode")), int):
            return status
    return None


def may_pass(error: Exception) -> bool:
    if (status := _status(error)) is not None:
        return status in _MAY_PASS
    *_, root = _chain(error)
    lasting = (
        isinstance(root, _LASTING)
        or getattr(root, "errno", None) == errno.EINVAL
        or "Credential" in type(root).__name__
    )
    return not lasting and any(
        isinstance(link, Exception) and is_about_access(link) for link in _chain(error)
    )


def is_absent(error: Exception) -> bool:
    *_, root = _chain(error)
    return _status(error) == 404 or isinstance(root, FileNotFoundError | NotADirectoryError)


def cause(error: Exception, options: Mapping[str, Any]) -> str:
    """The error in a few words, without the request's headers or anything in the storage `options`."""
    if (status := _status(error)) is not None:
        return f"the server answered {status}"
    *_, root = _chain(error)
    text = f"{type(root).__name__}: {root}".removesuffix(": ")
    for secret in _texts(options):
        text = text.replace(secret, "***")
    return redacted(text)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        yield value
    for item in (
        value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    ):
        yield from _texts(item)


def _pauses() -> Iterator[float]:
    """Jittered, so that workers do not all come back at once."""
    return (pause * random.SystemRandom().uniform(0.5, 1) for pause in _PAUSES)


def retried(action: Callable[[], T]) -> T:
    for pause in _pauses():
        try:
            return action()
        except Exception as error:
            if not may_pass(error):
                raise
        time.sleep(pause)
    return action()


async def retried_async(action: Callable[[], Awaitable[T]]) -> T:
    for pause in _pauses():
        try:
            return await action()
        except Exception as error:
            if not may_pass(error):
                raise
        await asyncio.sleep(pause)
    return await action()
