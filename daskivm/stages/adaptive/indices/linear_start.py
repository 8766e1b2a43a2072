"""A start from a straight link, for an index that holds an indicator.

Too large a coefficient on an indicator parts the rows into two ranges of the index, and a link that is free
on each hides the fault. Scoring cannot come back from there, but a straight link never goes there.
"""

from dataclasses import replace

import numpy as np

from daskivm.kernels.batch import evenly
from daskivm.kernels.losses import Loss
from daskivm.solvers.blocks import plain_regression
from daskivm.solvers.fisher import EntryScores
from daskivm.stages.adaptive.indices.link import Fit, link_fit
from daskivm.stages.adaptive.sample.rows import Sample

_LUMP = 0.15  # of the rows at one value of a column: an indicator, a few levels, or a point mass
_LUMP_ROWS = 1000  # enough to see so large a share


def linear_start(sample: Sample, loss: Loss, fit: Fit) -> Fit | None:
    """The generalised linear fit on the same columns, and any that it calls for. None if none is lumpy."""
    columns = fit.function.columns
    ordered = np.sort(sample.z[evenly(len(sample), _LUMP_ROWS), columns].T)
    span = max(int(_LUMP * ordered.shape[1]), 1)
    if fit.function.n_indices > 1 or not np.any(ordered[:, span:] == ordered[:, :-span]):
        return None
    coefficients, values = _linear_fit(sample.z[:, columns], loss, fit.values)
    score = loss.derivatives(values).score[:, None]
    wanted = sample.candidates(fit.function, EntryScores(sample.z.T @ score, score.T @ score)).significant
    if len(wanted):
        columns = np.union1d(columns, wanted)
        coefficients, _ = _linear_fit(sample.z[:, columns], loss, values)
    directions = np.zeros((len(sample.places), 1))
    directions[columns, 0] = coefficients
    line = link_fit(sample, loss, directions) if len(columns) > 1 else None
    return line and replace(line, dense=fit.dense)


def _linear_fit(z: np.ndarray, loss: Loss, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and the fitted values, from the line nearest to `values`."""
    columns = np.vstack([z.T, np.ones(len(z))])
    fit = plain_regression(loss, columns, np.linalg.lstsq(columns @ columns.T, columns @ values)[0])
    return fit.coefficients[:-1], fit.values
