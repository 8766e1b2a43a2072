import numpy as np
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from daskivm.designs import Gamma, ScoreMatching
from daskivm.metrics import cosine_distance, sine_distance

from support import assert_same_fit, fit, simulated


@pytest.mark.parametrize(
    ("settings", "bound"),
    [
        ({"link": "g1"}, 3e-4),
        ({"link": "g4", "design": "t"}, 6e-4),
        ({"link": "g5", "design": "gamma"}, 3e-3),
        ({"link": "quadratic", "correlation": 0.6}, 6e-4),
        ({"link": "quadratic", "noise_df": 3}, 8e-4),
        ({"link": "quadratic", "mean_link": "square"}, 5e-4),
        ({"link": "quadratic", "mean_link": "flat"}, 5e-4),
        ({"link": lambda u: 2 + np.sin(2 * u)}, 2e-3),
    ],
)
def test_recovers_the_variance_index(settings, bound):
    X, y, truth = simulated(20_000, 100, sparsity=10, **settings)
    model = fit(X, y)
    assert cosine_distance(model.variance_index_, truth.variance_index) < bound
    assert 10 <= np.count_nonzero(model.variance_index_) <= 12
    assert np.linalg.norm(model.variance_index_) == pytest.approx(1)
    if settings.get("mean_link") == "flat":
        assert np.ptp(model.predict(X)) == 0
    else:
        assert cosine_distance(model.mean_index_, truth.mean_index) < 0.02


def test_works_on_skewed_heavy_binary_and_collinear_columns():
    rng = np.random.default_rng(0)
    n = 20_000
    X = np.column_stack(
        [rng.lognormal(size=n), rng.standard_t(3, n), rng.random(n) < 0.3, rng.normal(size=(n, 5))]
    )
    X = np.column_stack([X, X[:, 1], X[:, 3] + X[:, 4], np.full(n, 7.0)])
    index = 0.3 * X[:, 0] - 0.4 * X[:, 1] + X[:, 2]
    model = fit(X, X[:, 3] + X[:, 5] + (1.5 + np.tanh(index)) * rng.standard_t(4, n))
    assert np.corrcoef(model.transform(X)[:, 0], index)[0, 1] > 0.99
    assert np.isfinite(model.variance_index_se_).all() and model.variance_index_[-1] == 0


def test_a_few_absurd_values_do_not_move_the_fit(clean):
    X, y = clean.X.copy(), clean.y.copy()
    X[3], y[8] = 1e12, -1e15
    model = fit(X, y)
    assert cosine_distance(model.variance_index_, clean.model.variance_index_) < 2e-3
    assert np.median(model.predict_std(clean.X) / clean.model.predict_std(clean.X)) == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.parametrize(("seed", "v"), [(0, 1), (1, 1), (2, 2)])
def test_a_change_of_units_changes_only_the_units(seed, v):
    rng = np.random.default_rng(seed)
    X, y, _ = simulated(4000, 8, link="quadratic", n_indices=v, design="t", random_state=seed)
    scale = 10.0 ** rng.uniform(-6, 6, 8) * rng.choice([-1, 1], 8)
    moved = (X + rng.normal(scale=1e3, size=8)) * scale
    base, other = fit(X, y, n_indices=v), fit(moved, 5e4 * y + 1e6, n_indices=v)
    assert sine_distance(other.variance_index_ * scale[:, None], base.variance_index_) < 1e-5
    np.testing.assert_allclose(
        (other.predict_interval(moved) - 1e6) / 5e4, base.predict_interval(X), atol=1e-5
    )


@pytest.mark.parametrize("v", [0, 1, 2, 3])
def test_auto_counts_the_indices(v):
    X, y, truth = simulated(10_000, 20, link="quadratic" if v else "constant", n_indices=max(v, 1))
    model = fit(X, y, n_indices="auto")
    assert model.n_indices_ == v and model.transform(X).shape == (10_000, v)
    assert model.variance_index_se_.shape == (20, v)
    if v:
        assert sine_distance(model.variance_index_, truth.variance_index) < 0.15
        np.testing.assert_allclose(model.variance_index_.T @ model.variance_index_, np.eye(v), atol=1e-12)


