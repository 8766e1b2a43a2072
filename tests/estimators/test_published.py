import warnings

import dask.array as da
import numpy as np
import pytest

from daskivm import SteinIndexEstimator
from daskivm.designs import Gamma, Gaussian, ScoreMatching, StudentT
from daskivm.metrics import cosine_distance, sine_distance

from support import (
    CountingStore,
    assert_close,
    assert_same_fit,
    gaussian_moment,
    psi,
    sdp_optimum,
    simulated,
    write_group,
)

TAU, MEAN_TAU, MEAN_PENALTY, KAPPA = 14.0, 9.0, 0.05, 0.2
FIXED = {"tau": TAU, "mean_tau": MEAN_TAU, "mean_penalty": MEAN_PENALTY, "kappa": KAPPA, "split": False}


def f(u):
    return 2 * u + np.cos(u)


def shrink(v, penalty):
    return np.sign(v) * np.maximum(np.abs(v) - penalty, 0)


def transcription(X, y, v, order, mean, penalty):
    """Sections 3 and 4, and Appendix A, in plain NumPy."""
    beta = shrink(np.mean(psi(y, MEAN_TAU)[:, None] * psi(X, MEAN_TAU), axis=0), MEAN_PENALTY)
    beta /= np.linalg.norm(beta)
    fitted = 0 if mean == "orthogonal" else psi(f(X @ beta), TAU)
    moment = gaussian_moment(X, (psi(y, TAU) - fitted) ** 2, order, TAU)
    if mean == "orthogonal" and order == 1:
        moment -= (beta @ shrink(moment, KAPPA)) * beta
    elif mean == "orthogonal":
        moment -= (beta @ moment @ beta) * np.outer(beta, beta)
    if order == 1:
        return beta, moment, shrink(moment, penalty)
    return beta, moment, np.linalg.eigh(sdp_optimum(moment, v, penalty)[1] if penalty else moment)[1][:, -v:]


@pytest.mark.parametrize(
    ("v", "order", "mean", "penalty"),
    [
        pytest.param(1, 1, f, 0, id="gamma_1"),
        pytest.param(1, 1, f, 0.2, id="gamma_2"),
        pytest.param(1, 2, f, 0, id="gamma_3"),
        pytest.param(1, 2, f, 0.2, id="gamma_4"),
        pytest.param(1, 1, "orthogonal", 0.2, id="gamma_5"),
        pytest.param(1, 2, "orthogonal", 0.2, id="gamma_6"),
        pytest.param(2, 2, f, 0, id="G_1"),
        pytest.param(2, 2, f, 0.2, id="G_2"),
        pytest.param(2, 2, "orthogonal", 0.2, id="G_3"),
    ],
)
def test_equals_its_formula(v, order, mean, penalty):
    X, y, _ = simulated(4000, 10, link="g6", n_indices=v, orthogonal=True)
    model = SteinIndexEstimator(v, order=order, mean=mean, penalty=penalty, **FIXED).fit(
        da.from_array(X, (900, 4)), y
    )
    beta, moment, index = transcription(X, y, v, order, mean, penalty)
    assert_close(model.mean_index_, beta)
    assert_close(model.moment_, moment)
    assert sine_distance(model.variance_index_, index) < (5e-3 if order == 2 and penalty else 1e-8)
    assert_close(model.variance_index_.T @ model.variance_index_, np.eye(v))
    assert_close(model.transform(X), X @ model.variance_index_)


def test_soft_truncation_equals_the_remark():
    X, y, _ = simulated(300, 5)
    model = SteinIndexEstimator(mean=f, truncation="soft", penalty=0, **FIXED).fit(X, y)
    expected = 0
    for x, r in zip(X, y - f(X @ model.mean_index_), strict=True):
        values, vectors = np.linalg.eigh(KAPPA * r**2 * (np.outer(x, x) - np.eye(5)))
        expected += (vectors * np.sign(values) * np.log1p(np.abs(values) + values**2 / 2)) @ vectors.T
    assert_close(model.moment_, expected / (300 * KAPPA))


@pytest.mark.parametrize(("v", "tau", "penalty"), [(1, 15, 0.1), (2, 10, 0.01)])
def test_defaults_are_the_papers_schedules(clean, v, tau, penalty):
    model, ratio = SteinIndexEstimator(v, split=False).fit(clean.X, clean.y), 2000 / np.log(8)
    assert (model.tau_, model.penalty_) == pytest.approx((tau * ratio ** (1 / 6), penalty / np.sqrt(ratio)))


@pytest.mark.parametrize(
    ("law", "design"),
    [("gaussian", Gaussian()), ("t", StudentT(13)), ("gamma", Gamma(13, 2)), ("t", ScoreMatching())],
)
def test_recovers_the_indices_with_a_fitted_link(law, design):
    X, y, truth = simulated(90_000, 10, link="g1", design=law, sparsity=2, random_state=2)
    model = SteinIndexEstimator(order=1, design=design, tau=np.inf, penalty="auto").fit(X, y)
    assert cosine_distance(model.mean_index_, truth.mean_index) < 0.01
    assert cosine_distance(model.variance_index_, truth.variance_index) < 0.02


