"""What millions of rows buy: real flights beside LightGBM, stores by the thousand, and rare loud pockets."""

import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from scipy.stats import norm, spearmanr

from daskivm import IndexVolatilityRegressor, open_dataset
from daskivm.cli.cluster import local_cluster

from bench_peer import for_lightgbm
from harness import PassTimer, heading, in_fresh_process, peak_memory, processor_timed, row, run_parts, timed

PARTITION_ROWS = 250_000


def _flights(path):
    if not path:
        sys.exit("Give --flights, the path of data/flights-3m.parquet from the npm package vega-datasets.")
    X = pd.read_parquet(path)
    return X.drop(columns="delay"), X.delay.to_numpy(float)


def _ours(X, y, new, **settings):
    model = IndexVolatilityRegressor(missing="keep", **settings).fit(X, y)
    return model.predict(new, return_std=True)


def _lightgbm(X, y, new, levels):
    """One model a stage, of up to 500 trees with 63 leaves, stopped early by a twentieth of the rows."""
    import lightgbm

    held = np.random.default_rng(1).random(len(y)) < 0.05

    def stage(features, target, **settings):
        settings |= {"num_leaves": 63, "verbosity": -1}
        rows = lightgbm.Dataset(features[~held], target[~held], categorical_feature=levels, params=settings)
        judging = rows.create_valid(features[held], target[held])
        stop = lightgbm.early_stopping(30, verbose=False)
        model = lightgbm.train(settings, rows, 500, [judging], callbacks=[stop], keep_training_booster=True)
        fitted = np.empty(len(y))  # as training left them, since predicting them again takes a minute

        def keep(rows, values, _):
            fitted[rows] = values
            return "", 0, False

        model.eval_train(partial(keep, ~held))
        model.eval_valid(partial(keep, held))
        return model, fitted

    model, fitted = stage(X, y)
    mean, squares = model.predict(new), (y - fitted) ** 2
    model, _ = stage(np.c_[X, fitted], squares + 1e-6 * squares.mean(), objective="gamma", learning_rate=0.05)
    return mean, np.sqrt(model.predict(np.c_[new, mean]))


def _compare(label, X, y, training, test, peer, **settings):
    numbers, levels = for_lightgbm(X, [])
    with PassTimer() as stages:
        runs = [processor_timed(partial(_ours, X[training], y[training], X[test], **settings))]
    if peer:
        runs.append(
            processor_timed(partial(_lightgbm, numbers[training], y[training], numbers[test], levels))
        )
    row(
        label,
        *(cell for s, found in runs for cell in (f"{norm.logpdf(y[test], *found).mean():.3f}", f"{s:.0f}")),
    )
    _print_stages(stages)


def _print_stages(stages):
    print("   ", "; ".join(f"{title} {seconds:.1f}" for title, _, seconds in stages), file=sys.stderr)


def curve(options):
    X, y = _flights(options.flights)
    draw = np.random.default_rng(0).random(len(y))
    heading("training rows", "daskivm", "processor s", "LightGBM", "processor s")
    for rows in map(int, options.sizes.split(",")):
        training = draw > 1 - min(rows / len(y), 0.97)
        _compare(f"{training.sum():,}", X, y, training, draw < 0.03, options.peer, serial=False)


def june(options):
    X, y = _flights(options.flights)
    heading("training rows", "daskivm", "processor s", "LightGBM", "processor s")
    before = (X.date < "2001-06-01").to_numpy()
    _compare("January to May", X, y, before, ~before, options.peer)


def command(options):
    """The client's share is that of its stages in the log, over the whole command."""
    environment = dict(os.environ)  # a cluster adds settings that are meant for its workers
    with tempfile.TemporaryDirectory() as folder, local_cluster(2, "1GB") as client:
        pids = client.run(lambda: psutil.Process().pid)
        words = ["fit", options.flights, "--target", "delay", "--no-serial", "--holdout", "0.03", "--json"]
        words += ["--scheduler", client.scheduler.address, "--out", Path(folder, "model.json"), "--quiet"]
        logged = "import logging, daskivm.cli.main as cli; logging.basicConfig(level='INFO'); cli.main()"
        run = partial(subprocess.run, check=True, capture_output=True, text=True, env=environment)
        with peak_memory() as peak:
            seconds, done = timed(partial(run, [sys.executable, "-c", logged, *words]))
        restarts = len(set(client.run(lambda: psutil.Process().pid).values()) - set(pids.values()))
    stages = [
        (t, int(n), float(s)) for t, n, s in re.findall(r"daskivm:(.*): (\d+) tasks in (\S+) s", done.stderr)
    ]
    facts, on_workers = json.loads(done.stdout), sum(s for _, tasks, s in stages if tasks)
    heading("held out", "s", "the client's share", "passes", "peak GB, scheduler and workers", "restarts")
    score = f"{facts['holdout']['log_likelihood']:.3f}"
    row(score, seconds, f"{1 - on_workers / seconds:.0%}", facts["n_passes"], peak[0] / 1e9, restarts)
    _print_stages(stages)


