"""The normal equations of one step of IRLS for smooth terms, with the design row D_i and the weight w_i."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from daskivm.kernels.losses import Derivatives
from daskivm.kernels.statistic import Sums
from daskivm.links.terms import Term, batches, design


@dataclass(frozen=True, eq=False)
class TermSums(Sums):
    """The working response is y_i = value_i + s_i / w_i, for the loss's score s_i."""

    rows: int
    gram: np.ndarray  # (p, p), sum of w_i D_i D_i'
    moment: np.ndarray  # (p,), sum of w_i y_i D_i
    squares: float  # sum of w_i y_i^2, with Pearson's statistic for the part that an outlier would rule
    meat: np.ndarray  # (p,), sum of s_i^2 D_i^2: the diagonal of the sandwich's middle


def term_sums(
    terms: Sequence[Term], z: np.ndarray, base: np.ndarray, values: np.ndarray, derivatives: Derivatives
) -> TermSums:
    root = np.sqrt(derivatives.weight)
    residual = derivatives.score / root
    response = root * values + residual
    squares = values * (derivatives.weight * values + 2 * derivatives.score) + derivatives.dispersion

    def of(rows: slice) -> TermSums:
        matrix = design(terms, z[rows], base[rows])
        matrix *= root[rows]
        gram, moment = matrix @ matrix.T, matrix @ response[rows]
        meat = np.square(matrix, out=matrix) @ residual[rows] ** 2
        return TermSums(matrix.shape[1], gram, moment, float(squares[rows].sum()), meat)

    return reduce(add, map(of, batches(len(values))))
