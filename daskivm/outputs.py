"""Files and stores that are written whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from daskivm.errors import InputError


def check_beside(path: str | os.PathLike[str], inputs: Sequence[str]) -> None:
    """Refuse a path that is an input, holds one, or lies in one."""
    target = Path(path).expanduser().resolve()
    for source in (Path(given).resolve() for given in inputs):
        same = target.exists() and source.exists() and target.samefile(source)
        if same or target.is_relative_to(source) or source.is_relative_to(target):
            raise InputError(
                f"The output {path} would replace or change the input {source}. Choose another path."
            )


def check_output(
    path: str | os.PathLike[str], overwrite: bool, inputs: Sequence[str] = (), *, store: bool = False
) -> Path:
    """Refuse a path that cannot or must not be written. Only a `store` may replace a store.

    It is quick, so call it before the long work too.
    """
    if "://" in str(path):
        raise InputError(f"Outputs go to local paths, not to {path}. Write locally, then copy.")
    target = Path(path).expanduser().resolve()
    check_beside(path, inputs)
    if not target.parent.is_dir():
        raise InputError(
            f"The folder {target.parent} does not exist. Create it, or choose another output path."
        )
    if target.exists() and not overwrite:
        raise InputError(f"{path} already exists. Pass --overwrite to replace it.")
    is_store = any((target / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray"))
    if is_store and not store:
        raise InputError(f"{path} is a Zarr store, which a file never replaces. Choose another path.")
    if target.exists() and not (
        target.is_file() or is_store or (target.is_dir() and not any(target.iterdir()))
    ):
        raise InputError(
            f"{path} is neither a file nor a Zarr store, so it is not replaced. Choose another path."
        )
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {target.parent}: {error.strerror}. Choose another output path."
        ) from error
    return target


@contextmanager
def whole_or_nothing(path: str | os.PathLike[str], overwrite: bool, *, store: bool = False) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the block ends without an error."""
    target = check_output(path, overwrite, store=store)
    scratch = Path(tempfile.mkdtemp(prefix=".daskivm-", dir=target.parent))
    draft, old = scratch / "new", scratch / "old"
    try:
        yield draft
        check_output(path, overwrite, store=store)
        if draft.is_file():
            _settle(draft, target)
        if target.is_dir() or (target.exists() and draft.is_dir()):
            target.rename(old)
        draft.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


def _settle(draft: Path, target: Path) -> None:
    """Flushes the draft, or a power cut could leave an empty file; and gives it the old file's mode."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    if target.is_file():
        shutil.copymode(target, draft)
