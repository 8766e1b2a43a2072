"""Unrefined, an index is its Stein start. Only the paper's two sparse estimators give it the true columns."""

import numpy as np
import pytest

from daskivm.metrics import cosine_distance

from support import fit


@pytest.mark.parametrize(
    ("std", "count"),
    [(lambda u: np.exp(u / 2), 4), (lambda u: 0.5 + u**2, 8)],
    ids=["the soft threshold of the first moment", "the Fantope of the second"],
)
def test_the_start_has_just_the_true_columns(std, count):
    rng = np.random.default_rng(0)
    X, true = rng.normal(size=(2500, 80)), (np.arange(80) < count) / np.sqrt(count)
    model = fit(X, std(X @ true) * rng.normal(size=2500), refine=False, mean="index", spread="index")
    assert np.flatnonzero(model.variance_index_).tolist() == list(range(count))
    assert cosine_distance(model.variance_index_, true) < 0.03


def test_a_faint_u_along_all_the_columns_is_found():
    """No one entry of the second moment stands out, but its leading direction does."""
    verdicts = []
    for rng in map(np.random.default_rng, range(6)):
        X = rng.normal(size=(1500, 20))
        std = np.sqrt(1 + 0.6 * X.sum(axis=1) ** 2 / 20)
        verdicts.append(fit(X, X[:, -1] + std * rng.normal(size=1500), spread="index").verdict_)
    assert verdicts.count("varies") >= 4


def bid_and_ask(seed, n, d, gap):
    """Columns, of which the first two are nearly alike; and their standardised difference."""
    rng = np.random.default_rng(seed)
    X, difference = rng.normal(size=(n, d)), rng.normal(size=n)
    X[:, 1] = X[:, 0] + gap * difference
    return X, difference, rng.normal(size=n)


@pytest.mark.parametrize("seed", range(3))
def test_a_mean_in_the_difference_of_two_alike_columns_is_found(seed):
    """Neither column tells anything alone, so no forward step would take it."""
    X, difference, noise = bid_and_ask(seed, 100, 15, gap=0.005)
    assert np.std(fit(X, difference + noise / 2).predict(X) - difference) < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_u_along_the_difference_of_two_alike_columns_is_found(seed):
    X, difference, noise = bid_and_ask(seed, 3000, 100, gap=0.2)
    model = fit(X, X[:, 2] + np.sqrt(0.3 + difference**2) * noise)
    assert model.verdict_ == "varies"
    assert abs(np.corrcoef(X @ model.variance_index_[:, 0], difference)[0, 1]) > 0.98
