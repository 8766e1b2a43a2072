from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from daskivm.kernels.losses import HuberLoss, HuberTuning, StudentLoss, StudentTuning
from daskivm.solvers.fisher import Linearisation

from support import assert_close, index_problem, numerical_jacobian

problems = pytest.mark.parametrize(("role", "v"), [("mean", 1), ("spread", 1), ("mean", 2), ("spread", 2)])


def test_the_losses_are_hubers_and_students():
    rng = np.random.default_rng(0)
    y, first, second = 2 * rng.normal(size=(3, 200))
    huber = HuberLoss(y, np.exp(second), HuberTuning(floor=0.0, cutoff=1.5))
    assert huber.total(first) == pytest.approx(special.huber(1.5, (y - first) / np.exp(second / 2)).sum())
    student = StudentLoss(y**2, StudentTuning(floor=0.0, df=5.0, curvature=1.0))
    one, other = (stats.t.logpdf(y, 5, scale=np.exp(h / 2)).sum() for h in (first, second))
    assert student.total(first) - student.total(second) == pytest.approx(other - one)


@pytest.mark.parametrize("df", [3, 30])
def test_the_tuning_finds_the_tails_and_the_information_of_t_noise(df):
    noise = stats.t.ppf(np.linspace(0, 1, 2001)[1:-1], df)
    tuning = StudentLoss.around(noise, np.zeros(len(noise))).tuning
    assert tuning.df == df and tuning.curvature == pytest.approx(df / (2 * df + 6), rel=0.05)


@problems
def test_the_score_is_the_finite_difference_of_the_loss(role, v):
    function, z, loss = index_problem(role, v)
    gradient = numerical_jacobian(lambda f: loss.total(f.link(f.index(z))), function)
    assert_close(Linearisation(function, z, loss).sums(function.columns).score, -gradient, 1e-4)


@problems
def test_entry_scores_are_the_finite_differences_for_columns_in_use_or_not(role, v):
    function, z, loss = index_problem(role, v)
    widened = replace(function, columns=np.arange(5), directions=function.directions_over(np.arange(5)))
    gradient = numerical_jacobian(lambda f: loss.total(f.link(f.index(z))), widened)
    assert_close(Linearisation(function, z, loss).entry_scores().scores.ravel(), -gradient[-5 * v :], 1e-4)


@problems
def test_sums_of_two_batches_merge_to_the_literal_matrices(role, v):
    function, z, loss = index_problem(role, v)
    jacobian = numerical_jacobian(lambda f: f.link(f.index(z)), function)
    score, weight, dispersion = loss.derivatives(function.link(function.index(z)))

    def sums(rows):
        some = replace(loss, **{k: a[rows] for k, a in vars(loss).items() if isinstance(a, np.ndarray)})
        return Linearisation(function, z[rows], some).sums(function.columns, sandwich=True)

    total = sums(slice(400)) + sums(slice(400, None))
    assert_close(total.information, jacobian.T * weight @ jacobian, 1e-5)
    assert_close(total.meat, jacobian.T * score**2 @ jacobian, 1e-5)
    assert total.rows == len(z) and total.pearson == pytest.approx(dispersion * len(z))
