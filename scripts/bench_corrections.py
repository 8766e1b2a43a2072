"""Means and spreads that are not one index: n = 20,000 and d = 20 unless a column says otherwise."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy.special import ndtr

from daskivm import IndexVolatilityRegressor
from daskivm.metrics import cosine_distance

from harness import heading, row, run_parts, timed, two_stage_lightgbm


def friedman(x):
    u = ndtr(x[:5])
    return 10 * np.sin(np.pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4]


MEANS = {
    "x0 + ... + x4 + 0.3 x0^2": lambda x: x[:5].sum(axis=0) + 0.3 * x[0] ** 2,
    "five additive shapes": lambda x: (
        x[0] + abs(x[1]) + np.sin(2 * x[2]) + x[3] ** 2 / 2 + np.maximum(x[4], 0)
    ),
    "x0 + x1 + x2 x3": lambda x: x[0] + x[1] + x[2] * x[3],
    "Friedman's": friedman,
    "[x0 > 0] (1 + x1) + 2 [x2 > 0.5] + x3": lambda x: (x[0] > 0) * (1 + x[1]) + 2 * (x[2] > 0.5) + x[3],
    "x0 + x1 + x2 + 2 x0 tanh(x3 - x4)": lambda x: x[:3].sum(axis=0) + 2 * x[0] * np.tanh(x[3] - x[4]),
    "x0 / (0.5 + x1^2) + softplus(x2 + x3)": lambda x: (
        x[0] / (0.5 + x[1] ** 2) + np.logaddexp(0, x[2] + x[3])
    ),
    "x1 + x2 if x0 > 0.3, else x3 - x1": lambda x: np.where(x[0] > 0.3, x[1] + x[2], x[3] - x[1]),
    "min(x0, x1) + floor(x2) + cos(x3 + x4)": lambda x: (
        x[:2].min(axis=0) + np.floor(x[2]) + np.cos(x[3] + x[4])
    ),
}
SPREAD_INDEX = np.r_[np.zeros(10), 0.5, -0.5, 0.5, 0.5, np.zeros(6)]


def four_shapes(x):
    return 0.3 * x[10] + 0.4 * abs(x[11]) + 0.3 * np.sin(2 * x[12]) + 0.5 * (x[13] > 0.5)


# The log deviation, its columns, and what the fit is given in place of the normal columns.
SPREADS = {
    "four additive shapes": (four_shapes, {10, 11, 12, 13}, np.asarray),
    "an index of the logs of lognormal columns": (lambda x: SPREAD_INDEX @ x / 2, {10, 11, 12, 13}, np.exp),
    "five cycles in one column": (lambda x: np.sin(10 * np.pi * ndtr(x[10])) / 2, {10}, np.asarray),
}


def columns(rng, n, correlation=0.0):
    """Shape (d, n)."""
    x = rng.normal(size=(len(SPREAD_INDEX), n))
    for j in range(1, len(x)):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    return x


def fit_mean(name, seed, *, n=20_000, deviation=2, correlation=0.0, varying=False):
    """The verdict, the cosine distance to the varying noise's index, and the seconds."""
    rng = np.random.default_rng([seed, list(MEANS).index(name)])
    x = columns(rng, n, correlation)
    mean = MEANS[name](x)
    y = deviation * mean / mean.std() + np.exp(varying * SPREAD_INDEX @ x / 4) * rng.normal(size=n)
    seconds, model = timed(partial(IndexVolatilityRegressor().fit, np.ascontiguousarray(x.T), y))
    return model.verdict_, cosine_distance(model.variance_index_, SPREAD_INDEX), seconds


def detailed_mean(rng):
    """One of the means under little noise, where too few knots or a missed product would show."""
    mean, x, new = MEANS[rng.choice(list(MEANS))], columns(rng, 4000), columns(rng, 4000)
    scale = 6 / mean(x).std()
    model = IndexVolatilityRegressor().fit(x.T, scale * mean(x) + rng.normal(size=4000))
    error = np.std(model.predict(new.T) - scale * mean(new))
    return {"log of the mean's error": np.log(error), 'false "varies"': model.verdict_ == "varies"}


def fit_spread(name, seed):
    """The errors on new rows of the default, of the indices alone and of the peer; then the findings."""
    log_std, true_columns, shown = SPREADS[name]
    rng = np.random.default_rng(seed)
    x, new = columns(rng, 20_000), columns(rng, 5000)
    X, y = shown(x.T), shown(x[:3]).sum(axis=0) + np.exp(log_std(x)) * rng.normal(size=20_000)
    model, alone = (IndexVolatilityRegressor(spread=spread).fit(X, y) for spread in ("auto", "index"))
    found = [one.predict_std(shown(new.T)) for one in (model, alone)] + [
        two_stage_lightgbm(X, y, shown(new.T))[1]
    ]
    errors = [np.sqrt(np.mean((np.log(std) - log_std(new)) ** 2)) for std in found]
    first = set(model.drivers().index[: len(true_columns)]) == {f"x{j}" for j in true_columns}
    return *errors, model.index_share_, first, model.verdict_ == "varies"


def in_parallel(options):
    return ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn"))


def tally(runs):
    verdicts = [verdict for verdict, *_ in runs]
    return f"{verdicts.count('varies')} ({verdicts.count('unclear')})"


def means(options):
    print(f'\nOf {options.seeds} runs, those that say "varies" (and "unclear").')
    heading("mean", "constant noise", "mean's deviation 6", "AR(0.6)", "varying noise", "median cosine", "s")
    with in_parallel(options) as pool:
        for name in MEANS:
            cases = ({}, {"deviation": 6}, {"correlation": 0.6}, {"varying": True})
            pending = [pool.map(partial(fit_mean, name, **case), range(options.seeds)) for case in cases]
            runs = [list(one) for one in pending]
            distance, seconds = np.median([run[1:] for run in runs[-1]], axis=0)
            row(name, *map(tally, runs), f"{distance:.1e}", f"{seconds:.1f}")


def tall(options):
    seeds = options.seeds // 4
    print(f'\nOf {seeds} runs at n = 2,000,000, those that say "varies" (and "unclear").')
    heading("mean", "constant noise", "s")
    with in_parallel(options) as pool:
        pending = {name: pool.map(partial(fit_mean, name, n=2_000_000), range(seeds)) for name in MEANS}
        for name, runs in ((name, list(one)) for name, one in pending.items()):
            row(name, tally(runs), round(np.median([seconds for *_, seconds in runs])))


def spreads(options):
    heading(
        "log deviation",
        "error",
        "worst",
        "indices alone",
        "LightGBM",
        "index_share_",
        "drivers right",
        "varies",
    )
    with in_parallel(options) as pool:
        for name in SPREADS:
            runs = np.array(list(pool.map(partial(fit_spread, name), range(options.seeds))))
            ours, *others = np.median(runs[:, :4], axis=0)
            counts = [f"{count:.0f} of {len(runs)}" for count in runs[:, 4:].sum(axis=0)]
            row(name, *(f"{value:.3f}" for value in (ours, runs[:, 0].max(), *others)), *counts)


if __name__ == "__main__":
    run_parts(__doc__, [means, tall, spreads], seeds=20, jobs=2)
