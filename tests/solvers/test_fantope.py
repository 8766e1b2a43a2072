import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from daskivm import fantope, soft_threshold

from support import sdp_optimum


def spiked(d, rank, noise, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(scale=noise / np.sqrt(2), size=(d, d))
    A += A.T
    for k in range(rank):
        spike = np.zeros(d)
        spike[5 * k : 5 * k + 5] = rng.choice([-1, 1], 5) / np.sqrt(5)
        A += (4 - k) * np.outer(spike, spike)
    return A


def checked_objective(A, rank, penalty, result):
    V = result.projection
    values = np.linalg.eigvalsh(V)
    assert values[0] > -1e-9 and values[-1] < 1 + 1e-9 and np.trace(V) == pytest.approx(rank)
    np.testing.assert_allclose(result.components.T @ result.components, np.eye(rank), atol=1e-9)
    np.testing.assert_allclose(V @ result.components, result.components * values[::-1][:rank], atol=1e-8)
    return np.vdot(A, V) - penalty * np.abs(V).sum()


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("penalty", [0.0, 0.02, 0.3, 0.8, 5.0])
def test_matches_an_sdp_solver(rank, penalty):
    A = spiked(16, rank, 0.5, seed=rank)
    result = fantope(A, rank, penalty)
    assert result.converged and result.gap <= 1e-4
    assert checked_objective(A, rank, penalty, result) == pytest.approx(
        sdp_optimum(A, rank, penalty)[0], rel=2e-4
    )


def test_keeps_an_isolated_variable_outside_the_largest_diagonal_entries():
    A = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 0.95]])
    padded = np.pad(A, (0, 200))
    assert sdp_optimum(A, 2, 0.1)[0] == pytest.approx(2.55, rel=1e-6)
    for matrix in (A, padded):
        assert checked_objective(matrix, 2, 0.1, fantope(matrix, 2, 0.1)) == pytest.approx(2.55, rel=1e-4)


@pytest.mark.parametrize("penalty", [0.01, 0.1, 0.2])
@pytest.mark.parametrize("rank", [1, 3])
def test_the_gap_bounds_the_distance_to_the_optimum_of_a_large_problem(rank, penalty):
    A = spiked(150, rank, 0.1)
    rough, tight = fantope(A, rank, penalty, tol=1e-2), fantope(A, rank, penalty, tol=1e-6)
    best = checked_objective(A, rank, penalty, tight)
    assert best - checked_objective(A, rank, penalty, rough) <= rough.gap * best * 1.02 + 1e-9
    # The whole problem can only do better than its part, which an independent solver can afford.
    assert best >= sdp_optimum(A[:15, :15], rank, penalty)[0] * (1 - 1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_is_indifferent_to_scale(scale):
    A = spiked(80, 2, 0.2)
    plain, scaled = fantope(A, 2, 0.2), fantope(A * scale, 2, 0.2 * scale)
    assert scaled.n_iter == plain.n_iter
    np.testing.assert_allclose(scaled.projection, plain.projection, atol=1e-7)


@pytest.mark.parametrize(
    ("A", "expected"),
    [(np.zeros((90, 90)), -0.1), (np.eye(90), 0.9), (-np.eye(4), -1.1), (np.ones((90, 90)), 81)],
)
def test_solves_degenerate_matrices(A, expected):
    assert checked_objective(A, 1, 0.1, fantope(A, 1, 0.1)) == pytest.approx(expected, rel=1e-4)


def test_warns_with_the_gap_when_it_stops_early():
    A = spiked(40, 2, 1.0)
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        result = fantope(A, 2, 0.5, max_iter=3)
    assert not result.converged and result.gap > 1e-4
    checked_objective(A, 2, 0.5, result)


@pytest.mark.parametrize(
    ("A", "rank", "penalty", "cause"),
    [
        (np.ones((2, 3)), 1, 0.1, "square"),
        (np.triu(np.ones((3, 3))), 1, 0.1, "symmetric"),
        (np.full((2, 2), np.nan), 1, 0.1, "NaN"),
        (np.eye(2), 3, 0.1, "rank"),
        (np.eye(2), 1, -1, "penalty"),
    ],
)
def test_refuses_bad_input(A, rank, penalty, cause):
    with pytest.raises(ValueError, match=cause):
        fantope(A, rank, penalty)


def test_soft_threshold():
    assert soft_threshold([-3, -0.5, 0, 1, 2.5], 1).tolist() == [-2, 0, 0, 0, 1.5]
    with pytest.raises(ValueError, match="penalty"):
        soft_threshold([1.0], -1)
