"""Columns so alike that the data cannot say which of them belongs in an index."""

from typing import NamedTuple

import numpy as np

from daskivm.stages.adaptive.findings.uncertainty import information
from daskivm.stages.adaptive.indices.state import FitState, Role

_ALIKE = 0.9  # a correlation
# At an expected chi-squared of s, the wrong column wins with chance Phi(-sqrt(s) / 2): here 1 in 700.
_SETTLED = 36


class Twins(NamedTuple):
    chosen: int  # features of the table
    other: int
    correlation: float


def find_twins(state: FitState, role: Role) -> list[Twins]:
    """A column of correlation rho in place of z_j adds noise of variance (1 - rho^2) b_j^2 to the index."""
    sample, function = state.sample_for(role), state[role].function
    deviations = sample.deviations
    others = np.setdiff1d(sample.eligible, function.columns)
    correlations = sample.covariance[np.ix_(function.columns, others)] / np.outer(
        deviations[function.columns], deviations[others]
    )
    if not (np.abs(correlations) > _ALIKE).any():
        return []
    coefficients = function.directions * deviations[function.columns, None]
    strength = np.sum(coefficients @ information(state, role) * coefficients, axis=1)
    strength /= sample.sampling.design_effects(
        state.linearised(role).derivatives.score, sample.z, function.columns
    )
    unsettled = (np.abs(correlations) > _ALIKE) & (strength[:, None] * (1 - correlations**2) < _SETTLED)
    columns = sample.scaling.columns
    return [
        Twins(columns[function.columns[j]], columns[others[k]], correlations[j, k])
        for j, k in sorted(np.argwhere(unsettled).tolist(), key=lambda pair: -strength[pair[0]])
    ]
