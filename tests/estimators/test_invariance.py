"""The answer depends on what a table holds, and not on how it is laid out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from support import fit

UNITS = {"a": 1e4, "b": 1e-3, "c": 7.0}


@cache
def fitted(kind, seed):
    """ "index" needs no correction. "rough" needs trees, and "counts" has ties in y."""
    rng, n = np.random.default_rng(seed), 2500
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    shop, zone = rng.integers(0, 60, n), rng.integers(0, 3, n)
    X["shop"], X["zone"] = [f"shop {k}" for k in shop], np.array(["east", "north", "west"])[zone]
    mean = (
        X.a + 0.5 * rng.normal(size=60)[shop] + (kind == "rough") * (2 * (X.b > 0.3) * (X.c > 0) + X.a * X.d)
    )
    y = mean + np.exp(0.3 * X.c - 0.2 * X.d + 0.5 * (zone == 1)) * rng.normal(size=n)
    y = y.round() if kind == "counts" else y
    return X, y, fit(X, y)


def changed(change, X, y, rng):
    """The new X and y, what changes other rows alike, each column's old name, and the unit of y."""
    names, same = {name: name for name in X}, lambda rows: rows
    if change in ("shuffled", "sorted by y", "sorted by a driver"):
        order = np.argsort(
            {"shuffled": rng.random(len(y)), "sorted by y": y, "sorted by a driver": X.c}[change]
        )
        return X.iloc[order], y.iloc[order], same, names, 1
    if change == "renamed":
        names = {f"column {9 - k}": name for k, name in enumerate(X)}
    alike = {
        "reordered": lambda rows: rows[["zone", "d", "b", "shop", "a", "c"]],
        "renamed": lambda rows: rows.assign(shop=rows.shop.str[::-1]).set_axis(list(names), axis=1),
        "rescaled": lambda rows: rows.assign(
            **{name: unit * (rows[name] + 3) for name, unit in UNITS.items()}
        ),
    }[change]
    unit = 250.0 if change == "rescaled" else 1
    return alike(X), unit * y, alike, names, unit


@pytest.mark.parametrize(("kind", "seed"), [("index", 0), ("index", 1), ("rough", 2), ("counts", 3)])
@pytest.mark.parametrize(
    "change", ["shuffled", "sorted by y", "sorted by a driver", "reordered", "renamed", "rescaled"]
)
def test_the_answer_survives(change, kind, seed):
    X, y, before = fitted(kind, seed)
    new_X, new_y, alike, names, unit = changed(change, X, y, np.random.default_rng(seed))
    after = fit(new_X, new_y)
    assert (after.verdict_, after.cautions_) == (before.verdict_, before.cautions_) == ("varies", [])
    weights = after.coef_table(by="column").standardised.rename(names)
    assert weights.to_dict() == pytest.approx(before.coef_table(by="column").standardised.to_dict(), abs=0.01)
    assert set(weights.index) == {"c", "d", "zone"}
    assert after.drivers().importance.rename(names)[:3].to_dict() == pytest.approx(
        before.drivers().importance[:3].to_dict(), abs=0.05
    )
    moves = (after.predict_interval(alike(X)) / unit - before.predict_interval(X)) / before.predict_std(X)[
        :, None
    ]
    assert np.sqrt(np.mean(moves**2)) < (1e-6 if change.startswith(("shuffled", "sorted")) else 0.05)


def test_dependent_rows_get_the_correction_that_shuffled_ones_do():
    """Rows come site by site. Each site has its own mean, which only its place on a map shows."""
    rng, site = np.random.default_rng(0), np.arange(4000) // 50
    X = np.column_stack([rng.uniform(-2, 2, (80, 2))[site], rng.normal(size=(4000, 2))])
    y = (
        X[:, 0] * X[:, 1]
        + X[:, 2] ** 2
        + 0.7 * rng.normal(size=80)[site]
        + np.exp(X[:, 3] / 3) * rng.normal(size=4000)
    )
    new = rng.random(4000) < 0.25
    in_order, shuffled = (
        fit(X[rows], y[rows]) for rows in (np.flatnonzero(~new), rng.permutation(np.flatnonzero(~new)))
    )
    assert "lie among these" in in_order.cautions_[0] and not shuffled.cautions_
    assert in_order.log_likelihood(X[new], y[new]) > shuffled.log_likelihood(X[new], y[new]) - 0.02


@pytest.mark.filterwarnings("ignore:.*well outside")
@pytest.mark.parametrize(("sign", "shared"), [("declared", 0.45), ("dated", 0.45), ("none", 0.8)])
def test_rows_in_time_or_that_share_most_of_their_noise_get_intervals_for_later_ones(sign, shared):
    rng, n, spell = np.random.default_rng(0), 16_000, np.arange(16_000) // 20
    X = pd.DataFrame(
        np.column_stack([rng.uniform(-2, 2, (800, 2))[spell], rng.normal(size=n)]), columns=list("abc")
    )
    y = (
        X.a * X.b
        + X.c**2
        + np.sqrt(shared) * rng.normal(size=800)[spell]
        + np.sqrt(1 - shared) * rng.normal(size=n)
    )
    X = X.assign(when=pd.date_range("2024-01-01", periods=n, freq="s")) if sign == "dated" else X
    model = fit(X[:6000], y[:6000], serial=True if sign == "declared" else "auto")
    lower, upper = model.predict_interval(X[6000:]).T
    assert np.mean((lower < y[6000:]) & (y[6000:] < upper)) > 0.86 and model.verdict_ == "constant"
    assert "lie among these" not in model.summary()
