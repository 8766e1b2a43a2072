"""Exact Shapley values of a model's log deviation, from `predict_std` alone."""

from itertools import combinations
from math import comb

import numpy as np


def exact_shapley(model, X, background, columns):
    """Shape (n, k), for rows X of an array. Those k `columns` play; any other keeps the row's own value."""
    k, worth = len(columns), {}
    for size in range(k + 1):
        for present in combinations(range(k), size):
            absent = [column for player, column in enumerate(columns) if player not in present]
            mixed = np.repeat(X[:, None], len(background), axis=1)
            mixed[:, :, absent] = background[:, absent]
            log_std = np.log(model.predict_std(mixed.reshape(-1, X.shape[1])))
            worth[frozenset(present)] = log_std.reshape(len(X), -1).mean(axis=1)
    values = np.zeros((len(X), k))
    for present, value in worth.items():
        for player in present:
            values[:, player] += (value - worth[present - {player}]) / (k * comb(k - 1, len(present) - 1))
    return values


SPREADS = {
    "a product": lambda X: X[:, :5] @ [0.4, -0.3, 0.3, 0.2, 0.2],
    "a U along an index": lambda X: np.log(0.5 + (X[:, :5] @ [0.6, -0.5, 0.4, 0.35, 0.3]) ** 2) / 2,
    "steps that act together": lambda X: (
        (X[:, 0] > 0) * (X[:, 1] > 0.3) + 0.5 * (X[:, 2] * X[:, 3] > 0) + X[:, 4] / 4
    ),
}


def draw(spread, n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    return X, X[:, 5] + np.exp(SPREADS[spread](X)) * rng.normal(size=n)
