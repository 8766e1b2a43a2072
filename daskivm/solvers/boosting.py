"""Gradient-boosted trees by LightGBM, grown on folds in step and stopped by their joint held-out loss."""

import os
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from math import isqrt
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from daskivm.engine.turns import lightgbm_turn
from daskivm.kernels.row_hash import SEED_RANGE
from daskivm.links.trees import MOST_LEAVES, Forest

if TYPE_CHECKING:
    from lightgbm import Booster

_MOST_HASTE = 2  # times the rate; at 3, a mean with a sharp edge erred by 30% more than at 1
_FEWEST_COLUMNS = 5  # that a split sees
# 0 is no limit; on a log link, Newton's step overshoots in a quiet leaf.
_LONGEST_STEP = {"l2": 0, "gamma": 1}
_ROWS_FOR_BINS = 20_000  # sorting more takes as long as a hundred rounds
MOST_BINS = 1024  # of a feature; searching more would take longer than filling them
_FIELD = re.compile(r"(\w+)=(.*)")
_BY_SET = 1  # the bit of a split's type
# Before an idle thread sleeps. With none, an idle machine takes 30% longer; with 3,000, a busy one 70%.
_SPINS = 300
_ROUNDS_AT_ONCE = 5
_PATIENCE = 15  # rounds without a new best; the joint loss of the folds is smooth at this scale
_SLOW = 2e-3  # of the squares; on many rows, trees that gain less in those rounds are not worth their time


@dataclass(frozen=True)
class Boosting:
    objective: str  # "l2", or "gamma" with its log link
    leaves: int
    most_rounds: int  # bounds the cost of a row, to fit and to predict
    fewest_rows: int  # in a leaf
    rate: float = 0.1  # a lower one gains about 1% of the error, for twice the trees
    least_share: float = 0.5  # of the columns, drawn for each split, which steadies the sum
    least_gain: float = 0.0  # a share of the held-out loss
    coded: Sequence[int] = ()  # the places of features that hold levels' codes
    bins: Mapping[int, int] = field(default_factory=dict)  # for those that must have few

    def scaled(self, times: float) -> "Boosting":
        """The settings for so many times the rows: more and larger leaves, and fewer, longer steps."""
        growth = max(times, 1) ** 0.5
        haste = min(growth, _MOST_HASTE)
        return replace(
            self,
            leaves=min(round(self.leaves * growth), MOST_LEAVES),
            most_rounds=round(self.most_rounds / haste**0.5),
            fewest_rows=round(self.fewest_rows * growth),
            rate=self.rate * haste,
            least_gain=_SLOW if times > 1 and self.objective == "l2" else 0.0,
            least_share=min(self.least_share * haste, 1),
        )


class Examples(NamedTuple):
    """n rows, as the trees take them."""

    features: np.ndarray  # (n, k)
    targets: np.ndarray  # (n,), or (forests, n) if each forest has its own
    weight: np.ndarray  # (n,)
    fold: np.ndarray  # (n,)

    def take(self, rows: np.ndarray, forest: int) -> "Examples":
        whole = self._replace(targets=self.targets[forest]) if self.targets.ndim == 2 else self
        return whole if rows.all() else Examples(*(values[rows] for values in whole))


def _let_idle_threads_sleep() -> None:
    """OpenMP reads this as LightGBM loads. Its threads spin by default, which stalls a busy machine."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ["OMP_WAIT_POLICY"] = "passive"
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))


def loading_error() -> str | None:
    """Why LightGBM cannot be used, if it cannot. Its wheel needs the system's OpenMP library."""
    _let_idle_threads_sleep()
    try:
        import lightgbm  # noqa: F401
    except (ImportError, OSError) as error:
        return str(error).partition("\n")[0]
    return None


