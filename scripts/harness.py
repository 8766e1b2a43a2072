"""What the benchmarks share: timing against a baseline, simulated data, and printing."""

import argparse
import io
import logging
import multiprocessing
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial

import dask
import numpy as np
import psutil
from dask.system import CPU_COUNT
from scipy.integrate import quad
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from daskivm.datasets import make_index_volatility


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def processor_timed(work):
    """The seconds of all threads together."""
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def command(*arguments):
    words = [sys.executable, "-m", "daskivm", *map(str, arguments), "--quiet", "--overwrite"]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def interleaved(contenders, repeats):
    """The seconds of each contender in each round. Taking turns spreads the machine's drift over all."""
    for work in contenders.values():
        work()
    rounds = [[timed(work)[0] for work in contenders.values()] for _ in range(repeats)]
    return dict(zip(contenders, np.transpose(rounds), strict=True))


def in_fresh_process(function, *arguments):
    """So that the client's memory starts from nothing each time."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def peak_memory():
    """Yields a list whose item becomes the peak resident bytes of this process and its children together."""
    peak, done = [0], threading.Event()

    def watch():
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        while not done.wait(0.05):
            with suppress(psutil.NoSuchProcess):
                peak[0] = max(peak[0], sum(process.memory_info().rss for process in family))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


class PassTimer(logging.Handler):
    """Collects the title, task count and seconds of each graph, from the engine's log."""

    def __enter__(self):
        self.graphs = []
        logging.getLogger("daskivm").setLevel(logging.INFO)
        logging.getLogger("daskivm").addHandler(self)
        return self.graphs

    def __exit__(self, *_):
        logging.getLogger("daskivm").removeHandler(self)

    def emit(self, record):
        self.graphs.append(record.args)


def simulate(seed, **settings):
    X, y, truth = make_index_volatility(random_state=seed, **settings)
    return (*dask.compute(X, y, scheduler="sync"), truth)


def cramer_rao(link, n, sparsity=10):
    """The bound on the expected cosine distance, (s - 1) / (4 n E[(g'/g)^2]), for standard normal columns."""
    slope = {"quadratic": lambda u: 2 * u / (0.5 + u**2), "exponential": lambda u: 0.5}[link]
    return (sparsity - 1) / (4 * n * quad(lambda u: slope(u) ** 2 * norm.pdf(u), -12, 12)[0])


def fit_ondil(X, y):
    """A normal model with a lasso on every column, for the mean and for the scale."""
    from ondil.distributions import Normal
    from ondil.estimators import OnlineDistributionalRegression

    with redirect_stdout(io.StringIO()):
        return OnlineDistributionalRegression(
            distribution=Normal(), method="lasso", equation={0: "all", 1: "all"}
        ).fit(X, y)


def catboost(X, y, new, categories=None):
    from catboost import CatBoostRegressor

    centre, scale, cut = y.mean(), y.std(), int(0.85 * len(y))
    z = (y - centre) / scale
    settings = {"iterations": 2000, "learning_rate": 0.04, "verbose": False, "allow_writing_files": False}
    model = CatBoostRegressor(loss_function="RMSEWithUncertainty", cat_features=categories, **settings)
    model.fit(X[:cut], z[:cut], eval_set=(X[cut:], z[cut:]), early_stopping_rounds=100)
    mean, variance = model.predict(new).T
    return centre + scale * mean, scale * np.sqrt(variance)


def two_stage_lightgbm(X, y, new, categories=()):
    """The mean and deviation at `new`: trees for y, then under the Gamma loss for the out-of-fold squares."""
    fitted, mean = _fold_models(X, y, new, categories, learning_rate=0.1)
    squares = (y - fitted) ** 2
    settings = {"objective": "gamma", "learning_rate": 0.05, "num_leaves": 8}
    target = squares + 1e-6 * squares.mean()  # the Gamma loss needs it positive
    _, variance = _fold_models(np.c_[X, fitted], target, np.c_[new, mean], categories, **settings)
    return mean, np.sqrt(variance)


def conformal_lightgbm(X, y, new, level, categories=()):
    """A quantile at `new`: trees under the pinball loss, shifted so that it holds on out-of-fold rows.

    A leaf must expect five rows beyond the quantile, or the tails would be noise.
    """
    fewest = int(np.clip(5 / min(level, 1 - level), 20, len(y) / 20))
    settings = {"objective": "quantile", "alpha": level, "learning_rate": 0.1, "min_data_in_leaf": fewest}
    fitted, quantile = _fold_models(X, y, new, categories, **settings)
    return quantile + np.quantile(y - fitted, level)


def _fold_models(X, y, new, categories, **settings):
    """Out-of-fold values, and the mean prediction of the five models. Each stops early by its own fold."""
    import lightgbm

    settings |= {"verbosity": -1, "num_threads": 1}

    def of_fold(held):
        training = lightgbm.Dataset(X[~held], y[~held], categorical_feature=list(categories), params=settings)
        judging = training.create_valid(X[held], y[held], params=settings)
        stop = lightgbm.early_stopping(30, verbose=False)
        model = lightgbm.train(settings, training, 600, valid_sets=[judging], callbacks=[stop])
        fitted[held] = model.predict(X[held], num_threads=1)
        return model.predict(new, num_threads=1)

    fold, fitted = np.random.default_rng(0).permutation(len(y)) % 5, np.empty(len(y))
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        return fitted, np.mean(list(pool.map(of_fold, [fold == k for k in range(5)])), axis=0)


def row(*cells):
    """A line of a Markdown table."""
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def _run(case, seed):
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return case(np.random.default_rng(seed))


def rates(cases, options):
    """Each case takes a generator, and gives figures by name. Truths make a rate; any other, its median."""
    heading("data", "figures")
    with ProcessPoolExecutor(CPU_COUNT) as pool:
        for label, case in cases.items():
            runs = list(pool.map(partial(_run, case), range(options.first, options.first + options.runs)))
            figures = {key: np.hstack([np.ravel(run[key]) for run in runs]) for key in runs[0]}
            row(
                label,
                "; ".join(
                    f"{key} {v.mean():.1%}" if v.dtype == bool else f"{key} {np.median(v):.3g}"
                    for key, v in figures.items()
                ),
            )


def run_parts(description, parts, **options):
    """Run the parts named on the command line, or all. Each gets the parsed options."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(p.__name__ for p in parts)}"
    )
    for name, default in options.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    arguments = parser.parse_args()
    known = {part.__name__: part for part in parts}
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"unknown part {unknown.pop()!r}")
    for name in arguments.parts or known:
        known[name](arguments)
