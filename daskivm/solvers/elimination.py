"""Backward elimination of blocks of coefficients from a ridge regression, given its normal equations."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg


def ridge_inverse(gram: np.ndarray, ridge: float) -> np.ndarray:
    """(G + ridge I)^-1."""
    identity = np.eye(len(gram))
    return linalg.cho_solve(linalg.cho_factor(gram + ridge * identity, check_finite=False), identity)


def eliminate(
    gram: np.ndarray,
    moment: np.ndarray,
    ridge: float,
    sizes: Sequence[int],
    a_degree: np.ndarray,
    a_block: np.ndarray,
) -> list[int]:
    """The consecutive blocks, of these `sizes`, that pay for themselves.

    With A = (G + ridge I)^-1 and theta = A moment, dropping block b raises the penalised sum of squares by
    theta_b' A_bb^-1 theta_b, and frees trace(I - ridge A_bb) degrees of freedom. The block whose rise falls
    furthest below `a_block` plus `a_degree` times those degrees goes first.
    """
    inverse = ridge_inverse(gram, ridge)
    theta = inverse @ moment
    ends = np.cumsum(sizes)
    blocks = {number: slice(end - sizes[number], end) for number, end in enumerate(ends)}

    def surplus(number: int) -> float:
        b = blocks[number]
        rise = theta[b] @ np.linalg.solve(inverse[b, b], theta[b])
        degrees = sizes[number] - ridge * np.trace(inverse[b, b])
        return rise - a_degree[number] * degrees - a_block[number]

    while blocks:
        least, weakest = min((surplus(number), number) for number in blocks)
        if least >= 0:
            break
        b = blocks.pop(weakest)
        pull = np.linalg.solve(inverse[b, b], inverse[b]).T
        theta -= pull @ theta[b]
        inverse -= pull @ inverse[b]
    return list(blocks)