def test_auto_stops_at_the_number_of_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    y = np.exp(np.sin(5 * X[:, 0]) + X[:, 0] * X[:, 1]) * rng.normal(size=4000)
    assert fit(X, y, n_indices="auto", mean="index", spread="index").n_indices_ == 2


def test_finds_indices_whose_curvatures_differ_in_sign():
    X, y, truth = simulated(20_000, 20, link="g1", n_indices=3)
    assert sine_distance(fit(X, y, n_indices=3).variance_index_, truth.variance_index) < 0.2


@pytest.mark.parametrize("v", [1, 2])
def test_constant_variance_is_reported_and_predicted(v):
    X, y, _ = simulated(5000, link="constant")
    model = fit(X, y, n_indices=v)
    assert model.heteroscedasticity_pvalue_ > 0.01 and "No clear evidence" in model.summary()
    np.testing.assert_allclose(model.predict_std(X), 1, atol=0.04)
    assert np.ptp(model.predict_std(X)) == 0
    assert model.variance_index_.shape == (8, v) and model.variance_index_se_.max() == 1


def test_the_test_holds_its_level_on_awkward_data():
    pvalues = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = np.column_stack(
            [rng.lognormal(size=(1500, 3)), rng.random((1500, 4)) < 0.03, rng.normal(size=(1500, 3))]
        )
        X[:, -1] += X[:, -2]
        y = X[:, [0, 3, 9]].sum(axis=1) + rng.exponential(size=1500)
        pvalues.append(fit(X, y).heteroscedasticity_pvalue_)
    assert np.mean(np.array(pvalues) < 0.05) <= 0.08


def test_standard_errors_match_the_scatter_of_the_estimates():
    units, z_values = np.array([1, 3, 0.5, 2, 1, 1, 4, 0.3]), []
    for seed in range(60):
        X, y, truth = simulated(
            3000, link="quadratic", noise_df=5, correlation=0.5, sparsity=4, random_state=seed
        )
        model = fit(X * units, y)
        pairs = (model.variance_index_[:, 0], model.variance_index_se_[:, 0], truth.variance_index[:, 0])
        for found, errors, true in (pairs, (model.mean_index_, model.mean_index_se_, truth.mean_index)):
            true = true / units / np.linalg.norm(true / units)
            z_values += list((found * np.sign(found @ true) - true)[true != 0] / errors[true != 0])
    assert 0.92 <= np.mean(np.abs(z_values) < 1.96) <= 0.98


def test_standard_errors_of_a_span_match_the_scatter_of_the_estimates():
    misses, errors = [], []
    for seed in range(25):
        X, y, truth = simulated(4000, 6, link="quadratic", n_indices=2, random_state=seed)
        model, true = fit(X, y, n_indices=2), truth.variance_index
        misses.append(model.variance_index_ - true @ true.T @ model.variance_index_)
        errors.append(model.variance_index_se_)
    assert np.linalg.norm(misses) / np.linalg.norm(errors) == pytest.approx(1, abs=0.25)
    assert np.mean(np.abs(misses) < 1.96 * np.array(errors)) == pytest.approx(0.95, abs=0.05)


def test_the_spread_of_a_small_fit_is_that_of_new_rows_and_not_of_its_own():
    own, new = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (2100, 8))
        y = 3 * X.sum(axis=1) + rng.normal(size=2100)
        mean, std = fit(X[:100], y[:100]).predict(X, return_std=True)
        own.append(np.mean(((y - mean) / std)[:100] ** 2))
        new.append(np.mean(((y - mean) / std)[100:] ** 2))
    assert np.median(own) < 0.9 and np.median(new) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("coverage", [0, 1, 90, -0.5, np.nan])
def test_a_coverage_that_is_no_share_is_refused(clean, coverage):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        clean.model.predict_interval(clean.X, coverage)