def boost(
    training: list[Examples], judging: Examples, how: Boosting, seed: int, threads: int
) -> list[Forest]:
    """A forest for each fold of the `judging` rows, grown on the other folds; none if they cannot gain."""
    _let_idle_threads_sleep()
    import lightgbm

    if not judging.features.size:
        return []
    count, unit = judging.fold.max() + 1, judging.weight.mean()  # LightGBM sets a least weight for a leaf
    width = judging.features.shape[1]
    bins = min(3 * isqrt(sum(len(examples.fold) for examples in training)), MOST_BINS)
    parameters = {
        "objective": how.objective,
        "num_leaves": how.leaves,
        "learning_rate": how.rate,
        "feature_fraction_bynode": np.clip(_FEWEST_COLUMNS / width, how.least_share, 1),
        "max_delta_step": _LONGEST_STEP[how.objective],
        "min_data_in_leaf": how.fewest_rows,
        "max_bin_by_feature": [MOST_BINS if j in how.coded else how.bins.get(j, bins) for j in range(width)],
        "bin_construct_sample_cnt": _ROWS_FOR_BINS,
        "feature_pre_filter": False,
        "boost_from_average": False,
        "seed": seed % SEED_RANGE,
        "num_threads": max(threads // count, 1),
        "deterministic": True,  # whatever the threads
        "force_row_wise": True,
        "verbosity": -1,
    }

    def data_set(parts: list[Examples], reference: lightgbm.Dataset | None = None) -> lightgbm.Dataset:
        features, targets, weights, _ = zip(*(part for part in parts if len(part.fold)), strict=True)
        # The count of threads is global, and a data set made without it would set it back to all cores.
        return lightgbm.Dataset(
            list(features),
            np.concatenate(targets),
            reference,
            np.concatenate(weights) / unit,
            categorical_feature=list(how.coded) or "auto",
            params=parameters,
        )

    def binned() -> lightgbm.Dataset | None:
        """Bins are dear to find, so several forests share those of the judging rows."""
        return data_set([judging.take(judging.fold >= 0, 0)]).construct() if count > 1 else None

    def started(bins: lightgbm.Dataset | None, number: int) -> "Booster":
        seen = data_set([examples.take(examples.fold != number, number) for examples in training], bins)
        held_out = data_set([judging.take(judging.fold == number, number)], seen)
        return lightgbm.Booster(parameters, seen).add_valid(held_out, "held out")

    def silence() -> None:
        """LightGBM keeps its verbosity by thread, and writes to standard output."""
        lightgbm.Dataset(judging.features[:1], params=parameters).construct()

    # OpenMP's threads belong to the pool's, and end with them; any left over would hang a forked process.
    with (
        lightgbm_turn(parameters["num_threads"]),
        ThreadPoolExecutor(min(threads, count), initializer=silence) as pool,
    ):
        boosters = list(pool.map(partial(started, pool.submit(binned).result()), range(count)))
        losses = np.empty(0)
        while len(losses) < how.most_rounds:
            losses = np.append(losses, np.sum(list(pool.map(_advance, boosters)), axis=0))
            earlier, lately = losses[:-_PATIENCE].min(initial=np.inf), losses[-_PATIENCE:].min()
            if lately >= earlier * (1 - how.least_gain):
                break
        best = int(losses.argmin())
        return list(pool.map(partial(as_forest, rounds=best + 1), boosters)) if best else []


def _advance(booster: "Booster") -> list[float]:
    """The held-out loss after each of some more rounds."""
    losses = []
    for _ in range(_ROUNDS_AT_ONCE):
        booster.update()
        losses.append(booster.eval_valid()[0][2])
    return losses


def as_forest(booster: "Booster", rounds: int) -> Forest:
    """The booster's first trees. Its text form is read ten times as quickly as its JSON."""
    texts = booster.model_to_string(rounds).partition("end of trees")[0].split("\nTree=")[1:]
    trees = [{key: values.split() for key, values in _FIELD.findall(text)} for text in texts]
    splits, thresholds, members = list[tuple[int, ...]](), [], list[tuple[int, int]]()
    leaves = np.zeros((len(trees), max(len(tree["leaf_value"]) for tree in trees)))

    def add(number: int, node: int, first: int) -> int:
        """Numbers the node's leaves from `first`, and returns the next free number. Leaf k is node ~k."""
        tree = trees[number]
        if node < 0:
            leaves[number, first] = float(tree["leaf_value"][~node])
            return first + 1
        middle, threshold = add(number, int(tree["left_child"][node]), first), float(tree["threshold"][node])
        if int(tree["decision_type"][node]) & _BY_SET:
            members.extend((len(splits), code) for code in _set_of(tree, int(threshold)))
        splits.append((number, int(tree["split_feature"][node]), first, middle))
        thresholds.append(threshold)
        return add(number, int(tree["right_child"][node]), middle)

    for number, tree in enumerate(trees):
        add(number, 0 if tree["split_feature"] else ~0, 0)
    return Forest(
        np.array(splits, dtype=int).reshape(-1, 4),
        np.array(thresholds, dtype=float),
        leaves,
        np.array(members, dtype=int).reshape(-1, 2),
    )


def _set_of(tree: dict[str, list[str]], number: int) -> list[int]:
    """The codes in one of a tree's sets, which are kept as the bits of 32-bit words."""
    start, stop = map(int, tree["cat_boundaries"][number : number + 2])
    words = np.array(tree["cat_threshold"][start:stop], dtype="<u4")
    return np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little")).tolist()
