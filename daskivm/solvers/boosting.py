"""Gradient-boosted trees by LightGBM, grown on folds in step and stopped by their joint held-out loss."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from math import isqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.system import CPU_COUNT

from daskivm.kernels.row_hash import SEED_RANGE
from daskivm.links.trees import Forest

if TYPE_CHECKING:
    from lightgbm import Booster

_RATE = 0.1  # a lower one gains about 1% of the error, for twice the trees
_FEWEST_COLUMNS = 5  # each split sees a random half, which steadies the sum; or this many
# 0 is no limit; on a log link, Newton's step overshoots in a quiet leaf.
_LONGEST_STEP = {"l2": 0, "gamma": 1}
_ROWS_FOR_BINS = 20_000  # sorting more takes as long as a hundred rounds
_ROUNDS_AT_ONCE = 10
_PATIENCE = 15  # rounds without a new best; the joint loss of the folds is smooth at this scale


@dataclass(frozen=True)
class Boosting:
    objective: str  # "l2", or "gamma" with its log link
    leaves: int
    most_rounds: int  # bounds the cost of a row, to fit and to predict
    fewest_rows: int  # in a leaf


def loading_error() -> str | None:
    """Why LightGBM cannot be used, if it cannot. Its wheel needs the system's OpenMP library."""
    try:
        import lightgbm  # noqa: F401
    except (ImportError, OSError) as error:
        return str(error).partition("\n")[0]
    return None


def boost(
    features: np.ndarray, targets: np.ndarray, weight: np.ndarray, fold: np.ndarray, how: Boosting, seed: int
) -> list[Forest]:
    """For each fold k, a forest for `targets[k]`, grown on the other folds; or none, if they cannot gain."""
    import lightgbm

    if not features.size:
        return []
    weight = weight / weight.mean()  # LightGBM sets a least weight for a leaf
    parameters = {
        "objective": how.objective,
        "num_leaves": how.leaves,
        "learning_rate": _RATE,
        "feature_fraction_bynode": np.clip(_FEWEST_COLUMNS / features.shape[1], 1 / 2, 1),
        "max_delta_step": _LONGEST_STEP[how.objective],
        "min_data_in_leaf": how.fewest_rows,
        "max_bin": 3 * isqrt(len(fold)),  # finer bins only cost a small table time
        "bin_construct_sample_cnt": _ROWS_FOR_BINS,
        "boost_from_average": False,
        "seed": seed % SEED_RANGE,
        # The folds share the cores. One thread each also keeps the trees the same on any machine.
        "num_threads": 1,
        "deterministic": True,
        "force_row_wise": True,
        "verbosity": -1,
    }

    def started(number: int) -> "Booster":
        held, target = fold == number, targets[number]
        training = lightgbm.Dataset(features[~held], target[~held], weight=weight[~held], params=parameters)
        # The count of threads is global, and a data set made without it would set it back to all cores.
        judging = training.create_valid(features[held], target[held], weight=weight[held], params=parameters)
        return lightgbm.Booster(parameters, training).add_valid(judging, "held out")

    def silence() -> None:
        """LightGBM keeps its verbosity by thread, and writes to standard output."""
        lightgbm.Dataset(features[:1], params=parameters).construct()

    with ThreadPoolExecutor(CPU_COUNT, initializer=silence) as pool:
        boosters = list(pool.map(started, range(len(targets))))
        losses = np.empty(0)
        while len(losses) < how.most_rounds:
            losses = np.append(losses, np.sum(list(pool.map(_advance, boosters)), axis=0))
            if losses.argmin() < len(losses) - _PATIENCE:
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
    trees = booster.dump_model(num_iteration=rounds)["tree_info"]
    splits, thresholds = [], []
    leaves = np.zeros((len(trees), max(tree["num_leaves"] for tree in trees)))

    def add(tree: int, node: dict[str, Any], first: int) -> int:
        """Numbers the node's leaves from `first`, and returns the next free number."""
        if "leaf_value" in node:
            leaves[tree, first] = node["leaf_value"]
            return first + 1
        middle = add(tree, node["left_child"], first)
        splits.append((tree, node["split_feature"], first, middle))
        thresholds.append(node["threshold"])
        return add(tree, node["right_child"], middle)

    for number, tree in enumerate(trees):
        add(number, tree["tree_structure"], 0)
    return Forest(np.array(splits, dtype=int).reshape(-1, 4), np.array(thresholds, dtype=float), leaves)