def test_predictions_match_the_truth_and_intervals_follow_skewed_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 5))
    mean, std = np.sin(X[:, 0]), np.exp(X[:, 1] / 2)
    y = mean + std * (rng.exponential(size=40_000) - 1)
    model, new = fit(X[:20_000], y[:20_000]), slice(20_000, None)
    found_mean, found_std = model.predict(X[new], return_std=True)
    assert np.median(np.abs(found_mean - mean[new])) < 0.03
    assert np.median(np.abs(found_std / std[new] - 1)) < 0.04
    lower, upper = model.predict_interval(X[new], coverage=0.8).T
    assert (np.mean(y[new] < lower), np.mean(y[new] > upper)) == pytest.approx((0.1, 0.1), abs=0.015)
    assert model.score(X[new], y[new]) == pytest.approx(r2_score(y[new], found_mean))
    assert model.log_likelihood(X[new], y[new]) == pytest.approx(
        stats.norm.logpdf(y[new], found_mean, found_std).mean()
    )


def test_the_spread_is_right_where_it_is_small():
    X, y, truth = simulated(30_000, link=lambda u: np.exp(1.5 * u))
    ratio = fit(X, y - 2 * X @ truth.mean_index - np.cos(X @ truth.mean_index)).predict_std(X)
    index = X @ truth.variance_index[:, 0]
    assert np.median((ratio / np.exp(1.5 * index))[(index > -2) & (index < -1.5)]) == pytest.approx(
        1, abs=0.15
    )


def test_a_lone_extreme_row_does_not_make_the_spread_vanish_there():
    rng = np.random.default_rng(0)
    X = np.append(rng.exponential(size=20_000), 14.0)[:, None]
    y = 5 * np.sin(4 * X[:, 0]) + (1 + X[:, 0]) * (1.2 + np.sin(9 * X[:, 0]) * (X[:, 0] < 3)) * rng.normal(
        size=20_001
    )
    assert fit(X, y).predict_std([[14.0], [30.0]]).min() > 4


def test_predictions_stay_sensible_far_outside_the_data(clean):
    far = clean.X[:50] * 1e200
    mean, std = clean.model.predict(far, return_std=True)
    assert np.abs(mean).max() < 2 * np.abs(clean.y).max()
    seen = clean.model.predict_std(clean.X)
    assert std.min() >= 0.99 * seen.min() and std.max() <= 1.01 * seen.max()


@pytest.mark.parametrize("design", ["auto", Gamma(13, 2), ScoreMatching()])
def test_the_stein_estimate_alone_is_good_and_refinement_improves_it(design):
    X, y, truth = simulated(20_000, 30, link="g4", design="gamma", sparsity=6)
    rough, fine = (fit(X, y, design=design, refine=refine) for refine in (False, True))
    distances = [cosine_distance(model.variance_index_, truth.variance_index) for model in (fine, rough)]
    assert distances[0] < distances[1] < 0.03
    assert rough.variance_index_se_.sum() > fine.variance_index_se_.sum()


def test_a_boosted_mean_reveals_a_spread_that_one_index_would_hide():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 5))
    y = 3 * np.sign(X[:, 0]) * np.sign(X[:, 1]) + np.exp(X[:, 2] / 2) * rng.normal(size=6000)
    regressor = HistGradientBoostingRegressor(
        max_iter=60, max_leaf_nodes=8, learning_rate=0.2, early_stopping=True
    )
    model = fit(X, y, mean=regressor)
    assert cosine_distance(model.variance_index_, np.eye(5)[2]) < 0.02 and model.score(X, y) > 0.75
    assert_same_fit(fit(X, y, mean=regressor), model)
    assert not hasattr(regressor, "n_iter_")


class Memoriser(RegressorMixin, BaseEstimator):
    """Exact on rows that it has seen, and zero on others."""

    def fit(self, X, y):
        self.seen_ = dict(zip(X[:, 0], y, strict=True))
        return self

    def predict(self, X):
        assert not self.seen_.keys() & set(X[:, 0]), "asked about a row that it was trained on"
        return np.zeros(len(X))


@pytest.mark.parametrize("n", [2500, 12_000])
def test_no_residual_comes_from_a_regressor_that_saw_its_row(small_sample, n):
    X, y, truth = simulated(n, mean_link="flat")
    assert cosine_distance(fit(X, y, mean=Memoriser()).variance_index_, truth.variance_index) < 0.01


