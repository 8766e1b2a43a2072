"""Finishes a fit with sums over all rows, so that its accuracy is theirs and not the sample's."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import count
from math import isqrt
from typing import NamedTuple

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.passes import Passes
from daskivm.kernels.residuals import Transform
from daskivm.links.index_function import IndexFunction
from daskivm.solvers.fisher import EntryScores, Linearisation
from daskivm.solvers.renewal import Renewable
from daskivm.solvers.scoring import QuadraticModel
from daskivm.solvers.selection import Candidates
from daskivm.stages.adaptive.all_rows.gathering import plan_tree_sample
from daskivm.stages.adaptive.all_rows.levels import LevelStep, LevelUpdate, new_effects, swapped
from daskivm.stages.adaptive.all_rows.retesting import open_tests, retested
from daskivm.stages.adaptive.all_rows.row_sums import ResidualMoments, Scoring, ScoringSums, TermStep
from daskivm.stages.adaptive.all_rows.surprises import first_bar
from daskivm.stages.adaptive.corrections.mean import finish_terms
from daskivm.stages.adaptive.indices.link import Fit
from daskivm.stages.adaptive.indices.mean import measure_sample
from daskivm.stages.adaptive.indices.refinement import calls_for_all, has_turned, line_search
from daskivm.stages.adaptive.indices.snapshot import Snapshot
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, FitState, Role, Step
from daskivm.stages.adaptive.indices.stein import Evidence
from daskivm.stages.adaptive.sample.rows import Sample
from daskivm.stages.adaptive.sample.tree_sample import TreeSample

_MOST_PASSES = 4  # one step suffices from a good start; this bounds the cost of a link that zigzags
_SLIGHT_STEP = 20  # a chi-squared; a step leaves about a tenth, and that is within the sampling error
# A step from m rows to n leaves a chi-squared in proportion to n / m^2. Beyond this n / m, a pilot step on
# sqrt(n m) rows comes first, after which that is the same for any n.
_LONGEST_LEAP = 64
# Leaving the sample's optimum costs the sample a chi-squared of about one a parameter. The allowance is far
# more, so that only a step that overshot is refused; the sample shows that without another pass.
_ALLOWANCE, _ALLOWANCE_A_PARAMETER = 200, 20


class Phase(Enum):
    """What a role needs of the next pass."""

    LINK = auto()  # a link fresh from the sample is too rough to steer the directions
    STEP = auto()
    ALL_COLUMNS = auto()  # in case they matter together
    SETTLED = auto()


@dataclass(frozen=True, eq=False)
class Progress:
    """Where one role's scoring stands."""

    candidates: np.ndarray  # the columns that the next pass takes sums for
    phase: Phase = Phase.STEP
    tried_all: bool = False

    @classmethod
    def starting(cls, state: FitState, role: Role, phase: Phase = Phase.STEP) -> "Progress":
        function, sample = state[role].function, state.sample_for(role)
        if state[role].fit.dense:
            return cls(sample.open_to(function), phase)
        return cls(_candidates(sample, function, state.linearised(role).entry_scores()).columns, phase)


def _candidates(sample: Sample, function: IndexFunction, entry: EntryScores) -> Candidates:
    """The columns that may enter, but for those whose entries are all in the sample and were judged there."""
    found = sample.candidates(function, entry)
    if sample.draw.exhausted is None:
        return found
    judged = np.setdiff1d(np.flatnonzero(sample.draw.exhausted), function.columns)
    return Candidates(np.setdiff1d(found.columns, judged), np.setdiff1d(found.significant, judged))


def measure_all_rows(passes: Passes, state: FitState, role: Role, transform: Transform) -> Evidence:
    """The Stein moments of the transformed residual; one pass, unless the sample is every row."""
    if state.sample.draw.complete:
        return measure_sample(state, role, transform)
    moments = ResidualMoments(
        Snapshot.of(state), state[role].stein.kernel, role, transform, columns=state.functions().columns
    )
    return state[role].stein.evidence(passes.reduce("stein moments", moments))


