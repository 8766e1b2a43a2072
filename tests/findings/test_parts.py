"""The verdict, the clustered errors, the drivers and the intervals, each against its own formula."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from daskivm.kernels.clusters import ClusterSums
from daskivm.model.encoding import Number
from daskivm.model.findings import Drivers
from daskivm.stages.adaptive import driver
from daskivm.stages.adaptive.findings.mean_error import sampling_variance
from daskivm.stages.adaptive.findings.predicted import Predicted
from daskivm.stages.adaptive.findings.ranges import with_range
from daskivm.stages.adaptive.findings.verdict import _Ranked, _real_in_bulk, _real_in_loudest, judge, overlap
from daskivm.stages.adaptive.indices.state import SPREAD

from support import fit


@pytest.fixture
def last_state(monkeypatch):
    """Fits, and gives the state from which the findings are drawn."""

    def of(X, y):
        states, conclude = [], driver.conclude
        monkeypatch.setattr(driver, "conclude", lambda state: states.append(state) or conclude(state))
        fit(X, y)
        return states[0]

    return of


def drivers_of(importance):
    return Drivers(np.array(list(importance)), np.array(list(importance.values())), np.ones(len(importance)))


def one_index(n=4000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 4))
    return X, X[:, 0] + X[:, 1] + np.exp(X[:, 3] / 3) * rng.normal(size=n)


def ranked(variance, error=0.0, shared=0.0):
    """From the loudest row to the quietest, with squares that follow the variance."""
    squares = variance * np.random.default_rng(0).normal(size=len(variance)) ** 2
    return _Ranked(variance, error + 0 * variance, shared + 0 * variance, squares)


@pytest.mark.parametrize("clusters", [6, 20, 200])
def test_a_variance_from_few_clusters_is_widened_to_students_quantile(clusters):
    totals = np.random.default_rng(0).normal(size=(1, clusters, 1))
    sums = ClusterSums(np.ones((1, clusters)), np.ones((1, clusters)), totals)
    assert 1.96 * np.sqrt(sums.widening(1.96)) == pytest.approx(
        stats.t.ppf(stats.norm.cdf(1.96), clusters - 1)
    )
    assert np.sum(sums.deviations**2) == pytest.approx(clusters * totals.var(ddof=1))


def test_the_overlap_is_the_importance_that_lies_in_the_means_columns(last_state):
    assert overlap(last_state(*one_index()), drivers_of({3: 0.7, 1: 0.2, 0: 0.1})) == pytest.approx(0.3)


@pytest.mark.parametrize(("size", "verdict"), [(0.01, "unclear"), (0.1, "varies")])
def test_rows_beyond_the_sample_need_a_spread_larger_than_its_check_could_miss(last_state, size, verdict):
    """The check on 4,000 rows can miss a range of 500 / 4,000 of the variance."""
    state = last_state(*one_index())
    h = size * np.abs(state.sample.z[:, 3])
    state = state.with_fit(SPREAD, replace(state.spread.fit, values=h))
    predicted = Predicted(state.residual, h, changes_shape=False)
    assert judge(state, h, predicted, drivers_of({3: 1.0})).verdict == "varies"
    stein = state.mean.stein
    stein.sample = replace(stein.sample, n_rows=10**8)
    assert judge(state, h, predicted, drivers_of({3: 1.0})).verdict == verdict


@pytest.mark.parametrize(("share", "real"), [(0.0, True), (0.25, True), (0.4, False)])
@pytest.mark.parametrize("estimate", ["error", "shared"])
def test_a_broad_effect_must_be_three_times_the_rise_in_the_means_error(estimate, share, real):
    variance = np.linspace(4, 1, 20_000)
    assert _real_in_bulk(ranked(variance, **{estimate: share * variance})) == real


@pytest.mark.parametrize(("in_mean", "real"), [(0.0, True), (1.0, False)])
def test_a_slight_effect_is_real_only_outside_the_means_columns(in_mean, real):
    rows = ranked(np.linspace(1.1, 1, 20_000), error=0.01)
    assert not _real_in_bulk(rows) and _real_in_loudest(rows, in_mean) == real


def test_a_stacks_variance_is_the_jackknifes(last_state):
    X, y = one_index()
    state = last_state(X, y + 4 * (X[:, 0] * X[:, 2] > 0.5))
    rows, trees = np.arange(50), state.corrected_mean.stack.trees
    values = np.array([forest(state.sample.z[np.ix_(rows, trees.columns)]) for forest in trees.forests])
    values += state.flexible_mean.terms_by_fold[:, rows]
    expected = [4 * np.delete(values[:, i], state.fold[i]).var(ddof=1) for i in rows]
    np.testing.assert_allclose(sampling_variance(state, rows), expected)


def test_twins_share_one_importance():
    rng = np.random.default_rng(0)
    a, noise, c = rng.normal(size=(3, 20_000))
    X = pd.DataFrame({"a": a, "b": a + noise / 4, "c": c})
    drivers = fit(X, np.exp(0.2 * X.a + 0.2 * X.b + 0.4 * X.c) * rng.normal(size=20_000)).drivers()
    assert drivers.importance.to_dict() == pytest.approx({"a": 0.25, "b": 0.25, "c": 0.5}, abs=0.08)


@pytest.mark.parametrize(("gap", "log_ratio"), [(0.3, -0.8 * stats.norm.ppf(0.9)), (1.5, 1.5)])
def test_a_number_with_gaps_is_told_by_the_larger_of_its_two_effects(gap, log_ratio):
    rng = np.random.default_rng(0)
    a = np.where(rng.random(20_000) < 0.2, np.nan, rng.normal(size=20_000))
    model = fit(
        a[:, None], np.exp(np.nan_to_num(-0.4 * a, nan=gap)) * rng.normal(size=20_000), missing="keep"
    )
    assert np.log(model.drivers().std_ratio["x0"]) == pytest.approx(log_ratio, abs=0.1)


def test_a_gap_takes_the_fill_and_is_marked():
    assert Number(7.0, True).features(np.array([1, np.nan, np.inf])).tolist() == [[1, 7, 7], [0, 1, 1]]


def test_a_range_that_says_nothing_stays_finite_both_ways():
    ratio = with_range(-1.0, -2.0, 1e12)
    assert np.isfinite(np.log([*ratio, *ratio.inverse])).all() and ratio.value == pytest.approx(np.exp(-0.5))