@pytest.mark.parametrize("kind", ["binary", "zero-inflated", "exact", "wider than tall", "one binary column"])
def test_odd_responses_and_shapes_give_usable_fits(clean, kind):
    X, y = {
        "binary": (clean.X, clean.y > 1),
        "zero-inflated": (clean.X, np.maximum(clean.y - 3, 0)),
        "exact": (clean.X, clean.X[:, 0] - clean.X[:, 1]),
        "wider than tall": simulated(40, 200)[:2],
        "one binary column": (clean.X[:, :1] > 0, clean.y + 5 * (clean.X[:, 0] > 0)),
    }[kind]
    model = fit(X, y)
    assert (model.predict_std(X) > 0).all() and np.isfinite(model.predict_interval(X)).all()
    assert np.isfinite(
        [*model.variance_index_se_.ravel(), *model.mean_index_, model.heteroscedasticity_pvalue_]
    ).all()
    # The true conditional mean of the zero-inflated response has an R squared of 0.24.
    assert model.score(X, y) > {"wider than tall": -0.1, "exact": 0.999, "zero-inflated": 0.19}.get(kind, 0.3)


@pytest.mark.parametrize(
    ("change", "parameters", "cause"),
    [
        (lambda X, y: (X, 0 * y), {}, "y is constant"),
        (lambda X, y: (0 * X, y), {}, "constant or collinear"),
        (lambda X, y: (X[:, [0, 0, 0]], y), {"n_indices": 2}, "constant or collinear"),
        (lambda X, y: (X[:9], y[:9]), {}, "at least 10 rows"),
        (lambda X, y: (X, y), {"n_indices": 6}, "at most 5"),
        (lambda X, y: (X, y), {"n_indices": 0}, "n_indices"),
        (lambda X, y: (X, y), {"mean": "trees"}, "mean"),
        (lambda X, y: (X, y), {"spread": "trees"}, "spread"),
        (lambda X, y: (X, y), {"missing": "ignore"}, "missing"),
        (lambda X, y: (X, y), {"categorical": 1.5}, "categorical takes names"),
    ],
)
def test_refusals_name_the_cause(clean, change, parameters, cause):
    with pytest.raises(ValueError, match=cause):
        fit(*change(clean.X, clean.y), **parameters)


@pytest.mark.parametrize(("given", "meant"), [(None, []), (1, [1])])
def test_categorical_may_be_none_or_one_place(given, meant):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=300), rng.integers(0, 3, 300)])
    y = X[:, 0] + (X[:, 1] == 1) + rng.normal(size=300)
    found, expected = (fit(X, y, categorical=places) for places in (given, meant))
    assert list(found.term_names_) == list(expected.term_names_) and len(found.term_names_) == 2 + len(meant)


def test_summary_names_the_columns(clean):
    text = fit(clean.frame[clean.names].add_prefix("col_"), clean.y).summary()
    spread = text[text.index("Variance index") : text.index("Mean index")]
    assert [f"col_{name}" in spread for name in clean.names] == list(clean.truth.variance_index[:, 0] != 0)


def test_idle_columns_stay_out_of_a_link_that_is_steep_where_the_rows_are_loud():
    idle = 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(500, 60))
        model = fit(X, np.exp(X[:, 0] + X[:, 1] / 2) * rng.gamma(2, size=500))
        assert model.mean_index_[:2].all()
        idle += np.count_nonzero(model.mean_index_[2:]) + np.count_nonzero(model.variance_index_[2:])
    assert idle <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_trend_in_the_spread_does_not_run_far_past_every_residual(seed):
    rng = np.random.default_rng(seed)
    x = np.append(rng.normal(size=298), [4.5, 5])
    y = np.exp(0.7 * np.minimum(x, 2.5)) * rng.normal(size=300)
    assert fit(x[:, None], y).predict_std([[5]]) < 1.5 * np.abs(y).max()


def test_a_regressor_is_not_asked_about_codes_between_its_own():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(0, 3, 1000), rng.uniform(size=1000)])
    X = X[X.sum(axis=1) < 2.5]
    by_code = make_column_transformer((OneHotEncoder(), [0]), remainder="passthrough")
    model = fit(X, X.sum(axis=1) + 0.1 * rng.normal(size=len(X)), mean=make_pipeline(by_code, Ridge()))
    assert np.hstack(model.predict([[2, 0.7]], return_std=True)) == pytest.approx([2.7, 0.1], abs=0.03)