class _Pass(NamedTuple):
    """The `sums` of all rows at a `state`, with the levels' effects that they call for."""

    state: FitState
    progress: dict[Role, Progress]
    sums: ScoringSums
    levels: LevelUpdate


def refine_on_all_rows(passes: Passes, state: FitState, refit: Step) -> FitState:
    """The first pass also sums by level, and puts rows by for trees.

    If either changes the picture, `refit` starts afresh from them on the sample, and the passes begin again.
    """
    tree_sample, own_mean = plan_tree_sample(passes, state), state.settings.regressor is None
    first = _first_pass(passes, state, 1, [MEAN, SPREAD] if own_mean else [SPREAD], tree_sample)
    effects, is_large = first.levels
    moved = is_large or any(swapped(first.state, role, effects[role]) is None for role in effects)
    number = 1
    if moved or (tree_sample and state.awaiting_trees is not None):
        blank = FitState.blank(state.plain.sample, state.settings)
        again = refit(replace(blank, interleaved=state.interleaved, effects=effects, tree_sample=tree_sample))
        if moved or again.has_trees:
            # The mean's effects stay, as trees have learnt them. The spread's were those of other residuals.
            first, number = _first_pass(passes, again, 2, [SPREAD]), 2
    return replace(_stepped(passes, first, number), tree_sample=tree_sample)


def _first_pass(
    passes: Passes, state: FitState, number: int, movable: list[Role], to_fill: TreeSample | None = None
) -> _Pass:
    if passes.n_rows > _LONGEST_LEAP * len(state.sample):
        state = _after_pilot(passes, state)
    progress, step = {role: Progress.starting(state, role) for role in Role}, LevelStep.of(state, movable)
    scoring = replace(
        scoring_of(state, progress, open_tests(state)),
        terms=TermStep.of(state),
        levels=step,
        packing=to_fill.packing if to_fill else None,
    )
    sums = passes.reduce(f"refine indices {number}", scoring)
    if to_fill:
        to_fill.fill(sums.tree_sample)
    levels = new_effects(state, step, sums.levels) if step and sums.levels else LevelUpdate({})
    return _Pass(state, progress, replace(sums, levels=None), levels)


def _stepped(passes: Passes, first: _Pass, number: int) -> FitState:
    """A Fisher step a pass, until little is left to gain. Tests that the sample left open ride along."""
    state, progress, sums, (effects, _) = first
    state = replace(state, effects={**state.effects, **effects})
    most = number - 1 + _MOST_PASSES
    for done in count(number):
        state = replace(state, n_clipped=sums.clipped, loudest=sums.loudest.batch)
        for role in Role:
            state, progress[role] = fisher_step(state, role, sums[role], progress[role])
        if sums.terms:
            state = finish_terms(state, sums.terms)
        is_first_pass = done == number
        if is_first_pass:
            for role in effects:
                state = swapped(state, role, effects[role]) or state
        tested = state
        for role, moments in ((SPREAD, sums.spread_moments), (MEAN, sums.mean_moments)):
            if moments:
                tested = retested(tested, role, state.plain.evidence(moments))
        if state.has_trees:  # they make a pass dear, and their errors outweigh what another step could gain
            return tested
        changed = [role for role in Role if tested[role] is not state[role]]
        # By the second pass the mean has had a step on all rows, so its error cannot pass for spread.
        tests = open_tests(state) if is_first_pass and changed else {}
        if not tests:
            state = tested
            for role in changed:
                progress[role], most = Progress.starting(state, role, Phase.LINK), done + _MOST_PASSES
            if done >= most or all(own.phase is Phase.SETTLED for own in progress.values()):
                break
        sums = passes.reduce(f"refine indices {done + 1}", scoring_of(state, progress, tests))
    return state


