"""Finishes a fit with sums over all rows, so that its accuracy is theirs and not the sample's."""

from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.passes import Passes
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.fisher import EntryScores, Linearisation
from daskivm.solvers.scoring import QuadraticModel
from daskivm.solvers.selection import Candidates, whole_blocks
from daskivm.stages.adaptive.all_rows.retesting import in_doubt, open_tests, retested
from daskivm.stages.adaptive.all_rows.row_sums import ResidualMoments, RoleSums, Scoring, Snapshot, TermStep
from daskivm.stages.adaptive.corrections.mean import finish_terms
from daskivm.stages.adaptive.findings.uncertainty import sandwich_model
from daskivm.stages.adaptive.indices.link import Fit
from daskivm.stages.adaptive.indices.mean import measure_sample
from daskivm.stages.adaptive.indices.refinement import calls_for_all, has_turned, left_to_gain, line_search
from daskivm.stages.adaptive.indices.residuals import Transform
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.indices.stein import Evidence
from daskivm.stages.adaptive.sample.rows import Sample

_MOST_PASSES = 4  # one step suffices from a good start; this bounds the cost of a link that zigzags
_SECOND_TEST = 2  # by this pass the mean has had a step on all rows, so its error cannot pass for spread
# Chi-squareds: far below the sampling error, of 1 a coefficient.
_LEFT_TO_GAIN, _LEFT_A_COEFFICIENT = 2.0, 0.1
# A step from m rows to n leaves a chi-squared in proportion to n / m^2. Beyond this n / m, a pilot step on
# sqrt(n m) rows comes first, after which that is the same for any n.
_LONGEST_LEAP = 64
# Leaving the sample's optimum costs the sample a chi-squared of about one a parameter. The allowance is far
# more, so that only a step that overshot is refused; the sample shows that without another pass.
_ALLOWANCE, _ALLOWANCE_A_PARAMETER = 200, 20


@dataclass(frozen=True, eq=False)
class Progress:
    """Where one role's scoring stands."""

    candidates: np.ndarray  # the columns that the next pass takes sums for
    link_only: bool = False  # a link fresh from the sample is too rough to steer the directions
    last_gain: float = 0.0
    settled: bool = False
    trying_all: bool = False  # the candidates are all the columns, in case they matter together
    tried_all: bool = False

    @classmethod
    def starting(cls, state: FitState, role: Role, *, link_only: bool = False) -> "Progress":
        function, sample = state[role].function, state.sample
        if state[role].fit.dense:
            return cls(sample.varying, link_only)
        return cls(_candidates(sample, function, state.linearised(role).entry_scores()).columns, link_only)


def _candidates(sample: Sample, function: IndexFunction, entry: EntryScores) -> Candidates:
    """A column whose entries are all in the sample has been judged there, by its exact likelihood."""
    found = sample.candidates(function, entry)
    if sample.exhausted is None:
        return found
    judged = np.setdiff1d(np.flatnonzero(sample.exhausted), function.columns)
    return Candidates(np.setdiff1d(found.columns, judged), np.setdiff1d(found.significant, judged))


def measure_all_rows(passes: Passes, state: FitState, transform: Transform) -> Evidence:
    """The Stein moments of the transformed residual; one pass, unless the sample is every row."""
    if state.sample.complete:
        return measure_sample(state, transform)
    moments = ResidualMoments(
        Snapshot.of(state), state.stein.kernel, transform, columns=state.functions().columns
    )
    return state.stein.evidence(passes.reduce("stein moments", moments))


def refine_on_all_rows(passes: Passes, state: FitState) -> FitState:
    """A Fisher step a pass, until little is left to gain. Tests that the sample left open ride along."""
    if passes.n_rows > _LONGEST_LEAP * len(state.sample):
        state = _after_pilot(passes, state)
    progress = {role: Progress.starting(state, role) for role in Role}
    done, most, tests = 0, _MOST_PASSES, open_tests(state)
    while tests or (done < most and not all(one.settled for one in progress.values())):
        done += 1
        scoring = _scoring(state, progress, tests, TermStep.of(state) if done == 1 else None)
        sums = passes.reduce(f"refine indices {done}", scoring)
        state, earlier_mean = replace(state, n_clipped=sums.clipped), state.mean_values
        for role in Role:
            state, progress[role] = fisher_step(state, role, sums[role], progress[role])
        if sums.terms:
            state = finish_terms(state, sums.terms)
        tested, tests = state, {}
        for role in (SPREAD, MEAN):
            if moments := sums[role].moments:
                tested = retested(tested, role, state.stein.evidence(moments))
        changed = [role for role in Role if tested[role] is not state[role]]
        if (
            done < _SECOND_TEST
            and (changed or in_doubt(state, earlier_mean))
            and (tests := open_tests(state))
        ):
            continue
        state = tested
        for role in changed:
            progress[role], most = Progress.starting(state, role, link_only=True), done + _MOST_PASSES
    return state


