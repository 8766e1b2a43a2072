"""Checks that need no known truth: one output of a model against another, and one fit against another.

Each gives True if the two agree, or None if this table cannot tell.
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

from daskivm.report.page import calibration_faults
from daskivm.report.plots import points_of
from daskivm.summary.facts import describe

ROWS = 1000
SCORES = np.linspace(-4.2, 4.2, 841)
ROUNDING = 0.002  # of the deviation of y, for a target that the columns all but fix
CLOSE = np.log(1.1)  # of two ratios; the model measures them on fewer rows than these checks do


def mean_of_y(model, X, y):
    """Within three standard errors, of these rows and of the fitted ones."""
    errors = y - model.predict(X)
    error = errors.std() * np.sqrt(1 / len(y) + 1 / model.n_samples_)
    return abs(errors.mean()) <= 3 * error + ROUNDING * y.std()


def mean_of_quantiles(model, X, y):
    """Within a twentieth of the deviation, in nine rows of ten."""
    mean, std = model.predict(X[:ROWS], return_std=True)
    quantiles = model.predict_quantiles(X[:ROWS], norm.cdf(SCORES))
    gaps = np.abs(np.average(quantiles, 1, norm.pdf(SCORES)) - mean)
    return np.mean(gaps < 0.05 * std + ROUNDING * y.std()) >= 0.9


def cdf_at_quantiles(model, X):
    """It reaches each level there, and not just before."""
    X, levels = X[:ROWS], np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    nudge = 1e-4 * model.predict_std(X)
    return all(
        np.all(model.predict_cdf(X, quantile - nudge) < level + 1e-6)
        and np.all(model.predict_cdf(X, quantile + nudge) > level - 1e-6)
        for level, quantile in zip(levels, model.predict_quantiles(X, levels).T, strict=True)
    )


def log_ratio(model, X, column, before, after):
    """The mean change in the log of `predict_std`."""
    X = X.sample(min(len(X), ROWS), random_state=0)
    X[column] = before
    std = model.predict_std(X)
    X[column] = after
    return np.log(model.predict_std(X) / std).mean()


def _agrees(change, found):
    """The `found` ratio is close to it, or else its range holds it."""
    return abs(change - np.log(found.std_ratio)) < CLOSE or found.lower <= np.exp(change) <= found.upper


def categories(model, X):
    words = X.columns[[not pd.api.types.is_numeric_dtype(dtype) for dtype in X.dtypes]]
    return [name for name in words if any(term.startswith(f"{name}=") for term in model.term_names_)]


def level_tables(model, X):
    """Each category's loudest level against its quietest: by its table, its driver, and the predictions."""
    agree, drivers = [], model.drivers()
    for name in categories(model, X):
        table = model.level_table(name)
        table = table[table.index.isin(X[name].astype(str))]
        if len(table) < 2:
            continue
        loud, quiet = table.iloc[0], table.iloc[-1]
        ends = loud.std_ratio / quiet.std_ratio, loud.lower / quiet.upper, loud.upper / quiet.lower
        change = log_ratio(model, X, name, quiet.name, loud.name)
        agree.append(_agrees(change, pd.Series(ends, ["std_ratio", "lower", "upper"])))
        if name in drivers.index and len(table) == len(model.level_table(name)):
            agree.append(abs(np.log(drivers.std_ratio[name] / ends[0])) < CLOSE)
    return all(agree) if agree else None


def number_drivers(model, X):
    """From the 10% quantile to the 90%, for those with no gaps and no twins."""
    agree = []
    for effect in describe(model)["effects"]:
        name, *twins = effect["names"]
        if twins or name not in X.select_dtypes("number") or X[name].isna().any():
            continue
        low, high = X[name].quantile([0.1, 0.9], interpolation="nearest")
        if low < high:
            agree.append(_agrees(log_ratio(model, X, name, low, high), model.drivers().loc[name]))
    return all(agree) if agree else None


def ranges_meet(model, other):
    """Of the first model's leading driver, if both print one for it."""
    ours, theirs = model.drivers(), other.drivers()
    if not len(ours) or (name := ours.index[0]) not in theirs.index:
        return None
    return ours.lower[name] <= theirs.upper[name] and theirs.lower[name] <= ours.upper[name]


def calibration(model, X, y, is_new):
    """The report's check, on the fitted rows, if it passes on the new ones."""
    new, fitted = (calibration_faults(points_of(model, X[rows], y[rows]), None) for rows in (is_new, ~is_new))
    return None if any(new) else not any(fitted)


def one_screen(model):
    lines = model.summary().splitlines()
    return len(lines) <= 45 and max(map(len, lines)) <= 100


def explains(model, X):
    """Each row's factors multiply to its deviation, and as a rule the drivers' own tell nearly all of it."""
    factors, log_std = np.log(model.explain(X[:ROWS])), np.log(model.predict_std(X[:ROWS]))
    return np.ptp(log_std - factors.sum(axis=1)) < 1e-6 and factors["(other)"].abs().median() < 2 * CLOSE


def within_one_model(model, X, y, is_new):
    fitted = X[~is_new]
    return {
        "the mean prediction and the mean of y": mean_of_y(model, X[is_new], y[is_new]),
        "it and the mean of the quantiles": mean_of_quantiles(model, X[is_new], y),
        "the CDF at each quantile": cdf_at_quantiles(model, X[is_new]),
        "`level_table`, `drivers` and `predict_std`": level_tables(model, fitted),
        "a number's ratio and `predict_std`": number_drivers(model, fitted),
        "the calibration check, on fitted rows and new ones": calibration(model, X, y, is_new),
        "`explain` and `predict_std`": explains(model, X[is_new]),
        "the summary and one screen": one_screen(model),
    }


def between_fits(model, reseeded, half, other_half):
    return {
        "two seeds' verdicts": model.verdict_ == reseeded.verdict_,
        "two seeds' ranges": ranges_meet(model, reseeded),
        "two halves' ranges": ranges_meet(half, other_half),
    }
