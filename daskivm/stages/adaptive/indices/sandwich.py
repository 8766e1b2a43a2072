"""The sampling covariance of an index's directions."""

from dataclasses import replace

import numpy as np

from daskivm.solvers.renewal import Renewable
from daskivm.solvers.scoring import QuadraticModel
from daskivm.stages.adaptive.indices.state import FitState, Role


def sums_of(state: FitState, role: Role) -> Renewable:
    """The Fisher sums at the present fit: those of the last pass, or else the sample's."""
    if sums := state[role].sums:
        return sums
    point, columns = state.linearised(role), state[role].function.columns
    return Renewable(columns, point.sums(columns, sandwich=True), point.entry_scores())


def with_sums(state: FitState) -> FitState:
    """The state with both roles' sums, which the errors and the memory share."""
    for role in Role:
        state = state.with_index(role, replace(state[role], sums=sums_of(state, role)))
    return state


def covariance(state: FitState, role: Role) -> np.ndarray:
    """The covariance of the flattened directions, by the sandwich."""
    fit, sums = state[role].fit, sums_of(state, role)
    function, columns = fit.function, fit.function.columns
    model = QuadraticModel(function, sums.fisher, sums.columns, state.sample_for(role).covariance, fit.dense)
    # The sandwich describes the optimum; a Stein estimate is also as far from that as the next step goes.
    step = None if state.settings.refine else model.step(penalty=0.0)
    if step is None:
        return model.sandwich(columns)
    aim = step.directions_over(sums.columns)[np.isin(sums.columns, columns)]
    distance = (aim - function.directions).ravel()
    return model.sandwich(columns) + np.outer(distance, distance)