def _store_truth(count):
    return np.random.default_rng(0).normal(size=(2, count)) * [[1], [0.3]]


def _sales(count, rows, number):
    """Store k is drawn in proportion to 1 / (k + count / 100). Also the true log deviation."""
    rng, offset = np.random.default_rng([1, number]), count / 100
    store = (offset * (101 ** rng.random(rows) - 1)).astype(int)
    X = pd.DataFrame(rng.normal(size=(rows, 5)), columns=list("abcde"))
    mean, log_std = _store_truth(count)[:, store]
    log_std += 0.3 * X.d - 0.2 * X.e
    y = mean + X.a + X.b * X.c + np.exp(log_std) * rng.normal(size=rows)
    return X.assign(store=[f"s{k}" for k in store], y=y, log_std=log_std)


def _fit_stores(folder, count, memory):
    with local_cluster(2, memory) as client:
        workers = set(client.nthreads())
        client.run(lambda: IndexVolatilityRegressor and None)
        with peak_memory() as peak, PassTimer() as stages:
            seconds, model = timed(
                lambda: IndexVolatilityRegressor().fit(*open_dataset(folder, exclude=["log_std"]))
            )
        restarts = len(set(client.nthreads()) - workers)
    _print_stages(stages)
    warnings.simplefilter("ignore")  # a few new rows are of unseen stores
    new, table = _sales(count, 200_000, 10**6), model.level_table("store")
    error = np.log(model.predict_std(new.drop(columns=["y", "log_std"]))) - new.log_std
    ranking = spearmanr(table.std_ratio, _store_truth(count)[1, table.index.str[1:].astype(int)])[0]
    share = f"{model.drivers().importance.get('store', 0):.0%}"
    facts = model.n_passes_, seconds, peak[0] / 1e9, restarts, model.verdict_, len(model.cautions_)
    return np.sqrt(np.mean(error**2)), ranking, share, *facts


def stores(options):
    columns = "error in log deviation", "rank correlation", "importance", "passes", "s", "peak GB", "restarts"
    heading("rows", "stores", "workers", *columns, "verdict", "cautions")
    cases = (2_000_000, 20_000, "1GB"), (20_000_000, 20_000, "1GB"), (20_000_000, 1_000_000, "3GB")
    for rows, count, memory in cases[: options.cases]:
        with tempfile.TemporaryDirectory() as folder:
            parts = dd.from_map(partial(_sales, count, PARTITION_ROWS), range(rows // PARTITION_ROWS))
            parts.to_parquet(folder, write_index=False)
            row(f"{rows:,}", f"{count:,}", memory, *in_fresh_process(_fit_stores, folder, count, memory))


def _with_pocket(kind, rng, rows, inside=False):
    """A level among 100 rare ones, or d > 3.54, has ten times the deviation. Either is 0.02% of the rows."""
    X = pd.DataFrame(rng.normal(size=(rows, 5)), columns=list("abcde"))
    X["site"] = np.where(rng.random(rows) < 0.02, rng.integers(0, 100, rows), rng.integers(100, 105, rows))
    if inside:
        X = X.assign(site=7) if kind == "level" else X.assign(d=norm.isf(norm.sf(3.54) * rng.random(rows)))
    loud = {"tail": X.d > 3.54, "level": X.site == 7, "none": False}[kind]
    return X, X.a + np.exp(0.3 * X.c) * np.where(loud, 10, 1) * rng.normal(size=rows)


def pockets(options):
    warnings.simplefilter("ignore")  # a far d lies beyond the training rows
    heading(
        "pocket", "90% intervals cover there, least to most", "on all rows", "runs with a caution", "passes"
    )
    for kind in ("tail", "level", "none"):
        found = []
        for rng in map(np.random.default_rng, range(options.seeds)):
            model = IndexVolatilityRegressor(categorical=["site"]).fit(*_with_pocket(kind, rng, 1_500_000))
            new = (_with_pocket(kind, rng, 100_000, inside) for inside in (True, False))
            covered = [y.between(*model.predict_interval(X).T).mean() for X, y in new]
            found.append([*covered, bool(model.cautions_), model.n_passes_])
            print("   ", model.cautions_, file=sys.stderr)
        there, overall, cautions, passes = np.transpose(found)
        cells = f"{there.min():.1%} to {there.max():.1%}", f"{overall.mean():.1%}"
        row(
            kind,
            *cells,
            f"{cautions.sum():.0f} of {options.seeds}",
            f"{passes.min():.0f} to {passes.max():.0f}",
        )


if __name__ == "__main__":
    sizes = "100000,1000000,3000000"
    run_parts(
        __doc__, [curve, june, command, stores, pockets], flights="", sizes=sizes, peer=1, cases=3, seeds=10
    )
