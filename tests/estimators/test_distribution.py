"""The predictive distribution, against laws that are known."""

import warnings
from dataclasses import replace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import stats
from scipy.signal import lfilter

from daskivm import IndexVolatilityRegressor, load
from daskivm.errors import DataWarning
from daskivm.model.distribution import SCORES
from daskivm.solvers.logistic import forward_logistic
from daskivm.stages.adaptive.findings.noise import tabled

from support import ROOT, fit

LEVELS = np.array([0.01, 0.05, 0.3, 0.5, 0.8, 0.95, 0.99])
LAWS = {  # of y, given the columns a and b
    "normal": lambda a, b: stats.norm(a, np.exp(b / 3)),
    "gamma": lambda a, b: stats.gamma(3 * np.exp(-b / 2), scale=np.exp(a / 2 + b / 2)),
    "skew that flips": lambda a, b: stats.skewnorm(6 * np.sign(b), a - stats.skewnorm.mean(6) * np.sign(b)),
    "share": lambda a, b: stats.beta(4 * stats.norm.cdf(a / 2), 4 * stats.norm.cdf(-a / 2)),
    "counts": lambda a, b: stats.poisson(np.exp(a / 2)),
}


def drawn(law, n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    return X, LAWS[law](X[:, 0], X[:, 1]).rvs(random_state=rng).astype(float)


@pytest.mark.parametrize("law", LAWS)
def test_the_distribution_is_near_the_true_one_and_agrees_with_itself(law, tmp_path):
    fit(*drawn(law, 12_000)).save(tmp_path / "m.json")
    model, (X, y) = load(tmp_path / "m.json"), drawn(law, 4000, seed=1)
    true, quantiles = LAWS[law](X[:, 0], X[:, 1]), model.predict_quantiles(X, LEVELS)
    assert np.abs(model.predict_cdf(X, y) - true.cdf(y)).mean() < 0.02
    assert (np.diff(quantiles) >= 0).all() and np.array_equal(
        model.predict_interval(X, 0.9), model.predict_quantiles(X, [(1 - 0.9) / 2, 0.95])
    )
    for level, found in zip(LEVELS, quantiles.T, strict=True):
        losses = [np.mean((y - q) * (level - (y < q))) for q in (found, true.ppf(level))]
        assert losses[0] < 1.05 * losses[1]
        assert (model.predict_cdf(X, found) >= level - 1e-6).all()
        assert (model.predict_cdf(X, found - 1e-7) <= level + 1e-6).all()


def test_only_rows_near_a_floor_reach_it():
    """As balances on credit cards do: a sharp mean, cut off at zero."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 3))
    latent = 400 + 500 * X[:, 0] - 200 * X[:, 1]
    model = fit(X, np.maximum(latent + 10 * rng.normal(size=400), 0))
    lower, chance = model.predict_interval(X)[:, 0], model.predict_cdf(X, 0)
    assert (lower[latent > 200] > 0).all() and (lower[latent < 0] == 0).all()
    assert (
        chance[latent < -200].min() > 0.95
        and chance[latent > 200].max() < 0.05
        and not model.predict_cdf(X, -1e-9).any()
    )


@pytest.mark.parametrize("rest", [lambda rng, n: rng.gamma(2, size=n), lambda rng, n: rng.normal(size=n)])
def test_a_point_mass_gets_the_chance_of_its_row(rest):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 3))
    true = 1 / (1 + np.exp(0.5 - X[:, 2]))
    model = fit(X, rest(rng, 10_000) * np.exp(X[:, 0] / 3) * (rng.random(10_000) > true))
    below, reached = model.predict_cdf(X, -1e-12), model.predict_cdf(X, 0)
    assert np.abs(reached - below - true).mean() < 0.025
    at_zero = model.predict_quantiles(X, LEVELS) == 0
    assert np.array_equal(at_zero, (below[:, None] < LEVELS) & (reached[:, None] >= LEVELS))


def test_a_binary_target_is_its_two_chances():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    model = fit(X, 1.0 * (X[:, 0] + rng.logistic(size=4000) > 0))
    assert np.abs(model.predict_cdf(X, 0.5) - stats.logistic.cdf(-X[:, 0])).mean() < 0.03
    assert set(np.unique(model.predict_quantiles(X, LEVELS))) == {0, 1}


def test_a_coverage_beyond_few_rows_warns_and_keeps_widening():
    covered = []
    for seed in range(10):
        model, (X, y) = fit(*drawn("normal", 120, seed)), drawn("normal", 3000, seed=99)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (lower, upper), wider = (model.predict_interval(X, one).T for one in (0.999, 0.999999))
        covered.append(np.mean((lower <= y) & (y <= upper)))
        assert (wider[0] < lower).all() and (upper < wider[1]).all()
    assert np.mean(covered) > 0.997
    with pytest.warns(DataWarning, match="120 rows are too few"):
        model.predict_interval(X[:1], 0.999)


def test_the_table_is_conformal_within_the_rows_and_a_pareto_tail_beyond():
    e = np.sort(np.random.default_rng(0).normal(size=99))
    table = tabled(e, np.ones(99))
    np.testing.assert_allclose(
        np.interp(stats.norm.ppf([0.1, 0.5, 0.8]), SCORES, table), e[[9, 49, 79]], atol=0.01
    )
    excesses = np.interp(stats.norm.isf([1e-3, 1e-5]), SCORES, table) - e[-1]
    assert np.divide(*excesses) == pytest.approx(np.divide(*stats.genpareto(0.2).isf([1e-1, 1e-3])), rel=1e-3)


@pytest.mark.parametrize("gaps", [0, 3])
def test_a_gap_widens_a_row_by_what_the_value_would_have_told(gaps):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(6000, 3)), columns=list("abc"))
    y = 10 * X.a + np.exp(X.b / 2) * rng.normal(size=6000)
    model = fit(X.assign(a=X.a.mask(X.index < gaps)), y, missing="keep")
    with pytest.warns(DataWarning, match="wider spread"):
        std, (lower, upper) = (
            model.predict_std(X.assign(a=np.nan)),
            model.predict_interval(X.assign(a=np.nan)).T,
        )
        loud = model.predict_std(X.assign(b=np.nan))
    assert np.median(std) == pytest.approx(10, rel=0.15) and 0.83 < y.between(lower, upper).mean() < 0.95
    assert np.median(loud) == pytest.approx(np.exp(1 / 4), rel=0.2)


def test_a_new_level_widens_a_row_by_the_spread_between_levels():
    rng = np.random.default_rng(0)
    shop, effects = rng.integers(0, 120, 18_000), rng.normal(0, 3, 120)
    X = pd.DataFrame({"a": rng.normal(size=18_000), "shop": [f"s{k}" for k in shop]})
    y, known = X.a + effects[shop] + rng.normal(size=18_000), shop < 60
    model = fit(X[known], y[known])
    with pytest.warns(DataWarning, match="unseen level"):
        std = model.predict_std(X[~known])
    np.testing.assert_allclose(std, np.hypot(1, effects[:60].std()), rtol=0.15)
    np.testing.assert_allclose(model.predict_std(X[known]), 1, rtol=0.1)


def test_new_runs_of_a_panel_are_covered():
    """As for house prices by city and month: each city has a level and a slow drift of its own."""
    rng = np.random.default_rng(0)
    city, month = np.divmod(np.arange(80 * 180), 180)
    drift = lfilter([0.2], [1, -0.95], rng.normal(size=len(city)))
    X = pd.DataFrame({"city": [f"c{k}" for k in city], "month": month, "a": rng.normal(size=len(city))})
    y = rng.normal(0, 2, 80)[city] + month / 60 + drift + X.a + 0.3 * rng.normal(size=len(X))
    held = (rng.random(len(X) // 45) < 0.25).repeat(45)
    model = IndexVolatilityRegressor(serial=True).fit(X[~held], y[~held])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert 0.85 < y[held].between(*model.predict_interval(X[held]).T).mean() < 0.97


def test_quantiles_come_in_the_order_asked_for(clean):
    found = clean.model.predict_quantiles(clean.X, [0.9, 0.1, 0.9])
    assert np.array_equal(found, clean.model.predict_quantiles(clean.X, np.array([0.1, 0.9]))[:, [1, 0, 1]])


@pytest.mark.parametrize("levels", [[], [0.0], [1.5], [np.nan], [[0.1]], "low", None])
def test_bad_levels_are_refused(clean, levels):
    with pytest.raises(ValueError, match="between 0 and 1"):
        clean.model.predict_quantiles(clean.X, levels)


def test_the_cdf_is_lazy_and_pairs_y_in_any_containers(clean):
    model, X, y = clean.model, clean.X, np.where(np.arange(len(clean.y)) == 5, np.nan, clean.y)
    expected, frame = model.predict_cdf(X, y), dd.from_pandas(pd.DataFrame(X).assign(y=y), npartitions=3)
    assert np.isnan(expected).sum() == 1
    for pair in (
        (da.from_array(X, (300, 3)), da.from_array(y, 700)),
        (da.from_array(X, 300), y),
        (zarr.array(X), zarr.array(y, chunks=(150,))),
        (frame.drop(columns="y"), frame.y),
        (frame.drop(columns="y"), y),
    ):
        found = model.predict_cdf(*pair)
        assert isinstance(found, da.Array)
        np.testing.assert_allclose(found.compute(), expected, atol=1e-12)
    np.testing.assert_allclose(model.predict_cdf(X, da.from_array(y, 700)), expected)
    assert isinstance(model.predict_quantiles(da.from_array(X, 300), LEVELS), da.Array)
    with pytest.raises(ValueError, match="must match"):
        model.predict_cdf(X, y[1:])


@pytest.mark.parametrize("name", ["format-1-default", "format-2-default"])
def test_an_older_model_has_quantiles_and_a_cdf_that_agree(name):
    model = load(ROOT / f"tests/data/{name}.json")
    X = pd.DataFrame(
        np.random.default_rng(0).normal(size=(50, model.n_features_in_)),
        columns=getattr(model, "feature_names_in_", None),
    )
    for level in (0.05, 0.5, 0.9):
        np.testing.assert_allclose(
            model.predict_cdf(X, model.predict_quantiles(X, [level])[:, 0]), level, atol=1e-6
        )


def test_forward_selection_ends_at_the_likeliest_logistic_fit_of_the_true_columns():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(3000), rng.normal(size=(6, 3000))])
    events = 1.0 * (design[2] - design[5] / 2 - 1 + rng.logistic(size=3000) > 0)
    found = forward_logistic(design, events, 0.0, 0.0, np.full(7, 12.0), 1e-3)
    assert np.flatnonzero(found).tolist() == [0, 2, 5]
    np.testing.assert_allclose(
        found[[0, 2, 5]], sm.Logit(events, design[[0, 2, 5]].T).fit(disp=0).params, atol=0.01
    )


def test_a_cap_that_whole_stretches_of_rows_reach_gets_its_chance_from_the_mean():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 3))
    X[:, 0] = 0.3 * X[:, 0] + np.repeat(rng.normal(size=25), 320)
    mean = X[:, 0] + 0.2 * X[:, 1]
    y = np.minimum(mean + 0.4 * rng.normal(size=8000), cap := np.quantile(mean, 0.95))
    chance = 1 - fit(X, y, serial=True).predict_cdf(X, cap - 1e-9)
    assert chance[mean < cap - 1.2].max() < 0.02 and chance[mean > cap + 0.4].mean() > 0.7


def test_a_coarse_y_that_the_columns_fix_gets_intervals_of_one_value():
    X = np.random.default_rng(0).poisson(0.6, size=(1000, 3)).astype(float)
    y = X[:, 0] + X[:, 1]
    np.testing.assert_array_equal(fit(X[:600], y[:600]).predict_interval(X[600:]).T, [y[600:], y[600:]])


@pytest.mark.filterwarnings("ignore:.*outside the range")
@pytest.mark.parametrize("seed", [1, 2])
def test_intervals_hold_when_y_comes_on_three_scales(seed):
    rng = np.random.default_rng(seed)
    y = np.exp(np.array([1, 8, 24])[rng.integers(3, size=1400)] + 2 * rng.normal(size=1400))
    X = (y * np.exp(rng.normal(size=(2, 1400)) / 3)).T
    lower, upper = fit(X[:400], y[:400]).predict_interval(X[400:]).T
    assert np.mean((lower <= y[400:]) & (y[400:] <= upper)) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("law", ["normal", "skew that flips"])
def test_a_scaled_law_has_its_quantiles_so_many_times_as_far_from_the_mean(law):
    X, y = drawn(law, 3000)
    model = fit(X, y)._model
    assert bool(len(model.noise.anchors)) == (law != "normal")
    x, scaled = X[:, model.columns], replace(model, noise=model.noise.scaled(1.5, 0.2))
    mean, before, after = model.fitted_mean(x), model.predict(x)[2], scaled.predict(x)[2]
    shift = 0.2 * before.forecast.std
    np.testing.assert_allclose(
        after.quantiles(LEVELS).T - mean, 1.5 * (before.quantiles(LEVELS).T - mean) + shift, atol=1e-9
    )


def test_the_chances_of_a_rating_add_up_and_below_a_value_means_the_one_before():
    X, noise = np.split(np.random.default_rng(0).normal(size=(3000, 2)), 2, axis=1)
    y = np.clip(np.round(3 + X[:, 0] + 1.5 * noise[:, 0]), 1, 5)
    model = fit(X, y)._model
    distribution = model.predict(X)[2]
    assert len(model.noise.atoms) == 2 and len(model.noise.steps)
    np.testing.assert_allclose(distribution.chances.sum(axis=0), 1)
    np.testing.assert_allclose(distribution.cdf(y, strict=True), distribution.cdf(y - 1), atol=1e-9)
