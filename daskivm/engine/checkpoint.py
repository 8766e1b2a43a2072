"""A folder in which a fit keeps its finished work. Run again, the fit replays, and takes that work from it.

Each file is named for its fit, by the data and the settings, and for all that its content was computed from.
So other work is never mixed in, and only this fit's files are ever removed.
"""

import os
import pickle
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import locket
from dask.base import tokenize

from daskivm.engine.tokens import token_of
from daskivm.errors import DataChanged, InputError, warn_user

T = TypeVar("T")

_NAME = re.compile(r"daskivm-([0-9a-f]{32})-[0-9a-f]{32}\.(part|draft)")
_CHECK_BYTES = 4
_PRIVATE = 0o600  # the files may hold rows
_finished: ContextVar[list["Checkpoint"] | None] = ContextVar("finished", default=None)


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], identity: object) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "://" in os.fspath(folder):
            raise InputError(f"checkpoint must be the path of a local folder; got {folder!r}.")
        self._folder = Path(folder).expanduser().resolve()
        self._fit = token_of((version("daskivm"), identity))
        self.checks_passed: set[object] = set()  # that the data is still that of the saved work
        self._held = ExitStack()
        absent = not self._folder.exists()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock()
            fits = {found[1] for path in self._folder.iterdir() if (found := _NAME.fullmatch(path.name))}
            self.resumed, self._made = self._fit in fits, self.remember("made the folder", lambda: absent)
        except OSError as error:
            self.release()
            raise InputError(
                f"Cannot keep a checkpoint in {folder}: {error.strerror}. Choose another folder."
            ) from None
        if not self.resumed and fits:
            warn_user(
                f"{folder} holds the work of a fit with other data or settings. This fit starts afresh, and "
                "leaves those files alone. They may hold rows: delete them if that fit will not be resumed."
            )

    def _lock(self) -> None:
        """The system frees it if the process dies."""
        path = self._folder / f"daskivm-{self._fit}.lock"
        path.touch(_PRIVATE)
        try:
            self._held.enter_context(locket.lock_file(str(path), timeout=0))
        except locket.LockError:
            raise InputError(
                f"The same fit is already running with its checkpoint in {self._folder}. Wait for it to end, "
                "or choose another folder."
            ) from None
        self._held.callback(path.unlink, missing_ok=True)

    def release(self) -> None:
        self._held.close()

    def has(self, name: object) -> bool:
        """A file that was cut or altered counts as absent."""
        try:
            with self._path(name).open("rb") as file:
                if hasattr(os, "geteuid") and os.fstat(file.fileno()).st_uid != os.geteuid():
                    raise InputError(
                        f"{file.name} is another user's, and loading it could run code. Choose another "
                        "checkpoint folder."
                    )
                stated, content = file.read(_CHECK_BYTES), file.read()
        except FileNotFoundError:
            return False
        return bool(content) and stated == zlib.crc32(content).to_bytes(_CHECK_BYTES)

    def load(self, name: object) -> Any:
        with self._path(name).open("rb") as file:
            file.seek(_CHECK_BYTES)
            return pickle.load(file)

    def save(self, name: object, value: object) -> None:
        path, content = self._path(name), pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        draft = path.with_suffix(".draft")
        try:
            draft.unlink(missing_ok=True)
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _PRIVATE), "wb") as file:
                file.writelines([zlib.crc32(content).to_bytes(_CHECK_BYTES), content])
            draft.replace(path)
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {self._folder}: {error.strerror}. Mend that and run the fit "
                "again to go on, or choose another folder."
            ) from None

    def remember(self, name: object, compute: Callable[[], T]) -> T:
        """Always as it was read back, so that a replay sees the very same value."""
        if not self.has(name):
            self.save(name, compute())
        return self.load(name)

    def clear(self) -> None:
        for path in self._folder.glob(f"daskivm-{self._fit}-*"):
            path.unlink(missing_ok=True)
        self.release()
        if self._made:
            with suppress(OSError):  # it holds other files
                self._folder.rmdir()

    def _path(self, name: object) -> Path:
        return self._folder / f"daskivm-{self._fit}-{tokenize(name)}.part"


@contextmanager
def cleared_on_success() -> Iterator[list[Checkpoint]]:
    """The fits in the outermost such block keep their work until all of it has succeeded."""
    if (finished := _finished.get()) is not None:
        yield finished
        return
    token = _finished.set(finished := [])
    try:
        yield finished
        for checkpoint in finished:
            checkpoint.clear()
    finally:
        _finished.reset(token)
        for checkpoint in finished:
            checkpoint.release()


def resumable(folder: str | os.PathLike[str], identity: object, work: Callable[[Checkpoint], T]) -> T:
    """Runs the `work`; and again from the start, if the saved work proves to be of other data."""
    with cleared_on_success() as finished:
        checkpoint = Checkpoint(folder, identity)
        try:
            result = work(checkpoint)
        except DataChanged:
            checkpoint.clear()
            if not checkpoint.resumed:
                raise
            warn_user(f"The data has changed since the work in {folder} was saved, so the fit starts afresh.")
            return resumable(folder, identity, work)
        except BaseException:
            checkpoint.release()
            raise
        finished.append(checkpoint)
        return result
