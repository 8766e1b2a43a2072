"""The ridge on very many columns, and its products, against dense linear algebra and scikit-learn."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge

from daskivm.kernels.centred import Centred
from daskivm.kernels.clusters import INDEPENDENT
from daskivm.kernels.losses import HuberLoss, HuberTuning
from daskivm.solvers.subspace import Pass, SubspaceRidge


@pytest.mark.parametrize("form", ["int8", "by column", "float32", "gaps", "sparse", "sparse with gaps"])
def test_centred_products_are_the_literal_ones(form):
    rng = np.random.default_rng(0)
    x, centre = rng.poisson(0.3, (1100, 1300)).astype(float), rng.random(1300)
    if "gaps" in form:
        x[rng.random(x.shape) < 0.01] = np.nan
    literal = np.nan_to_num(x - centre)
    if form in ("int8", "by column", "float32"):
        x = x.astype("float32" if form == "float32" else "int8", order="F" if form == "by column" else "C")
    centred = Centred(sparse.csr_array(x) if "sparse" in form else x, centre)
    v, u = rng.normal(size=(1300, 3)), rng.normal(size=(3, 1100))
    np.testing.assert_allclose(centred.times(v, v), [literal @ v, literal**2 @ v], atol=1e-9)
    np.testing.assert_allclose(centred.against(u, u), [u @ literal, u @ literal**2], atol=1e-9)


@pytest.mark.parametrize("freed_at", [None, 0, 3])
def test_each_fold_converges_to_the_ridge_of_its_training_rows(freed_at):
    rng = np.random.default_rng(0)
    n, d = 300, 500
    z = rng.normal(size=(n, d)) + rng.normal(size=(n, 1)) / 3
    z -= z.mean(axis=0)
    y = z @ rng.normal(size=d) / 15 + z[:, 0] + rng.normal(size=n)
    held_out = np.arange(n) % 5 == np.arange(5)[:, None]
    loss = HuberLoss.around(y, 0 * y, np.ones(n), n, INDEPENDENT)
    ridge = SubspaceRidge(loss, 0 * y, held_out, z.var(axis=0), 0 * y)
    gradient, in_block = ridge.scores @ z, np.ones(d, dtype=bool)
    for step in range(40):
        direction, freed = ridge.direction(gradient, in_block), np.arange(int(step == freed_at))
        values = direction @ z.T
        products = Pass(values, ridge.weights * values @ z, ridge.scores @ z)
        gradient = ridge.step(direction, products, freed, z.T[freed])
        in_block[freed] = False
    design = z * np.where(in_block, 1, 1e4)  # which all but frees a column
    for rows, coefficients in zip(held_out, ridge.coefficients, strict=True):
        truth = Ridge(ridge.penalty / loss.information[0]).fit(design[~rows], y[~rows])
        np.testing.assert_allclose(coefficients, truth.coef_ * in_block, atol=1e-5)
        np.testing.assert_allclose(ridge.held_out_values[rows], truth.predict(design[rows]), atol=1e-4)
    assert ridge.gains.mean() > 0.1


def test_a_free_column_with_no_entry_in_a_folds_rows_adds_nothing_there():
    rng, n = np.random.default_rng(0), 500
    y, lone = 3 + rng.normal(size=n), np.eye(n)[0] - 1 / n
    loss = HuberLoss(y, np.ones(n), HuberTuning(0.0, 1e9))
    held_out = np.arange(n) % 5 == np.arange(5)[:, None]
    ridge = SubspaceRidge(loss, np.zeros(n), held_out, np.ones(4), lone)
    assert ridge.held_out_values[0] == pytest.approx(y[~held_out[0]].mean())
