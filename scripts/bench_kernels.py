"""The second-order pass against a bare Gram matrix, and the Fantope solver against plain ADMM."""

import dask
import numpy as np
from threadpoolctl import threadpool_limits

from daskivm import SteinIndexEstimator, fantope, soft_threshold, stein_moments
from daskivm.datasets import make_index_volatility
from daskivm.designs import Gaussian

from harness import PassTimer, heading, row, run_parts, timed


def moments(options):
    heading(
        "rows x columns", "bare X.T @ X, s", "the estimator's pass", 'penalty="auto"', "stein_moments", "Dask"
    )
    for n, d, chunk in ((2_000_000, 100, 50_000), (100_000, 1_000, 10_000)):
        bare, *others = _time_moments(n, d, chunk, options.repeats).T
        row(f"{n:,} x {d:,}", np.median(bare), *(f"{np.median(one / bare):.2f} x" for one in others))


def _time_moments(n, d, chunk, repeats):
    """The seconds of each contender in each round. Taking turns spreads the machine's drift over all."""
    X, y = dask.persist(*make_index_volatility(n, d, link="g4", chunks=chunk)[:2])
    grams = [dask.delayed(lambda x: x.T @ x)(block) for block in X.to_delayed().ravel()]

    def own_pass(penalty):
        with PassTimer() as passes:
            SteinIndexEstimator(split=False, penalty=penalty).fit(X, y)
        return next(seconds for title, _, seconds in passes if title == "variance moment")

    def one_round():
        return [
            timed(lambda: dask.compute(*grams))[0],
            own_pass(0.2),
            own_pass("auto"),
            timed(lambda: stein_moments(X, y, design=Gaussian(), order=2, tau=25))[0],
            timed(lambda: ((X * y[:, None]).T @ X).compute())[0],
        ]

    with threadpool_limits(1):  # the baselines are quickest without BLAS threads, too
        return np.array([one_round() for _ in range(repeats + 1)][1:])


def plain_admm(A, penalty, goal):
    """Rank one, with a full eigendecomposition a step and a balanced step size, until it reaches `goal`."""
    sparse, multiplier, step = np.zeros_like(A), np.zeros_like(A), 1.0
    for iteration in range(1, 2001):
        values, vectors = np.linalg.eigh(sparse - multiplier + A / step)
        excess = (np.cumsum(values[::-1]) - 1) / np.arange(1, len(A) + 1)
        weights = np.maximum(values - excess.max(), 0)
        feasible = (vectors[:, weights > 0] * weights[weights > 0]) @ vectors[:, weights > 0].T
        objective = np.vdot(A, feasible) - penalty * np.abs(feasible).sum()
        if objective >= goal:
            return objective, iteration
        previous, sparse = sparse, soft_threshold(feasible + multiplier, penalty / step)
        multiplier += feasible - sparse
        primal, dual = np.linalg.norm(feasible - sparse), step * np.linalg.norm(sparse - previous)
        factor = 2.0 if primal > 10 * dual else 0.5 if dual > 10 * primal else 1.0
        step, multiplier = step * factor, multiplier / factor
    return objective, iteration


def solver(options):
    rng, d, noise = np.random.default_rng(0), 1000, 0.05
    spike = np.zeros(d)
    spike[rng.choice(d, 10, replace=False)] = rng.choice([-1, 1], 10) / np.sqrt(10)
    A = rng.normal(scale=noise / np.sqrt(2), size=(d, d))
    A = A + A.T + 5 * np.outer(spike, spike)
    heading("penalty / noise", "nonzero rows", "objective", "ADMM's", "fantope, s", "ADMM, s", "speed-up")
    for multiple in (3, 2, 0.1, 0.02, 0.002):
        runs = [timed(lambda m=multiple: fantope(A, 1, m * noise)) for _ in range(3)]
        ours, result = np.median([seconds for seconds, _ in runs]), runs[0][1]
        goal = result.objective * (1 - 1e-4)
        theirs, (objective, _) = timed(lambda m=multiple, goal=goal: plain_admm(A, m * noise, goal))
        size = np.count_nonzero(result.components)
        row(
            multiple,
            size,
            f"{result.objective:.4f}",
            f"{objective:.4f}",
            ours,
            theirs,
            f"{theirs / ours:.1f} x",
        )


if __name__ == "__main__":
    run_parts(__doc__, [moments, solver], repeats=11)
