"""`explain` against exact Shapley values, and how often `score` finds a site that has moved."""

import json
import tempfile
import warnings
from contextlib import redirect_stdout
from functools import partial
from io import StringIO

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from shapley import SPREADS, draw, exact_shapley

from daskivm import IndexVolatilityRegressor
from daskivm.cli.main import cli

from harness import heading, interleaved, rates, row, run_parts


def shapley(options):
    warnings.simplefilter("ignore")
    heading("spread", "drivers", "trees", "size of the exact logs", "error", "times predict_std")
    for spread in SPREADS:
        model, X = IndexVolatilityRegressor().fit(*draw(spread, 30_000)), draw(spread, 100_000, seed=1)[0]
        found = np.log(model.explain(X[:100]).drop(columns="(other)"))
        exact = exact_shapley(model, X[:100], X[100:500], [int(name[1:]) for name in found])
        seconds = interleaved(
            {name: partial(getattr(model, name), X) for name in ("explain", "predict_std")}, 3
        )
        sizes = (np.sqrt(np.mean(one**2)) for one in (exact, found.to_numpy() - exact))
        ratio = np.median(seconds["explain"] / seconds["predict_std"])
        row(spread, found.shape[1], "trees" in model.summary(), *sizes, ratio)


def _sites(rng, rows, factor, memory):
    """Fifty sites. The noise and one column follow AR(1) in time, by the `memory`."""
    series = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, rows)))
    X = pd.DataFrame(rng.normal(size=(rows, 6)), columns=list("abcdef")).assign(a=series[0])
    site = rng.integers(50, size=rows)
    std = np.exp(X.b / 3) * np.where(site == 7, factor, 1)
    return X.assign(site=[f"s{k}" for k in site], y=X.a + std * series[1])


def _scored(rng, factor, memory):
    old, printed = _sites(rng, 20_000, 1, memory), StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(printed):
        IndexVolatilityRegressor().fit(old.drop(columns="y"), old.y).save(f"{folder}/model.json")
        _sites(rng, 20_000, factor, memory).to_parquet(f"{folder}/new.parquet")
        cli.main(["score", f"{folder}/model.json", f"{folder}/new.parquet", "--json"], standalone_mode=False)
    cautions = json.loads(printed.getvalue())["cautions"]
    return {"a caution": bool(cautions), "the site is named": "site is s7:" in " ".join(cautions)}


def sites(options):
    orders, changes = {"independent": 0, "in time, AR(0.9)": 0.9}, {"unchanged": 1, "one site doubles": 2}
    cases = {
        f"{order}; {change}": partial(_scored, factor=factor, memory=memory)
        for order, memory in orders.items()
        for change, factor in changes.items()
    }
    rates(cases, options)


if __name__ == "__main__":
    run_parts(__doc__, [shapley, sites], runs=100, first=0)
