"""Random streams of batches, and an update's promise: it agrees with one fit to all rows, or cautions."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from agreements import ROUNDING

from daskivm import IndexVolatilityRegressor

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
CLOSE = np.log(1.1)  # of two losses, deviations or factors
CHANGES = (
    "louder",
    "higher",
    "reversed",
    "woken",
    "new levels",
    "gaps",
    "codes",
    "zeros",
    "sorted",
    "repeats",
)


class Stream(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray | None
    batches: list[np.ndarray]  # of rows; the first is fitted
    test: np.ndarray  # rows from all over the stream that no batch holds
    change: str  # empty if it is steady


def simulated(rng, change, rows=8000):
    X = pd.DataFrame(rng.normal(size=(rows, 5)), columns=list("abcde"))
    late = np.arange(rows) > rows * rng.uniform(0.5, 0.8)
    count = rng.choice([3, 12])
    site = rng.integers(count, size=rows) + count * (late & (rng.random(rows) < 0.5)) * (
        change == "new levels"
    )
    level, loudness = rng.normal(size=(2, 2 * count)) * [[1], [rng.choice([0, 0.3])]]
    slope = rng.choice([0, 0.2, 0.4])
    slopes = np.where(late & (change == "reversed"), -slope, slope)
    if change == "woken":
        X["e"] *= late
    h = slopes * X.b + loudness[site] + (change == "woken") * X.e / 2
    h += late * (change == "louder") * rng.choice([-0.5, 0.1, 0.3, 1])
    mean = (
        X.a
        + rng.choice([0, 1]) * np.sin(2 * X.c)
        + level[site]
        + late * (change == "higher") * rng.uniform(0, 2)
    )
    match rng.choice(["normal", "heavy", "skewed", "count"]):
        case "normal":
            y = mean + np.exp(h) * rng.normal(size=rows)
        case "heavy":
            y = mean + np.exp(h) * rng.standard_t(5, rows)
        case "skewed":
            y = mean + np.exp(h) * rng.exponential(size=rows)
        case _:
            y = rng.poisson(np.exp(mean / 4 + h))
    y = np.array(y, dtype=float)
    if change == "zeros":
        y = np.abs(y) * (rng.random(rows) > np.where(late, rng.uniform(0.15, 0.5), 0.1))
    return X.assign(site=[f"s{k}" for k in site]), y, late


def cut(rng, X, y, late, change, most_batches=8, first_shares=(0.25, 0.5)):
    """A large first batch, then others from one row up."""
    rows, column = len(y), rng.choice(X.select_dtypes("number").columns.union(X.columns[:1]))
    is_test = rng.random(rows) < 0.25
    if change == "gaps":
        X = X.assign(**{column: X[column].mask(late & (rng.random(rows) < 0.3))})
    if change == "codes":
        y = np.where(late & ~is_test & (rng.random(rows) < 0.02), -999.0, y)
    order = np.argsort(X[column].rank().to_numpy(), kind="stable") if change == "sorted" else np.arange(rows)
    order = order[~is_test[order]]
    first, count = int(len(order) * rng.uniform(*first_shares)), rng.integers(1, most_batches + 1)
    sizes = np.exp(rng.uniform(0, np.log(rows), count))
    ends = first + np.cumsum(np.maximum(sizes / sizes.sum() * (len(order) - first), 1).astype(int))
    batches = [batch for batch in np.split(order, [first, *ends[:-1]]) if len(batch)]
    if change == "repeats":
        again = batches[rng.integers(len(batches))]
        batches.append(again if rng.random() < 0.5 else np.append(again, batches.pop()))
    weight = rng.uniform(0.5, 2, rows) if rng.random() < 0.2 else None
    return Stream(X, y, weight, batches, np.flatnonzero(is_test), change)


def draw(rng, table=None, **sizes):
    """Half are steady. A real `table`, as X and y, is shuffled, and gets only the changes that suit any."""
    change = rng.choice(CHANGES) if rng.random() < 0.5 else ""
    if table is None:
        return cut(rng, *simulated(rng, change), change, **sizes)
    order = rng.permutation(len(table[1]))
    X, y, late = (
        table[0].iloc[order].reset_index(drop=True),
        table[1][order],
        np.arange(len(order)) > 0.6 * len(order),
    )
    if change == "higher":
        y = y + late * y.std() * rng.uniform(0, 1)
    elif change not in ("", "gaps", "codes", "repeats"):
        change = "sorted"
    return cut(rng, X, y, late, change, **sizes)


def _taken(model, stream, rows):
    weight = None if stream.weight is None else stream.weight[rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.partial_fit(stream.X.iloc[rows], stream.y[rows], weight)


def refitted(stream, seed=0):
    """One fit to each row once."""
    rows = np.unique(np.concatenate(stream.batches))
    return _taken(IndexVolatilityRegressor(missing="keep", random_state=seed), stream, rows)


def run(stream):
    """The updated model, its cautions that the first fit did not have, and the refitted model."""
    model = _taken(IndexVolatilityRegressor(missing="keep"), stream, stream.batches[0])
    at_first = list(model.cautions_)
    for rows in stream.batches[1:]:
        _taken(model, stream, rows)
    return model, [caution for caution in model.cautions_ if caution not in at_first], refitted(stream)


def disagreements(model, whole, X, y):
    """The outputs in which the updated `model` is worse than the `whole` fit, or apart from it."""
    rounding = ROUNDING * y.std()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quantiles = [one.predict_quantiles(X, LEVELS) for one in (model, whole)]
        log_stds = [np.log(one.predict_std(X) + rounding) for one in (model, whole)]
    errors = [y[:, None] - one for one in quantiles]
    losses = [np.mean(error * (LEVELS - (error < 0)), axis=1) + rounding for error in errors]
    excess = losses[0] - np.exp(CLOSE) * losses[1]
    held = [np.mean((one[:, 0] - rounding <= y) & (y <= one[:, -1] + rounding)) for one in quantiles]
    chance = 2 / np.sqrt(whole.n_samples_)
    checks = {
        "loss": excess.mean() < 2 * excess.std() / np.sqrt(len(y)),
        "coverage": abs(held[0] - 0.9) < abs(held[1] - 0.9) + 0.03 + 0.6 / np.sqrt(len(y)),
        "deviation": abs(np.mean(log_stds[0] - log_stds[1])) < CLOSE + chance,
        "verdict": {model.verdict_, whole.verdict_} != {"varies", "constant"}
        or min(model.heteroscedasticity_pvalue_, whole.heteroscedasticity_pvalue_) > 1e-4,
        "drivers": np.median(log_stds[1]) < np.log(2 * rounding)
        or _same_drivers(model.drivers(), whole.drivers()),
        "rows": model.n_samples_ <= 1.01 * whole.n_samples_,
    }
    return [name for name, agrees in checks.items() if not agrees]


def _same_drivers(ours, theirs):
    """The ranges of each leading driver's factor meet. An absent one has a factor of 1."""
    for name in {*ours.index[ours.importance > 0.25], *theirs.index[theirs.importance > 0.25]}:
        ranges = [
            np.log(one.loc[name, ["lower", "upper"]]) if name in one.index else (0, 0)
            for one in (ours, theirs)
        ]
        lowers, uppers = np.transpose(ranges)
        if lowers.max() - uppers.min() > CLOSE:
            return False
    return True
