"""Index volatility models, y = f(beta.x) + g(G'x) eps, on Dask and Zarr."""

from importlib import import_module
from threading import RLock
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daskivm.estimators.loading import load
    from daskivm.estimators.published import SteinIndexEstimator
    from daskivm.estimators.regressor import IndexVolatilityRegressor
    from daskivm.solvers.fantope import fantope
    from daskivm.solvers.threshold import soft_threshold
    from daskivm.sources.files import open_dataset
    from daskivm.stages.moments import stein_moments

__all__ = [
    "IndexVolatilityRegressor",
    "SteinIndexEstimator",
    "fantope",
    "load",
    "open_dataset",
    "soft_threshold",
    "stein_moments",
]

# Imported on first use, so that `daskivm --help` does not wait for Dask and scikit-learn.
_HOMES = {
    "IndexVolatilityRegressor": "estimators.regressor",
    "SteinIndexEstimator": "estimators.published",
    "fantope": "solvers.fantope",
    "load": "estimators.loading",
    "open_dataset": "sources.files",
    "soft_threshold": "solvers.threshold",
    "stein_moments": "stages.moments",
}
_importing = RLock()  # two threads that enter a library's cycle of imports apart see it half made


def __getattr__(name: str) -> Any:
    with _importing:
        if name in _HOMES:
            return getattr(import_module(f"daskivm.{_HOMES[name]}"), name)
        if name in ("datasets", "designs", "metrics", "report"):
            return import_module(f"daskivm.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("daskivm")
    raise AttributeError(f"module 'daskivm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
