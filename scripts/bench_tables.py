"""Held-out Gaussian log-likelihood on a folder of numeric CSV files, beside the strongest peers."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from daskivm import IndexVolatilityRegressor

from harness import catboost, heading, processor_timed, row, two_stage_lightgbm


def ours(X, y, new, **parameters):
    model = IndexVolatilityRegressor(**parameters).fit(X, y)
    return *model.predict(new, return_std=True), model.predict_interval(new), model.verdict_


CONTENDERS = {
    "default": ours,
    "in file order": ours,
    "indices alone": partial(ours, mean="index", spread="index"),
    "CatBoost": catboost,
    "two-stage LightGBM": two_stage_lightgbm,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--target", default="y")
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()

    print("\nThe mean over the splits, [their range], and processor seconds to fit and predict.")
    heading("table", *CONTENDERS, "covered", "varies")
    for path in sorted(options.folder.glob("*.csv")):
        X = pd.read_csv(path).astype(float)
        y, X = X.pop(options.target).to_numpy(), X.to_numpy()
        runs, covered, varies = {name: [] for name in CONTENDERS}, [], 0
        for seed in range(options.splits):
            train, test = np.split(np.random.default_rng(seed).permutation(len(y)), [int(0.75 * len(y))])
            for name, contender in CONTENDERS.items():
                rows = np.sort(train) if name == "in file order" else train
                seconds, (mean, std, *more) = processor_timed(partial(contender, X[rows], y[rows], X[test]))
                runs[name].append((norm.logpdf(y[test], mean, std).mean(), seconds))
                if name == "default":
                    covered.append(np.mean((more[0][:, 0] <= y[test]) & (y[test] <= more[0][:, 1])))
                    varies += more[1] == "varies"
        cells = [
            f"{score.mean():.3f} [{score.min():.2f}, {score.max():.2f}] {seconds.mean():.1f} s"
            for score, seconds in map(np.transpose, runs.values())
        ]
        row(path.stem, *cells, f"{np.mean(covered):.1%}", f"{varies} of {options.splits}")


if __name__ == "__main__":
    main()
