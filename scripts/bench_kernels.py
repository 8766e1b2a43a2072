"""The second-order pass against a bare Gram matrix, and the Fantope solver against plain ADMM."""

import dask
import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

from daskivm import fantope, soft_threshold, stein_moments
from daskivm.designs import Gaussian

from harness import heading, interleaved, row, run_parts, timed


def moments(options):
    heading("rows x columns", "bare X.T @ X, s", "second-order pass", "Dask's untruncated product")
    for n, d, chunk in ((2_000_000, 100, 50_000), (100_000, 1_000, 10_000)):
        seconds = _time_moments(n, d, chunk, options.repeats)
        ratios = [f"{np.median(seconds[name] / seconds['bare']):.2f} x" for name in ("ours", "dask")]
        row(f"{n:,} x {d:,}", np.median(seconds["bare"]), *ratios)


def _time_moments(n, d, chunk, repeats):
    rng = da.random.default_rng(0)
    X, w = dask.persist(rng.normal(size=(n, d), chunks=(chunk, d)), rng.normal(size=n, chunks=chunk))
    grams = [dask.delayed(lambda x: x.T @ x)(block) for block in X.to_delayed().ravel()]
    contenders = {
        "bare": lambda: dask.compute(*grams),
        "ours": lambda: stein_moments(X, w, design=Gaussian(), order=2, tau=25),
        "dask": lambda: ((X * w[:, None]).T @ X).compute(),
    }
    with threadpool_limits(1):  # the baselines are quickest without BLAS threads, too
        return interleaved(contenders, repeats)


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
