"""The stack's trees: on five folds of the sample, or on ever more rows, judged by the sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from daskivm.engine.blas import one_blas_thread
from daskivm.engine.executor import own_threads
from daskivm.kernels.batch import Batch
from daskivm.kernels.clusters import SPELLS, Clustering
from daskivm.kernels.losses import HuberLoss, Loss
from daskivm.kernels.row_hash import Purpose, folds
from daskivm.links.function import Rows
from daskivm.links.stack import Stack
from daskivm.links.terms import evaluate
from daskivm.links.trees import CrossFittedTrees, Forest, tree_features
from daskivm.solvers.boosting import MOST_BINS, Boosting, Examples, boost
from daskivm.solvers.level_effects import FEW_LEVELS
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

# The share of the smooth terms that trees start from. From all, they inherit the terms' faults; from none,
# they must build a slope out of steps.
HEAD_START = 0.5
_BATCH_ENTRIES = 2**20
_LOG_RANGE = 60  # of a Gamma target, which LightGBM keeps in single precision and needs positive


class StackProblem(NamedTuple):
    """A stack's problem at some rows."""

    rows: Rows
    base: np.ndarray
    loss: Loss


# From rows of a tree sample, and the units of their folds.
ProblemAt = Callable[[Batch, np.ndarray], StackProblem]


class Start(NamedTuple):
    """A stack's smooth terms, and the columns that trees may add to them."""

    stack: Stack
    by_fold: np.ndarray  # (folds, n), the terms' values as fitted without each fold
    columns: np.ndarray


def working_residual(loss: Loss, values: np.ndarray) -> np.ndarray:
    """The change of each value that its row alone calls for."""
    return loss.derivatives(values).score / loss.information


@dataclass(frozen=True, eq=False)
class _TreeInputs:
    """What the trees see of a problem, and what they must add to their start."""

    columns: np.ndarray
    coded: list[int]
    # The columns of the base that they see. Never the index: they would lean on it, and repeat its faults.
    fitted: int
    centre: float | None = None  # of the targets on the sample

    def examples(
        self, problem: StackProblem, smooth: np.ndarray, starts: np.ndarray, fold: np.ndarray
    ) -> Examples:
        """The targets: Huber's pseudo-observations about `smooth`, or for the spread a factor."""
        rows, base, loss = problem
        if isinstance(loss, HuberLoss):
            targets = smooth + working_residual(loss, smooth) - HEAD_START * starts - (self.centre or 0)
        else:
            factors = np.exp(-np.clip(HEAD_START * starts, -_LOG_RANGE, _LOG_RANGE)) / (self.centre or 1)
            targets = np.clip(loss.squares * factors, np.exp(-_LOG_RANGE), np.exp(_LOG_RANGE))
        features = tree_features(rows, self.columns, self.coded, base[:, : self.fitted])
        return Examples(features, targets, loss.information, fold)

    def fitting(self, how: Boosting, state: FitState) -> Boosting:
        """The settings for these features. Time gets few bins, or its last would rule every forecast."""
        count, clocks = len(self.columns), np.flatnonzero(np.isin(self.columns, state.sample.clocks)).tolist()
        return replace(how, coded=range(count, count + len(self.coded)), bins=dict.fromkeys(clocks, SPELLS))

    def centred(
        self, problem: StackProblem, smooth: np.ndarray, starts: np.ndarray, fold: np.ndarray
    ) -> "_TreeInputs":
        plain = self.examples(problem, smooth, starts, fold)
        return replace(
            self, centre=np.average(np.atleast_2d(plain.targets).mean(axis=0), weights=plain.weight)
        )


