"""Finishes a fit with sums over all rows, so that its accuracy is theirs and not the sample's."""

from dataclasses import dataclass, replace

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.passes import Passes
from daskivm.kernels.fisher import EntryScores
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.scoring import QuadraticModel
from daskivm.solvers.selection import Candidates, whole_blocks
from daskivm.stages.adaptive.dependence import LEVEL, independence_pvalue
from daskivm.stages.adaptive.link import Fit, constant_fit, link_fit
from daskivm.stages.adaptive.mean import measure_sample
from daskivm.stages.adaptive.mean_correction import finish_terms
from daskivm.stages.adaptive.refinement import calls_for_all, left_to_gain, line_search
from daskivm.stages.adaptive.residuals import Transform
from daskivm.stages.adaptive.row_sums import ResidualMoments, RoleSums, Scoring, Snapshot, TermStep
from daskivm.stages.adaptive.sample import Sample
from daskivm.stages.adaptive.start import stein_directions
from daskivm.stages.adaptive.state import MEAN, SPREAD, FitState, Role
from daskivm.stages.adaptive.stein import Evidence
from daskivm.stages.adaptive.uncertainty import sandwich_model

_MOST_PASSES = 4  # two steps suffice from a good start; this bounds the cost of a link that zigzags
_TEST_PASS = 2  # by then the mean has had one step on all rows, so its error cannot pass for spread
_LEFT_TO_GAIN, _LEFT_A_COEFFICIENT = (
    2.0,
    0.1,
)  # chi-squareds: far below the sampling error, of 1 a coefficient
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
    """A Fisher step a pass, until nothing is left to gain. One pass also repeats the tests on all rows."""
    progress = {role: Progress.starting(state, role) for role in Role}
    done, most = 0, _MOST_PASSES
    while done < _TEST_PASS or (done < most and not all(one.settled for one in progress.values())):
        done += 1
        scoring = Scoring(
            Snapshot.of(state),
            state.stein.kernel,
            {role: one.candidates for role, one in progress.items()},
            _tests(state) if done == _TEST_PASS else {},
            TermStep.of(state) if done < _TEST_PASS else None,
            columns=state.functions().columns,
        )
        sums = passes.reduce(f"refine indices {done}", scoring)
        state = replace(state, n_clipped=sums.clipped)
        for role in Role:
            state, progress[role] = fisher_step(state, role, sums[role], progress[role])
        if sums.terms:
            state = finish_terms(state, sums.terms)
        for role in (SPREAD, MEAN):
            if moments := sums[role].moments:
                before, state = state[role], retested(state, role, state.stein.evidence(moments))
                if state[role] is not before:
                    progress[role] = Progress.starting(state, role, link_only=True)
                    most = _TEST_PASS + _MOST_PASSES
    return state


@one_blas_thread()
def fisher_step(state: FitState, role: Role, sums: RoleSums, progress: Progress) -> tuple[FitState, Progress]:
    """The step that all rows call for, shortened if the sample shows it to overshoot, and its sandwich."""
    sample, point = state.sample, state.linearised(role)
    penalty = sample.selection_penalty(point.function.n_indices)
    dense = state[role].fit.dense or (
        progress.trying_all and calls_for_all(sample, point.function, sums.fisher)
    )
    model = QuadraticModel(
        point.function, sums.fisher, progress.candidates, sample.covariance, dense, sample.blocks
    )
    allowance = _ALLOWANCE + (_ALLOWANCE_A_PARAMETER + penalty) * len(sums.fisher.score)
    moved, gain, _ = line_search(point, model, None if progress.link_only else penalty, allowance)
    fit = Fit(moved.function, moved.values, model.smoothing.degrees_of_freedom, dense)
    wary = sandwich_model(
        state.with_fit(role, replace(state[role].fit, dense=dense)), role, sums.fisher, progress.candidates
    )
    index = replace(state[role], fit=fit, covariance=wary.sandwich(fit.function.columns))

    nominated, significant, diffuse = _candidates(sample, point.function, sums.entry)
    tolerance = max(_LEFT_TO_GAIN, _LEFT_A_COEFFICIENT * fit.function.directions.size)
    converged = left_to_gain(gain, progress.last_gain) < tolerance and not progress.link_only
    settled = converged and set(significant) <= set(progress.candidates)
    trying = diffuse and not (dense or sample.screened or progress.tried_all)
    candidates = (
        sample.varying
        if dense or trying
        else np.union1d(nominated, whole_blocks(fit.function.columns, sample.blocks))
    )
    progress = Progress(candidates, False, gain, settled and not trying, trying, trying or progress.tried_all)
    return state.with_index(role, index), progress


def _tests(state: FitState) -> dict[Role, Transform]:
    tests = (
        {} if state.jumps else {SPREAD: state.transform(SPREAD, state.residual)}
    )  # that sees only the core
    if state.index_is_mean and not state.mean.varies:
        tests[MEAN] = state.transform(MEAN, state.standardised_residual)
    return tests


def retested(state: FitState, role: Role, evidence: Evidence) -> FitState:
    """All rows can show an effect too weak for the sample, or undo its false alarm."""
    pvalue, index = independence_pvalue(state.stein, evidence, state.mean.function), state[role]
    if role is SPREAD:
        # The sample may know as much: it spans the same clusters, or holds the rare columns' entries.
        if state.sample.sampling.dependent or state.sample.exhausted is not None:
            pvalue = min(pvalue, state.pvalue)
        state = replace(state, pvalue=pvalue)
    if (pvalue < LEVEL) == index.varies:
        return state
    sample, loss = state.sample, state.loss(role)
    if index.varies:
        fit = constant_fit(sample, loss)
    else:
        v = (role is SPREAD and state.settings.n_indices) or 1
        fits = (link_fit(sample, loss, start) for start in stein_directions(state.stein, evidence.start, v))
        fit = next(filter(None, fits), index.fit)
    return state.with_index(role, replace(index, fit=fit, guess=index.guess or index.function))
