import numpy as np
import pytest

from daskivm.solvers.stepwise import select_groups


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_finds_the_true_groups_and_their_least_squares_fit(size, seed):
    rng = np.random.default_rng(seed)
    J = rng.normal(size=(500, 12 * size)) + rng.normal(size=(500, 1))
    J[:, -size:] = J[:, :size]  # a duplicated group, of which only the first may be used
    true = np.repeat(np.isin(np.arange(12), [0, 4, 7]), size)
    response = J[:, true].sum(axis=1) + rng.normal(size=500)
    found = select_groups(J.T @ J, J.T @ response, size, np.array([1, 2, 4]), penalty=25, most=12).ravel()
    assert not found[~true].any()
    np.testing.assert_allclose(found[true], np.linalg.lstsq(J[:, true], response)[0])