def scoring_of(state: FitState, progress: dict[Role, Progress], tests: dict[Role, Transform]) -> Scoring:
    candidates, columns = {role: own.candidates for role, own in progress.items()}, state.functions().columns
    return Scoring(
        Snapshot.of(state), state.plain.kernel, candidates, tests, first_bar(state), columns=columns
    )


def _after_pilot(passes: Passes, state: FitState) -> FitState:
    """A step on some of the rows, and on the sample: a few runs of a sorted table may not vary enough."""
    progress = {role: Progress.starting(state, role) for role in Role}
    rows = isqrt(passes.n_rows * len(state.sample)) * passes.length // passes.n_rows
    sums = passes.reduce_part("pilot step", scoring_of(state, progress, {}), rows)
    if sums is None:  # those rows were all dropped
        return state
    for role, own in progress.items():
        fisher = sums[role].fisher + state.linearised(role).sums(own.candidates, sandwich=True)
        state = fisher_step(state, role, replace(sums[role], fisher=fisher), own)[0]
    return state


@one_blas_thread()
def fisher_step(
    state: FitState, role: Role, sums: Renewable, progress: Progress, reach: float = 1.0
) -> tuple[FitState, Progress]:
    """A share `reach` of the step that all rows call for, shortened if the sample shows it to overshoot."""
    sample, point, columns = state.sample_for(role), state.linearised(role), sums.columns
    penalty = sample.selection_penalty(point.function.n_indices) * point.inflation
    dense = state[role].fit.dense or (
        progress.phase is Phase.ALL_COLUMNS and calls_for_all(sample, point.function, sums.fisher, columns)
    )
    model = QuadraticModel(point.function, sums.fisher, columns, sample.covariance, dense)
    allowance = _ALLOWANCE + (_ALLOWANCE_A_PARAMETER + penalty) * len(sums.fisher.score)
    price = None if progress.phase is Phase.LINK else reach * penalty  # a column gains by that share too
    move = line_search(point, model, price, allowance, reach)
    fit = Fit(move.point.function, move.point.values, model.link_degrees, dense)
    kept = sums.moved(point.function, fit.function, sample.covariance)
    index = replace(state[role], fit=fit, sums=kept)

    # After a whole step and a slight turn, what is left is of the second order.
    before, after = (at.function.directions_over(sample.places) for at in (point, move.point))
    is_long = 0 < move.length < 1 or has_turned(sample, before, after)
    only_describes = role is MEAN and state.corrected_mean is not None
    is_near = not is_long or only_describes or model.score_statistic() < _SLIGHT_STEP
    found = _next_candidates(sample, point, sums.entry)
    return state.with_index(role, index), _following(sample, fit, progress, found, is_near=is_near)


def _following(sample: Sample, fit: Fit, progress: Progress, found: Candidates, *, is_near: bool) -> Progress:
    """What the next pass must do after a step to `fit`."""
    if found.diffuse and not (fit.dense or sample.draw.screened or progress.tried_all):
        return Progress(sample.open_to(fit.function), Phase.ALL_COLUMNS, tried_all=True)
    settled = (
        is_near and progress.phase is not Phase.LINK and set(found.significant) <= set(progress.candidates)
    )
    candidates = np.union1d(sample.eligible if fit.dense else found.columns, fit.function.columns)
    return Progress(candidates, Phase.SETTLED if settled else Phase.STEP, tried_all=progress.tried_all)


def _next_candidates(sample: Sample, point: Linearisation, entry: EntryScores) -> Candidates:
    """The columns worth another pass. Among dependent rows they must pass their design effect too."""
    found = _candidates(sample, point.function, entry)
    if not sample.sampling.dependent:
        return found
    effects = sample.sampling.design_effects(point.derivatives.score, sample.z, sample.places)
    deflated = replace(entry, scores=entry.scores / np.sqrt(sample.on_all_rows(effects))[:, None])
    return _candidates(sample, point.function, deflated)._replace(columns=found.columns)