@pytest.mark.parametrize("penalty", [0, "auto"])
def test_finds_a_negative_curvature(penalty):
    X, y, truth = simulated(30_000, 20, link=lambda u: 3 * np.exp(-(u**2)))
    model = SteinIndexEstimator(penalty=penalty).fit(X, y)
    assert cosine_distance(model.variance_index_, truth.variance_index) < 0.05


def test_the_three_parts_are_disjoint(clean):
    """Changing one row's y can reach the mean index or the variance moment directly, but never both."""
    settings = {"order": 1, "mean": np.zeros_like, "tau": np.inf}
    base, reached = SteinIndexEstimator(**settings).fit(clean.X, clean.y), []
    for row in range(9):
        other = SteinIndexEstimator(**settings).fit(clean.X, clean.y + (np.arange(2000) == row))
        reached.append(((other.mean_index_ != base.mean_index_).any(), (other.moment_ != base.moment_).any()))
    assert sorted(reached) == [(False, True)] * 6 + [(True, False)] * 3


def test_the_split_follows_the_seed_and_not_the_chunks(clean, small_tasks):
    base = SteinIndexEstimator().fit(clean.X, clean.y)
    assert_same_fit(
        SteinIndexEstimator().fit(da.from_array(clean.X, (37, 3)), da.from_array(clean.y, 501)), base
    )
    assert not np.allclose(SteinIndexEstimator(random_state=1).fit(clean.X, clean.y).moment_, base.moment_)


def test_warns_when_a_response_in_dollars_is_cut(clean):
    with pytest.warns(UserWarning) as caught:
        model = SteinIndexEstimator(split=False).fit(clean.X, 5e4 + 1e3 * clean.y)
    assert any("100% of the rows" in str(warning.message) for warning in caught)
    assert model.n_truncated_ == 2000 and np.isfinite(model.variance_index_).all()


@pytest.mark.parametrize(
    ("v", "link"), [(1, "quadratic"), (2, "quadratic"), (1, lambda u: 3 * np.exp(-(u**2)))]
)
def test_tiles_agree_with_the_dense_moment(tmp_path, v, link):
    X, y, truth = simulated(12_000, 150, link=link, n_indices=v, design="t")
    write_group(tmp_path / "s", X, y, chunks=(4000, 25))
    store, settings = (
        CountingStore(tmp_path / "s"),
        {"penalty": "auto", "design": truth.design, "split": False},
    )
    dense = SteinIndexEstimator(v, **settings).fit(X, y)
    tiled = SteinIndexEstimator(v, memory_limit="800kB", **settings).fit(*store.arrays())
    assert tiled.moment_ is None and tiled.penalty_ == pytest.approx(dense.penalty_)
    assert sine_distance(tiled.variance_index_, dense.variance_index_) < 5e-3
    assert sine_distance(tiled.variance_index_, truth.variance_index) < 0.4
    assert tiled.n_passes_ == max(store.reads.values())


def test_a_moment_that_cannot_fit_is_refused_before_any_pass():
    def explode(block):
        raise AssertionError("the data was read")

    X = da.zeros((1000, 500_000), chunks=(100, 5000)).map_blocks(explode, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=r'2,000\.00 GB.*penalty="auto"'):
        SteinIndexEstimator().fit(X, np.arange(1000.0))


def test_x_outside_the_support_is_named(clean):
    X = clean.frame[clean.names].abs()
    X.loc[7, "c"] = -1.0
    with pytest.raises(ValueError, match=r"support.*'c' \(1 row"):
        SteinIndexEstimator(design=Gamma(2, 1)).fit(X, clean.y)


@pytest.mark.parametrize(
    "parameters",
    [
        {"order": 3},
        {"order": 1, "n_indices": 2},
        {"tau": -1},
        {"penalty": "big"},
        {"mean": "x"},
        {"design": "t"},
    ],
)
def test_bad_parameters_are_named(clean, parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        SteinIndexEstimator(**parameters).fit(clean.X, clean.y)


@pytest.mark.parametrize("memory_limit", [None, "2MB"])
def test_the_automatic_penalty_warns_when_a_few_heavy_rows_decide(memory_limit):
    estimator = SteinIndexEstimator(penalty="auto", split=False, memory_limit=memory_limit)
    X, y, truth = simulated(12_000, 200, link="quadratic", sparsity=5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert cosine_distance(estimator.fit(X, y).variance_index_, truth.variance_index) < 0.05
    with pytest.warns(UserWarning, match="heaviest rows decide"):
        estimator.fit(X[:600], y[:600])


def test_the_automatic_penalty_warns_when_nothing_stands_out():
    X, y, _ = simulated(20_000, 30, link="constant", mean_link="linear")
    with pytest.warns(UserWarning, match="may be wrong"):
        SteinIndexEstimator(penalty="auto").fit(X, y)
