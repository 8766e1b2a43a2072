"""Finds twins: columns so correlated that they move as one driver, and either could be in an index."""

from typing import NamedTuple

import numpy as np

from daskivm.stages.adaptive.findings.uncertainty import information
from daskivm.stages.adaptive.indices.state import FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

# At an expected chi-squared of s, the wrong column wins with chance Phi(-sqrt(s) / 2): here 1 in 700.
_SETTLED = 36


class Twins(NamedTuple):
    chosen: int  # features of the table
    other: int
    correlation: float


def twin_columns(sample: Sample) -> dict[int, list[int]]:
    """The twins of each of the table's numbers that has any."""
    schema, features = sample.draw.schema, sample.scaling.columns
    columns = schema.column_of(features)
    numbers = (schema.first_feature(columns) == features) & ~np.isin(columns, list(schema.kinds))
    columns, groups = columns[numbers], sample.twin_groups[numbers]
    twins = {
        int(j): columns[(groups == group) & (columns != j)].tolist()
        for j, group in zip(columns, groups, strict=True)
    }
    return {j: others for j, others in twins.items() if others}


def find_twins(state: FitState, role: Role) -> list[Twins]:
    """The twins that the data cannot tell apart. A swap adds noise of variance (1 - rho^2) b_j^2."""
    sample, function = state.sample_for(role), state[role].function
    deviations = sample.deviations
    others = np.setdiff1d(sample.eligible, function.columns)
    correlations = sample.covariance[np.ix_(function.columns, others)] / np.outer(
        deviations[function.columns], deviations[others]
    )
    alike = sample.twin_groups[function.columns, None] == sample.twin_groups[others]
    if not alike.any():
        return []
    coefficients = function.directions * deviations[function.columns, None]
    strength = np.sum(coefficients @ information(state, role) * coefficients, axis=1)
    strength /= sample.sampling.design_effects(
        state.linearised(role).derivatives.score, sample.z, function.columns
    )
    unsettled = alike & (strength[:, None] * (1 - correlations**2) < _SETTLED)
    columns = sample.scaling.columns
    return [
        Twins(columns[function.columns[j]], columns[others[k]], correlations[j, k])
        for j, k in sorted(np.argwhere(unsettled).tolist(), key=lambda pair: -strength[pair[0]])
    ]
