from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from daskivm.solvers.fisher import Linearisation
from daskivm.solvers.scoring import QuadraticModel, whitened
from daskivm.stages.adaptive.indices.refinement import line_search

from support import assert_close, index_problem, numerical_jacobian

problems = pytest.mark.parametrize(("role", "v"), [("mean", 1), ("spread", 1), ("mean", 2), ("spread", 2)])


def model_at(function, z, loss):
    point = Linearisation(function, z, loss)
    sums = point.sums(function.columns, sandwich=True)
    return point, QuadraticModel(function, sums, function.columns, np.cov(z.T, bias=True))


def literal(function, z, loss, penalty):
    """A penalised M-estimator's Newton step and sandwich, with nothing profiled out.

    Its free parameters are the link's, and the moves of the directions that leave B'CB as it is.
    """
    tied = np.cov(z[:, function.columns].T, bias=True) @ function.directions
    moves = np.kron(linalg.null_space(tied.T), np.eye(function.n_indices))
    free = linalg.block_diag(np.eye(len(penalty)), moves)
    jacobian = numerical_jacobian(lambda f: f.link(f.index(z)), function) @ free
    score, weight, _ = loss.derivatives(function.link(function.index(z)))
    padded = linalg.block_diag(penalty, np.zeros((moves.shape[1],) * 2))
    bread = (free @ np.linalg.inv(jacobian.T * weight @ jacobian + padded))[len(penalty) :]
    step = bread @ (score @ jacobian - padded[:, : len(penalty)] @ function.coefficients)
    return step.reshape(tied.shape), bread @ (jacobian.T * score**2 @ jacobian) @ bread.T


@problems
def test_the_sandwich_is_the_literal_formula(role, v):
    function, z, loss = index_problem(role, v)
    _, model = model_at(function, z, loss)
    spent = model.link_degrees + function.directions.size
    expected = literal(function, z, loss, model.link_penalty)[1] * len(z) / (len(z) - spent)
    assert_close(model.sandwich(function.columns), expected, 1e-4)


@problems
def test_a_step_without_a_penalty_is_newtons(role, v):
    function, z, loss = index_problem(role, v)
    _, model = model_at(function, z, loss)
    moved = function.directions + literal(function, z, loss, model.link_penalty)[0]
    expected = whitened(moved, np.cov(z[:, function.columns].T, bias=True))
    assert_close(model.step(0.0).directions - function.directions, expected - function.directions, 1e-3)


@problems
def test_the_sandwich_matches_the_spread_over_simulations(role, v):
    """Of the span's coordinates at the other columns, once columns 0 and 2 are made its anchors."""

    def coordinates(function):
        anchors = [0, 2][:v]
        return np.delete(
            function.directions @ np.linalg.inv(function.directions[anchors]), anchors, 0
        ).ravel()

    estimates, variances = [], []
    for seed in range(100):
        function, z, loss = index_problem(role, v, n=3000, seed=seed)
        for _ in range(4):
            point, model = model_at(function, z, loss)
            function = line_search(point, model, 0.0).point.function
        delta = numerical_jacobian(coordinates, function)[:, len(function.coefficients) :]
        estimates.append(coordinates(function))
        variances.append(np.diagonal(delta @ model.sandwich(function.columns) @ delta.T))
    ratios = np.std(estimates, axis=0, ddof=1) / np.sqrt(np.mean(variances, axis=0))
    assert ratios == pytest.approx(1, abs=0.25)


def test_the_line_search_shortens_a_step_that_overshoots_and_refuses_one_that_climbs():
    function, z, loss = index_problem("spread", 1)
    function = replace(function, coefficients=function.coefficients / 2)
    point = Linearisation(function, z, loss)
    sums, covariance = point.sums(function.columns), np.cov(z.T, bias=True)

    eager = QuadraticModel(
        function, replace(sums, information=sums.information / 8), function.columns, covariance
    )
    assert Linearisation(eager.step(0.0), z, loss).total > point.total
    assert line_search(point, eager, 0.0).point.total < point.total

    uphill = QuadraticModel(function, replace(sums, score=-sums.score), function.columns, covariance)
    assert line_search(point, uphill, 0.0).point is point
    assert line_search(point, uphill, 0.0, allowance=np.inf).point.total > point.total


def test_a_dense_step_shares_a_coefficient_between_copies_even_without_noise():
    function, z, loss = index_problem("mean", 1)
    z = np.column_stack([z, z[:, function.columns[0]]])
    columns = np.append(function.columns, z.shape[1] - 1)
    sums = Linearisation(function, z, loss).sums(columns)
    exact = replace(sums, pearson=1e-22 * sums.pearson)
    step = QuadraticModel(function, exact, columns, np.cov(z.T, bias=True), dense=True).step(0.0)
    assert step.directions[0] == pytest.approx(step.directions[-1], rel=0.01)
