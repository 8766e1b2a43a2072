"""The Fisher steps of a tall fit, on the sums of the new rows plus those remembered."""

from dataclasses import replace

import numpy as np

from daskivm.model.memory import IndexMemory
from daskivm.solvers.fisher import EntryScores
from daskivm.solvers.penalties import RegressionSums
from daskivm.solvers.renewal import Renewable
from daskivm.stages.adaptive.all_rows.row_sums import TermStep
from daskivm.stages.adaptive.all_rows.scoring import Phase, Progress, fisher_step, scoring_of
from daskivm.stages.adaptive.indices.state import FitState, HeldOutFit, Role
from daskivm.stages.adaptive.updating.arrival import Arrival
from daskivm.stages.adaptive.updating.retesting import FEWEST_TO_START, plainly

_MOST_STEPS = 3  # a batch that outweighs the old rows may need more than one
_PRIOR_ROWS = 10  # a ridge on the smooth terms' step; each has about unit variance


def stepped(
    arrival: Arrival, state: FitState, known: dict[Role, IndexMemory]
) -> tuple[FitState, np.ndarray | None]:
    """The state after them, which holds the sums of all the rows; and the information of any smooth terms."""
    old = {role: known[role].sums for role in Role}
    progress = {role: _starting(arrival, state, role, old[role]) for role in Role}
    mean, information, weight = state.corrected_mean, arrival.memory.terms, arrival.row_weight
    terms = TermStep(mean, state.correction_loss.tuning, every=1) if mean else None
    # The old sums may call for a long step, which a few rows cannot check. The rest of it stays in the sums.
    reach = min(len(state.sample) / FEWEST_TO_START, 1)
    for number in range(1, _MOST_STEPS + 1):
        scoring = replace(scoring_of(state, progress, {}), terms=terms)
        sums = arrival.reduce(f"refine indices {number}", scoring)
        state = replace(state, n_clipped=sums.clipped)
        for role in Role:
            sample, before, columns = state.sample_for(role), state[role].function, progress[role].candidates
            new, old[role] = plainly(sums[role], sample), old[role].over(columns, sample.covariance)
            total = old[role] + new.scaled(weight, weight**2, new.fisher.rows)
            state, progress[role] = fisher_step(state, role, total, progress[role], reach)
            old[role] = old[role].moved(before, state[role].function, sample.covariance)
            progress[role] = replace(progress[role], candidates=columns)
        if sums.terms and information is not None:
            information, terms = information + weight * sums.terms.gram, None
            state = _with_terms(state, RegressionSums(information, weight * sums.terms.score))
        # Rows that outweigh the old ones may move the fit far, and their sums are kept for good.
        near = number > 1 or arrival.share <= 1 / 2
        if state.has_trees or (near and all(own.phase is Phase.SETTLED for own in progress.values())):
            break
    return state, information


def _starting(arrival: Arrival, state: FitState, role: Role, old: Renewable) -> Progress:
    """The columns that all the rows so far point to."""
    sample, function = state.sample_for(role), state[role].function
    if state[role].fit.dense:
        return Progress(sample.open_to(function), tried_all=True)
    new, times = state.linearised(role).entry_scores(), arrival.row_weight * arrival.draw.n_rows / len(sample)
    entry = old.entry + EntryScores(times * new.scores, times * arrival.row_weight * new.variance)
    return Progress(np.union1d(old.columns, sample.candidates(function, entry).significant), tried_all=True)


def _with_terms(state: FitState, sums: RegressionSums) -> FitState:
    """A Newton step from the information of all the rows, and the score of the new ones."""
    mean = state.corrected_mean
    assert mean is not None
    ridge = _PRIOR_ROWS * sums.gram[0, 0] / state.sample.n_rows * np.eye(len(sums.gram))
    step, stack = np.linalg.solve(sums.gram + ridge, sums.score), mean.stack
    mean = replace(
        mean, stack=replace(stack, coefficients=stack.coefficients + step, bounds=stack.bounds + step[0])
    )
    return replace(state, flexible_mean=HeldOutFit(mean, mean.held_out(state.sample.rows, state.fold_units)))
