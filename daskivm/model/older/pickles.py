"""Pickles from before the versioned record, which hold private classes by name.

Pickle imports an estimator's module, and so this one, before it looks for those classes. A name that is gone
gets a stand-in. One that lives on gives a bare instance with the old attributes, whatever the class is now.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from daskivm.model.records import Record

# Each class's home then, and the name of its record in version 1.
_CLASSES = {
    "Model": ("daskivm.model", "model"),
    "Scaling": ("daskivm.model", "scaling"),
    "Noise": ("daskivm.model", "noise"),
    "CrossFittedMean": ("daskivm.model", "cross-fitted"),
    "IndexFunction": ("daskivm.links.index_function", "function"),
    "SplineBasis": ("daskivm.links.bases", "spline"),
    "RadialBasis": ("daskivm.links.bases", "radial"),
    "Index": ("daskivm.stages.adaptive.uncertainty", "index"),
}
_PRIVATE = ("_model", "_indices", "_spread_range", "_constant_std")


class _StandIn:
    def __init__(self, knots: np.ndarray) -> None:  # only the spline was pickled as a call
        self.knots = knots


def _install_stand_ins() -> None:
    for name, (home, _) in _CLASSES.items():
        try:
            module = import_module(home)
        except ModuleNotFoundError:
            module = sys.modules[home] = ModuleType(home)
        vars(module).setdefault(name, type(name, (_StandIn,), {}))


def split_old_state(state: Record) -> tuple[Record, Record | None]:
    """An old estimator's public attributes, and the version 1 record of its fit, if it had one."""
    attributes = {name: value for name, value in state.items() if name not in _PRIVATE}
    if "variance_index_" not in state:
        return attributes, None
    fitted = {name.strip("_"): _record(value) for name, value in state.items() if _is_fitted(name)}
    fitted["feature_names"] = state.get("feature_names_in_")
    if "_model" in state and (regressor := (model := fitted["model"]).pop("regressor")):
        units = {key: model[key] for key in ("y_centre", "y_scale")}
        model["flexible_mean"] = regressor | units | {"columns": np.arange(len(model["scaling"]["columns"]))}
    return attributes, fitted


def _is_fitted(name: str) -> bool:
    return name in _PRIVATE or name.endswith("_")


def _record(value: Any) -> Any:
    kind = type(value)
    if kind is dict:
        return {key: _record(item) for key, item in value.items()}
    if kind.__name__ in _CLASSES and kind.__module__.startswith("daskivm."):
        return {"type": _CLASSES[kind.__name__][1]} | _record(vars(value))
    return value


_install_stand_ins()