@dataclass(frozen=True, eq=False)
class _Preparation:
    """Turns rows of the tree sample into examples, on a worker."""

    inputs: _TreeInputs
    problem_at: ProblemAt
    stack: Stack
    places: np.ndarray  # of the tree sample's columns among all the features; any other is taken as typical
    width: int
    folding: Clustering
    seed: int
    n_folds: int
    judging: np.ndarray | None  # the positions of the sample, which a lone forest must not see

    @one_blas_thread()
    def __call__(self, batch: Batch) -> list[Examples]:
        if self.judging is not None:
            batch = batch.where(~np.isin(batch.position, self.judging))
        step = _BATCH_ENTRIES // self.width
        return [
            self._examples(batch.take(slice(start, start + step))) for start in range(0, len(batch), step)
        ]

    def _examples(self, batch: Batch) -> Examples:
        z = np.zeros((len(batch), self.width), order="F")
        units = self.folding.fold_units(batch)
        z[:, self.places] = batch.x
        problem = self.problem_at(replace(batch, x=z, y=batch.y.astype(float)), units)
        stack = self.stack
        smooth = evaluate(stack.terms, stack.coefficients, problem.rows.z, problem.base).clip(*stack.bounds)
        fold = folds(units, self.n_folds, self.seed, Purpose.CROSS_FIT)
        if self.judging is not None:  # the sample is then the one fold that is held out
            fold += 1
        *values, fold = self.inputs.examples(problem, smooth, smooth, fold)
        features, targets, weight = (array.astype(np.float32, order="C") for array in values)
        return Examples(features, targets, weight, fold.astype(np.int8))


def grow(
    state: FitState,
    role: Role,
    problem: StackProblem,
    start: Start,
    how: Boosting,
    problem_at: ProblemAt | None,
) -> Iterator[tuple[CrossFittedTrees | None, int]]:
    """Trees from more rows each time, or None where they are idle, with the count of those rows."""
    stack, by_fold, columns = start
    sample, tree_sample = state.sample_for(role), state.tree_sample
    seed, fold = state.settings.seed, state.fold
    smooth = by_fold[fold, np.arange(len(fold))]
    inputs = _TreeInputs(columns, coded=[], fitted=0 if role is MEAN else 1)

    def trees(forests: list[Forest]) -> CrossFittedTrees | None:
        for feature, place in enumerate(inputs.coded, len(inputs.columns)):
            forests = [forest.with_alias(feature, *_stand_in(sample, place)) for forest in forests]
        unknown = [len(sample.factors[place].seen) for place in inputs.coded]
        return CrossFittedTrees(inputs.columns, forests, seed, inputs.coded, unknown) if forests else None

    if tree_sample is None or problem_at is None:
        # A small category that has no effects here may still set the direction of another column's.
        small = (j for j, factor in sample.factors.items() if len(factor.seen) <= FEW_LEVELS)
        inputs = replace(inputs, coded=[j for j in small if j not in sample.varying])
        examples = inputs.centred(problem, smooth, by_fold, fold).examples(problem, smooth, by_fold, fold)
        yield trees(boost([examples], examples, inputs.fitting(how, state), seed, own_threads())), len(sample)
        return

    # With many rows a level, splits by sets of levels can tell what their effects do not.
    columns = columns[np.isin(columns, tree_sample.packing.places)]
    coded = [j for j in columns.tolist() if j in sample.factors and len(sample.factors[j].seen) < MOST_BINS]
    columns = columns[~np.isin(columns, coded)]
    fold = np.zeros_like(fold) if tree_sample.lone else fold
    inputs = replace(inputs, columns=columns, coded=coded).centred(problem, smooth, smooth, fold)
    judging = inputs.examples(problem, smooth, smooth, fold)
    judging = judging._replace(features=judging.features.astype(np.float32))
    left_out = sample.batch.position if tree_sample.lone else None
    prepare = _Preparation(
        inputs,
        problem_at,
        stack,
        tree_sample.packing.places,
        len(sample.places),
        state.folding,
        seed,
        fold.max() + 1,
        left_out,
    )
    for rate in tree_sample.rates:
        rows = round(rate * sample.n_rows)
        train = partial(_train, judging, inputs.fitting(how.scaled(rows / len(sample)), state), seed)
        yield trees(tree_sample.run(f"{role} trees on {rows:,} rows", rate, prepare, train)), rows


def _stand_in(sample: Sample, place: int) -> tuple[int, int]:
    """The codes of a new level and of the typical one. In no set at all, it would be like no real level."""
    codes = sample.level_codes(place)
    rows, sizes = np.bincount(codes), np.bincount(codes, np.abs(sample.z[:, place]))
    common = np.flatnonzero(rows >= np.median(rows[codes]))
    return len(sample.factors[place].seen), int(common[np.argmin(sizes[common] / rows[common])])


def _train(
    judging: Examples, how: Boosting, seed: int, pieces: list[list[Examples]], threads: int
) -> list[Forest]:
    return boost([examples for piece in pieces for examples in piece], judging, how, seed, threads)
