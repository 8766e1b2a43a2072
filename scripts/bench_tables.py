"""Held-out Gaussian negative log-likelihood on a folder of numeric CSV files, beside the peers."""

import argparse
import contextlib
import io
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from daskivm import IndexVolatilityRegressor

from harness import fit_ondil, heading, row


def least_squares(X, y, new):
    model = LinearRegression().fit(X, y)
    return model.predict(new), np.std(y - model.predict(X))


def ondil(X, y, new):
    return fit_ondil(X, y).predict_distribution_parameters(new).T


def ngboost(X, y, new):
    from ngboost import NGBRegressor

    settings = {"n_estimators": 300, "learning_rate": 0.04, "minibatch_frac": min(1.0, 8000 / len(y))}
    model = NGBRegressor(
        **settings, validation_fraction=0.15, early_stopping_rounds=20, verbose=False, random_state=0
    )
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit(X, y)
    law = model.pred_dist(new, max_iter=model.best_val_loss_itr + 1).params
    return law["loc"], law["scale"]


def ours(mean, X, y, new, new_y):
    """The loss, the loss of the same mean with a constant variance, and the 90% intervals' coverage."""
    model = IndexVolatilityRegressor(mean=mean).fit(X, y)
    lower, upper = model.predict_interval(new).T
    # The constant is the best one for the held-out rows, which flatters the baseline.
    residual = new_y - model.predict(new)
    constant = -norm.logpdf(residual, scale=np.sqrt(np.mean(residual**2))).mean()
    covered = np.mean((lower <= new_y) & (new_y <= upper))
    return f"{-model.log_likelihood(new, new_y):.3f}", f"{constant:.3f}", f"{covered:.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--target", default="y")
    options = parser.parse_args()

    own = ("constant variance", "covered")
    heading(
        "table", "least squares", "ondil", "NGBoost", "default", *own, "boosted mean", *own, "sampling error"
    )
    for path in sorted(options.folder.glob("*.csv")):
        frame = pd.read_csv(path).astype(float)
        frame = frame.iloc[np.random.default_rng(0).permutation(len(frame))]
        y, X = frame.pop(options.target).to_numpy(), frame.to_numpy()
        cut = int(0.75 * len(y))
        data, new_y = (X[:cut], y[:cut], X[cut:]), y[cut:]
        peers = [
            f"{-norm.logpdf(new_y, *peer(*data)).mean():.3f}" for peer in (least_squares, ondil, ngboost)
        ]
        boosted = HistGradientBoostingRegressor(max_iter=400, learning_rate=0.06, early_stopping=True)
        margin = f"±{1.96 * np.sqrt(0.09 / len(new_y)):.1%}"
        row(path.stem, *peers, *ours("index", *data, new_y), *ours(boosted, *data, new_y), margin)


if __name__ == "__main__":
    main()
