"""The saved form of a fitted estimator: versioned JSON that holds numbers and names, and no code."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from daskivm.designs import Gamma, Gaussian, ScoreMatching, StudentT
from daskivm.designs.laws import EstimatedGaussian
from daskivm.errors import InputError
from daskivm.links.bases import RadialBasis, SplineBasis
from daskivm.links.index_function import IndexFunction
from daskivm.model import Model, Noise, Scaling
from daskivm.outputs import whole_or_nothing
from daskivm.stages.adaptive.uncertainty import Index

FORMAT = "daskivm-model"
FORMAT_VERSION = 1
LARGEST_FILE = 256 * 2**20

# The only types that a file can ask for, with the arguments that build each. These names are the format.
_RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "model": (Model, ("scaling", "y_centre", "y_scale", "mean", "spread", "noise")),
    "scaling": (Scaling, ("columns", "centre", "scale", "low", "high")),
    "function": (IndexFunction, ("columns", "directions", "basis", "coefficients")),
    "spline": (SplineBasis, ("knots",)),
    "radial": (RadialBasis, ("centres", "widths", "low", "high")),
    "noise": (Noise, ("reach", "fitted", "log_variance", "levels", "quantiles")),
    "index": (Index, ("columns", "coefficients", "errors", "standardised", "standardised_errors")),
    "gaussian": (Gaussian, ("mean", "cov")),
    "estimated-gaussian": (EstimatedGaussian, ()),
    "student-t": (StudentT, ("df",)),
    "gamma": (Gamma, ("shape", "scale")),
    "score-matching": (ScoreMatching, ("basis", "ridge")),
}
_DTYPES = {"float": np.float64, "int": np.int64, "text": object}


def write_model(estimator: Any, path: str | os.PathLike[str]) -> None:
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "estimator": estimator.SAVED_AS,
        "parameters": _encode(estimator.get_params(deep=False)),
        "fitted": _encode(estimator._state()),
    }
    text = json.dumps(document, allow_nan=False)
    if len(text) > LARGEST_FILE:
        raise InputError(
            f"This model needs over {LARGEST_FILE // 2**20} MiB as JSON; store it with pickle instead."
        )
    with whole_or_nothing(path, overwrite=True) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's JSON, once it is known to be a model of a version that this release reads."""
    if Path(path).stat().st_size > LARGEST_FILE:
        raise InputError(f"{path} is not a daskivm model: it is larger than {LARGEST_FILE // 2**20} MiB.")
    content = Path(path).read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        start = b"".join(content[:200].split())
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
    return document


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        dtype = {"f": "float", "i": "int", "u": "int"}.get(value.dtype.kind, "text")
        return {"type": "array", "dtype": dtype, "shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and np.isinf(value):
        return {"type": "infinity"}
    if value is None or isinstance(value, str | int | float):
        return value
    for name, (kind, arguments) in _RECORDS.items():
        if type(value) is kind:
            return {"type": name} | {argument: _encode(getattr(value, argument)) for argument in arguments}
    # A user's own design, link or generator serves only to fit. A refit then says that it is wanted.
    return f"<{type(value).__name__}, not saved>"


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value.get("type"):
        case None:
            return {key: decode(item) for key, item in value.items()}
        case "infinity":
            return np.inf
        case "array":
            array = np.array(value["values"], dtype=_DTYPES[value["dtype"]]).reshape(value["shape"])
            if value["dtype"] == "float" and not np.isfinite(array).all():
                raise ValueError("an array is not finite")
            return array
        case name:
            kind, arguments = _RECORDS[name]
            return kind(**{argument: decode(value[argument]) for argument in arguments})
