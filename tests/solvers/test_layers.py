import os
import subprocess
import sys
import threading

import dask
import lightgbm
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from daskivm.links.terms import BASE, Margin, evaluate, term_columns
from daskivm.links.trees import Forest
from daskivm.solvers.boosting import Boosting, Examples, as_forest, boost
from daskivm.stages.adaptive.findings.mean_error import shared_with_neighbours

from support import assert_close, fit


@pytest.mark.parametrize("leaves", [2, 8, 9, 33, 64])
def test_a_forest_predicts_what_lightgbm_does(leaves):
    rng = np.random.default_rng(leaves)
    X = np.column_stack([rng.normal(size=(3000, 3)), rng.integers(-1, 2, 3000)])
    settings = {"num_leaves": leaves, "min_data_in_leaf": 3, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(X, np.sin(X.sum(axis=1)), params=settings), 30)
    forest, short = as_forest(booster, 30), as_forest(booster, 4)
    # Also exactly on each threshold, but for the two of 1e-35 within which LightGBM rounds a value to zero.
    new = np.vstack([2 * X, np.tile(forest.thresholds[np.abs(forest.thresholds) > 1e-30, None], 4)])
    assert_close(forest(new), booster.predict(new, num_threads=1))
    assert_close(Forest.mean_of([short, forest])(new), (short(new) + forest(new)) / 2)


def test_a_forest_splits_levels_by_sets_as_lightgbm_does():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(0, 40, 20_000), rng.normal(size=20_000), rng.integers(0, 3, 20_000)])
    settings = {"num_leaves": 64, "verbosity": -1, "num_threads": 1}
    y = np.sin(X[:, 0] ** 2 + X[:, 2]) * np.sign(X[:, 1])
    booster = lightgbm.train(
        settings, lightgbm.Dataset(X, y, categorical_feature=[0, 2], params=settings), 20
    )
    forest, short, new = (
        as_forest(booster, 20),
        as_forest(booster, 3),
        np.vstack([X, X + np.array([40, 0, 3])]),
    )
    assert len(forest.members) > 1000
    assert_close(forest(new), booster.predict(new, num_threads=1))
    assert_close(Forest.mean_of([short, forest])(new), (short(new) + forest(new)) / 2)
    sevens = X[X[:, 0] == 7]
    assert_close(forest.with_alias(0, 40, like=7)(sevens + np.array([33, 0, 0])), forest(sevens))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the settings of GNU's OpenMP")
@pytest.mark.parametrize(
    ("chosen", "spins"),
    [
        ({}, 300),
        ({"OMP_WAIT_POLICY": "active"}, 30_000_000_000),
        ({"OMP_WAIT_POLICY": "passive"}, 0),
        ({"GOMP_SPINCOUNT": "7"}, 7),
    ],
)
def test_idle_threads_of_the_trees_soon_sleep_unless_the_user_chose_otherwise(chosen, spins):
    script = "from daskivm.solvers.boosting import loading_error; loading_error()"
    others = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    environment = others | chosen | {"OMP_DISPLAY_ENV": "verbose"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    counts = [line.split("'")[1] for line in done.stderr.splitlines() if "GOMP_SPINCOUNT" in line]
    assert {int(count) for count in counts} == {spins}


def test_trees_keep_to_the_threads_that_dask_is_given(monkeypatch):
    used, update = set(), lightgbm.Booster.update

    def watched(booster):
        used.add(threading.get_ident())
        return update(booster)

    monkeypatch.setattr(lightgbm.Booster, "update", watched)
    X = np.random.default_rng(0).normal(size=(1500, 4))
    with dask.config.set(num_workers=1):
        fit(X[:, :3], 3 * (X[:, 0] * X[:, 1] > 0) + 0.3 * X[:, 3], spread="index")
    assert len(used) == 1


def test_lines_and_bends_span_the_natural_splines_and_their_products():
    rng = np.random.default_rng(0)
    z, base = rng.exponential(size=(5000, 2)), rng.uniform(-2, 2, (5000, 1))
    line, bends, other = (
        Margin.over(1, z[:, 1], 2),
        Margin.over(1, z[:, 1], 5),
        Margin.over(BASE, base[:, 0], 2),
    )
    terms = [[], [line], [bends], [other], [line, other], [bends, other]]
    matrix = term_columns(terms, z, base)
    truth = 3 + CubicSpline(bends.knots, [1, -2, 0, 4, 1], bc_type="natural")(z[:, 1]) * (1 + base[:, 0])
    theta = np.linalg.lstsq(matrix.T, truth)[0]
    assert_close(evaluate(terms, theta, z, base), truth, 1e-8)
    assert (matrix[1].mean(), matrix[1].var(), matrix[2:5].var(axis=1).sum()) == pytest.approx(
        (0, 1, 1), abs=0.15
    )


@pytest.mark.parametrize("bias", [0.0, 0.5])
def test_neighbours_measure_a_squared_bias_and_not_the_noise(bias):
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.normal(size=40_000), rng.integers(0, 2, 40_000)])
    residual = bias * np.sign(np.sin(9 * points[:, 0])) + rng.normal(size=40_000)
    assert shared_with_neighbours(
        points, np.arange(40_000) % 5, np.arange(40_000), residual, np.ones(40_000)
    ).mean() == pytest.approx(bias**2, abs=0.02)


def test_no_columns_give_no_trees():
    targets = np.random.default_rng(0).normal(size=(2, 100))
    rows = Examples(np.empty((100, 0)), targets, np.ones(100), np.arange(100) % 2)
    assert boost([rows], rows, Boosting("l2", 4, 10, 5), seed=0, threads=1) == []
