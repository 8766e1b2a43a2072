"""How well a model predicts some rows, beside the same mean with a constant variance."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from daskivm.engine.mapping import columns_to_read
from daskivm.engine.passes import Passes
from daskivm.engine.task import Job
from daskivm.kernels.block import Block
from daskivm.model import Model

COVERAGE = 0.9


@dataclass(frozen=True)
class Scores:
    """Log-likelihoods are Gaussian, a row. Coverages are of 90% intervals."""

    rows: int
    r_squared: float
    log_likelihood: float
    coverage: float
    constant_log_likelihood: float
    constant_coverage: float


def evaluate(passes: Passes, model: Model, constant_std: float) -> Scores:
    read = columns_to_read(passes.n_columns, model.scaling.columns)
    kernel = partial(_sums, model, np.searchsorted(read, model.scaling.columns), constant_std)
    sums = passes.reduce("evaluate", Job(kernel, read), settles=True)
    n = passes.n_rows
    variation = sums["y_squares"] - sums["y"] ** 2 / n
    r_squared = 1 - sums["errors"] / variation if variation > 1e-12 * sums["y_squares"] else 0.0
    return Scores(n, float(r_squared), *(float(total / n) for total in sums["by_row"]))


def _sums(model: Model, places: np.ndarray, constant_std: float, block: Block) -> dict[str, Any]:
    mean, std, lower, upper = model.predict_all(COVERAGE, block.x[:, places]).T
    residual, centred = block.y - mean, (block.y - model.y_centre) / model.y_scale
    by_row = [
        _log_density(residual, std),
        (lower <= block.y) & (block.y <= upper),
        _log_density(residual, constant_std),
        np.abs(residual) <= ndtri((1 + COVERAGE) / 2) * constant_std,
    ]
    errors = np.sum((residual / model.y_scale) ** 2)
    return {
        "y": centred.sum(),
        "y_squares": centred @ centred,
        "errors": errors,
        "by_row": np.sum(by_row, axis=1),
    }


def _log_density(residual: np.ndarray, std: np.ndarray | float) -> np.ndarray:
    return -np.log(std) - ((residual / std) ** 2 + np.log(2 * np.pi)) / 2