def _scoring(
    state: FitState, progress: dict[Role, Progress], tests: dict[Role, Transform], terms: TermStep | None
) -> Scoring:
    candidates = {role: one.candidates for role, one in progress.items()}
    columns = state.functions().columns
    return Scoring(Snapshot.of(state), state.stein.kernel, candidates, tests, terms, columns=columns)


def _after_pilot(passes: Passes, state: FitState) -> FitState:
    """The sample's sums are added, since a few runs of a sorted table may leave a column constant."""
    progress = {role: Progress.starting(state, role) for role in Role}
    rows = isqrt(passes.n_rows * len(state.sample)) * passes.length // passes.n_rows
    sums = passes.reduce_part("pilot step", _scoring(state, progress, {}, None), rows)
    if sums is None:  # those rows were all dropped
        return state
    for role, one in progress.items():
        fisher = sums[role].fisher + state.linearised(role).sums(one.candidates, sandwich=True)
        state = fisher_step(state, role, replace(sums[role], fisher=fisher), one)[0]
    return state


@one_blas_thread()
def fisher_step(state: FitState, role: Role, sums: RoleSums, progress: Progress) -> tuple[FitState, Progress]:
    """The step that all rows call for, shortened if the sample shows it to overshoot, and its sandwich."""
    sample, point, columns = state.sample, state.linearised(role), progress.candidates
    penalty = sample.selection_penalty(point.function.n_indices)
    dense = state[role].fit.dense or (
        progress.trying_all and calls_for_all(sample, point.function, sums.fisher)
    )
    model = QuadraticModel(point.function, sums.fisher, columns, sample.covariance, dense, sample.blocks)
    allowance = _ALLOWANCE + (_ALLOWANCE_A_PARAMETER + penalty) * len(sums.fisher.score)
    move = line_search(point, model, None if progress.link_only else penalty, allowance)
    moved, gain = move.point, move.predicted_gain
    fit = Fit(moved.function, moved.values, model.smoothing.degrees_of_freedom, dense)
    wary = sandwich_model(
        state.with_fit(role, replace(state[role].fit, dense=dense)), role, sums.fisher, columns
    )
    index = replace(state[role], fit=fit, covariance=wary.sandwich(fit.function.columns))

    # The sample forecasts the next step, unless this one was too long for that.
    before, after = (at.function.directions_over(sample.places) for at in (point, moved))
    if move.length < 1 or has_turned(sample, before, after):
        left = left_to_gain(gain, progress.last_gain)
    else:
        left = model.gain_from(point.remainders(moved, columns) * sums.fisher.rows / len(sample))
    tolerance = max(_LEFT_TO_GAIN, _LEFT_A_COEFFICIENT * fit.function.directions.size)
    nominated, significant, diffuse = _next_candidates(sample, point, sums.entry)
    settled = left < tolerance and not progress.link_only and set(significant) <= set(columns)
    trying = diffuse and not (dense or sample.screened or progress.tried_all)
    candidates = (
        sample.varying
        if dense or trying
        else np.union1d(nominated, whole_blocks(fit.function.columns, sample.blocks))
    )
    progress = Progress(candidates, False, gain, settled and not trying, trying, trying or progress.tried_all)
    return state.with_index(role, index), progress


def _next_candidates(sample: Sample, point: Linearisation, entry: EntryScores) -> Candidates:
    """Among dependent rows, a column is worth another pass only if it stands out beyond its design effect."""
    found = _candidates(sample, point.function, entry)
    if not sample.sampling.dependent:
        return found
    effects = sample.sampling.design_effects(point.derivatives.score, sample.z, sample.places)
    deflated = replace(entry, scores=entry.scores / np.sqrt(sample.on_all_rows(effects))[:, None])
    return _candidates(sample, point.function, deflated)._replace(columns=found.columns)
