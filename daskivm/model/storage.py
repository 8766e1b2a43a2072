"""Model files: the record of a fitted estimator as JSON, which holds numbers and names, and no code."""

import hashlib
import json
import os
import sys
from collections.abc import Set
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from daskivm.errors import InputError
from daskivm.model.records import FORMAT_VERSION, Record, to_record
from daskivm.outputs import whole_or_nothing

FORMAT = "daskivm-model"
_LARGEST_MIB = 256  # parsing takes several times a file's size in memory
LARGEST_FILE = _LARGEST_MIB * 2**20
_HEAD_BYTES = 200  # hold the format's name, however the file was indented
_UNCHECKED = (1, 2)  # the versions that had no checksum
_DTYPES = {"float": np.float64, "int": np.int64, "text": object}


def write_model(estimator: str, parameters: Record, fitted: Record, path: str | os.PathLike[str]) -> None:
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "estimator": estimator,
        "parameters": _to_json(parameters),
        "fitted": _to_json(fitted),
    }
    text = json.dumps(document | {"sha256": checksum(document)}, allow_nan=False)
    if len(text) > LARGEST_FILE:
        raise InputError(f"This model needs over {_LARGEST_MIB} MiB as JSON; store it with pickle instead.")
    with whole_or_nothing(path, overwrite=True) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def checksum(document: Record) -> str:
    """A hash of the content, however the file was indented or ordered, or its numbers were spelt."""
    return _digest(_in_floats(document))


def _digest(document: Record) -> str:
    """A hash with the numbers as they were written, which was the checksum of version 3."""
    return hashlib.sha256(json.dumps(document, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _in_floats(value: Any) -> Any:
    """jq and JavaScript write 1.0 as 1, and -0.0 as 0. An array's numbers become a hash of their bytes."""
    match value:
        case {"type": "array", "dtype": "float" | "int", "values": list(values)}:
            with suppress(TypeError, ValueError, OverflowError):  # it is damaged
                numbers = np.array(values, dtype="<f8") + 0.0
                value = value | {"values": hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()}
            return {key: _in_floats(item) for key, item in value.items()}
        case dict():
            return {key: _in_floats(item) for key, item in value.items()}
        case list() | tuple():
            return [_in_floats(item) for item in value]
        case int() | float() if not isinstance(value, bool) and abs(value) <= sys.float_info.max:
            return float(value) + 0.0
    return value


def read_document(path: str | os.PathLike[str]) -> Record:
    """The file's JSON, once it is known to be a model of a version that this release reads."""
    path = Path(path).expanduser()
    if path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{path} is not a daskivm model: it is larger than {_LARGEST_MIB} MiB.")
    content = path.read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        start = b"".join(content[:_HEAD_BYTES].split())
        if FORMAT.encode() in start or f'{{"format":"{FORMAT}'.encode().startswith(start):
            raise InputError(
                f"{path} is a truncated or damaged daskivm model. Copy or save it again."
            ) from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            f"{path} is not a daskivm model. Give a file written by `daskivm fit --out` or save()."
        )
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has a newer format, version {version}; this release reads up to {FORMAT_VERSION}. "
            "Upgrade daskivm."
        )
    stated = document.pop("sha256", None)
    if (stated or version not in _UNCHECKED) and stated != checksum(document) and stated != _digest(document):
        raise InputError(
            f"{path} is a damaged daskivm model: it does not match its checksum. Copy or save it again."
        )
    return document


def _to_json(value: Any) -> Any:
    if hasattr(value, "__array__"):  # a pandas object too
        value = np.asarray(value)
        dtype = {"f": "float", "i": "int", "u": "int"}.get(value.dtype.kind, "text")
        return {"type": "array", "dtype": dtype, "shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, Set | range):
        value = sorted(value, key=str) if isinstance(value, Set) else list(value)
        return _to_json(to_record(value))
    if isinstance(value, list):
        return [_to_json(item) for item in value]
    if isinstance(value, float) and np.isinf(value):
        return {"type": "infinity"}
    if value is None or isinstance(value, str | int | float):
        return value
    # A user's own design, link or generator serves only to fit. A refit then says that it is wanted.
    return f"<{type(value).__name__}, not saved>"


def from_json(value: Any) -> Any:
    """A part of a document as a record."""
    match value:
        case list():
            return [from_json(item) for item in value]
        case {"type": "infinity"}:
            return np.inf
        case {"type": "array"}:
            array = np.array(value["values"], dtype=_DTYPES[value["dtype"]]).reshape(value["shape"])
            if value["dtype"] == "float" and not np.isfinite(array).all():
                raise ValueError("an array is not finite")
            return array
        case dict():
            return {key: from_json(item) for key, item in value.items()}
    return value
