"""The versioned record of a fit: dicts, lists, arrays and plain values, which JSON and pickles both hold.

The names here are the format. The classes behind them are free to change.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from daskivm.designs import Gamma, Gaussian, ScoreMatching, StudentT
from daskivm.designs.laws import EstimatedGaussian
from daskivm.findings import ReportedIndex
from daskivm.links.bases import RadialBasis, SplineBasis
from daskivm.links.cross_fitted import CrossFittedRegressor
from daskivm.links.function import FittedFunction
from daskivm.links.index_function import IndexFunction
from daskivm.model import Calibration, Functions, Model
from daskivm.scaling import Scaling

FORMAT_VERSION = 1

Record = dict[str, Any]


class _Layout(NamedTuple):
    """`keys` are in the order of the arguments of `build`. `key=path` names an attribute that differs."""

    kind: type
    keys: str
    build: Callable[..., object] | None = None  # by default `kind` itself

    @property
    def attributes(self) -> dict[str, str]:
        return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in self.keys.split()}


def _model(
    scaling: Scaling,
    y_centre: float,
    y_scale: float,
    mean: IndexFunction,
    spread: IndexFunction,
    noise: Calibration,
    flexible_mean: FittedFunction | None = None,
) -> Model:
    return Model(Functions(scaling, y_centre, y_scale, mean, spread, flexible_mean), noise)


# The only types that a record can ask for.
_LAYOUTS = {
    "model": _Layout(
        Model,
        "scaling=functions.scaling y_centre=functions.y_centre y_scale=functions.y_scale "
        "mean=functions.mean_index spread=functions.spread_index noise=calibration "
        "flexible_mean=functions.flexible_mean",
        _model,
    ),
    "scaling": _Layout(Scaling, "columns centre scale low high"),
    "function": _Layout(IndexFunction, "columns directions basis coefficients"),
    "spline": _Layout(SplineBasis, "knots"),
    "radial": _Layout(RadialBasis, "centres widths low high"),
    "cross-fitted": _Layout(CrossFittedRegressor, "regressors seed names columns y_centre y_scale"),
    "noise": _Layout(Calibration, "reach=index_bounds fitted log_variance levels quantiles"),
    "index": _Layout(ReportedIndex, "columns coefficients errors standardised standardised_errors"),
    "gaussian": _Layout(Gaussian, "mean cov"),
    "estimated-gaussian": _Layout(EstimatedGaussian, ""),
    "student-t": _Layout(StudentT, "df"),
    "gamma": _Layout(Gamma, "shape scale"),
    "score-matching": _Layout(ScoreMatching, "basis ridge"),
}
_NAMES = {layout.kind: name for name, layout in _LAYOUTS.items()}


def to_record(value: Any) -> Any:
    """An object of the user's own passes through as it is."""
    if isinstance(value, dict):
        return {key: to_record(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_record(item) for item in value]
    if type(value) in _NAMES:
        name = _NAMES[type(value)]
        paths = _LAYOUTS[name].attributes
        return {"type": name} | {key: to_record(attrgetter(path)(value)) for key, path in paths.items()}
    return value.item() if isinstance(value, np.generic) else value


def from_record(value: Any) -> Any:
    if isinstance(value, list):
        return [from_record(item) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {key: from_record(item) for key, item in value.items()}
    if "type" not in parts:
        return parts
    layout = _LAYOUTS[parts["type"]]
    return (layout.build or layout.kind)(*(parts[key] for key in layout.attributes))


def upgraded(fitted: Record, version: int) -> Record:
    """The record of a fit in today's version."""
    if version != FORMAT_VERSION:
        raise ValueError(f"unknown format_version {version!r}")
    if "model" in fitted:
        return fitted | {"model": {"flexible_mean": None} | fitted["model"]}
    return fitted
