import numpy as np
import pytest
from scipy import stats

from daskivm.designs import Gamma, Gaussian, ScoreMatching, StudentT


@pytest.mark.parametrize(
    ("design", "law"),
    [(Gaussian(2, 9), stats.norm(2, 3)), (StudentT(5), stats.t(5)), (Gamma(4, 3), stats.gamma(4, scale=3))],
)
def test_scores_are_derivatives_of_the_log_density(design, law):
    x, h = law.ppf(np.linspace(0.05, 0.95, 9))[:, None], 1e-4
    below, at, above = (law.logpdf(x + step) for step in (-h, 0, h))
    np.testing.assert_allclose(design.score(x), (below - above) / (2 * h), atol=1e-6)
    np.testing.assert_allclose(design.score_derivative(x) + 0 * x, (2 * at - below - above) / h**2, atol=1e-5)


def test_published_score_matching_equals_the_papers_formula():
    x = np.random.default_rng(0).standard_t(13, (3000, 1))
    offsets = x - (-5 + 0.25 * np.arange(101))
    kernels = stats.norm.pdf(offsets, scale=0.5)
    slopes = -offsets / 0.25 * kernels
    nu = np.linalg.solve(kernels.T @ kernels / len(x) + 0.01 * np.eye(101), slopes.mean(axis=0))
    design = ScoreMatching(basis="published").fit(x)
    np.testing.assert_allclose(design.score(x)[:, 0], kernels @ nu, atol=2e-3)
    np.testing.assert_allclose(design.score_derivative(x)[:, 0], slopes @ nu, atol=5e-3)


def test_score_matching_follows_each_column_to_its_own_place_and_scale():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.gamma(13, 2, 50_000), 1e6 + 1e-3 * rng.normal(size=50_000)])
    truth = np.column_stack([0.5 - 12 / x[:, 0], (x[:, 1] - 1e6) / 1e-6])
    errors = np.abs(ScoreMatching().fit(x).score(x) - truth)
    assert (np.median(errors, axis=0) < 0.08 * truth.std(axis=0)).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Gaussian(cov=np.ones((2, 2))), "positive definite"),
        (lambda: Gaussian(cov=[1, 0]), "positive variance"),
        (lambda: Gaussian(mean=[0, 0]).score(np.ones((1, 3))), "2 columns, but X has 3"),
        (lambda: StudentT(0), "df"),
        (lambda: Gamma(2, -1), "scale"),
        (lambda: ScoreMatching().score(np.ones((1, 1))), "fit"),
    ],
)
def test_refuses_impossible_laws(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
