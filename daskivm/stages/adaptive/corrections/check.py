"""Score tests for what a fit leaves behind, in a few columns at a time.

If a function is right, its standardised scores u have mean zero wherever x lies. Two kinds of statistic look
for where they do not: chi-squareds of u's sums over cells, and Stein moments of u against products of
columns. They only point the way. A correction is kept by its own held-out gain.
"""

from collections.abc import Iterator
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from daskivm.kernels.bins import BINS, Bins, between_squares
from daskivm.kernels.clusters import Sampling
from daskivm.kernels.losses import Derivatives
from daskivm.links.terms import BASE
from daskivm.solvers.selection import ranked
from daskivm.stages.adaptive.indices.stein import Stein
from daskivm.stages.adaptive.sample.rows import LEAST_VARIANCE, Sample

_BOUND = 4.0  # deviations, so that sums of u are nearly normal
_BINS_AN_AXIS = {2: 6, 3: 3}  # by the number of columns; each divides BINS, and gives about 30 cells
_ORTHANT_COLUMNS = 6  # 64 cells; more would dilute an interaction of four
_MOST_PRODUCTS = 24  # a round of selection has room for no more


class Lead(NamedTuple):
    """Columns in which the fit seems to miss something."""

    excess: float  # of its chi-squared, over what the search could give by chance
    columns: tuple[int, ...]


def standardised_scores(sample: Sample, derivatives: Derivatives) -> np.ndarray:
    """Without the rows' weights, under which they have mean zero and unit variance."""
    dispersion = derivatives.dispersion * sample.effective_size / len(sample)
    u = np.clip(
        derivatives.score / np.sqrt(sample.sampling.weigh(derivatives.weight) * dispersion), -_BOUND, _BOUND
    )
    u -= sample.mean(u)
    return u / np.sqrt(max(float(sample.mean(u**2)), LEAST_VARIANCE))


def design_effects(stein: Stein, u: np.ndarray, base: np.ndarray) -> np.ndarray:
    """For each column, then for each of `base`, shape (n, m), so that BASE and below index them too.

    An interaction of a few columns has about the least of their effects.
    """
    of_base = stein.sample.sampling.design_effects(u, base, np.arange(base.shape[1]))
    return np.concatenate([stein.design_effects(u), of_base[::-1]])


def find_leads(
    stein: Stein, u: np.ndarray, base: np.ndarray, suspects: np.ndarray, level: float, tables: bool = False
) -> list[Lead]:
    """The strongest first. `base` is a fitted value to try as one more column.

    Every column and every product of two is tried. Products of three, and any `tables` of two or three
    columns, are tried only among the `suspects`.
    """
    sample = stein.sample
    u = sample.sampling.weigh(u) * np.sqrt(sample.effective_size / len(sample))
    bins = {BASE: Bins.of(base)} | dict(enumerate(stein.bins))
    effects, sampling = design_effects(stein, u, base[:, None]), sample.sampling
    kinds = [
        _in_bins(u, bins, sampling, level / (sample.n_columns + 1)),  # screening has searched every column
        _in_pairs(stein, u, level),
        _in_triples(stein, u, suspects, level),
        _in_orthants(
            u,
            bins,
            sampling,
            suspects[:_ORTHANT_COLUMNS],
            level / (sample.n_columns if sample.screened else 1),
        ),
        _in_neighbours(u, base, sample.units, effects[BASE], level),
    ]
    for order in _BINS_AN_AXIS if tables else ():
        groups = list(combinations([BASE, *np.sort(suspects).tolist()], order))
        kinds.append(_in_tables(u, bins, effects, groups, level / max(len(groups), 1)))
    return sorted((lead for kind in kinds for lead in kind if lead.excess > 0), reverse=True)


def _in_bins(u: np.ndarray, bins: dict[int, Bins], sampling: Sampling, level: float) -> Iterator[Lead]:
    """A one-way analysis of variance of u for each column."""
    sums = np.array([one.sums(u) for one in bins.values()])
    counts = np.array([sampling.cell_variances(u, *one) for one in bins.values()])
    degrees = np.maximum(np.count_nonzero(counts, axis=1) - 1, 1)
    excess = between_squares(sums, counts) - chdtri(degrees, level)
    return (Lead(one, (j,)) for j, one in zip(bins, excess, strict=True))


def _in_tables(
    u: np.ndarray, bins: dict[int, Bins], effects: np.ndarray, groups: list[tuple[int, ...]], level: float
) -> Iterator[Lead]:
    """The same over each group's table, beyond its best table of one column fewer."""
    for group in groups:
        side = _BINS_AN_AXIS[len(group)]
        cell = sum(bins[j].of_row // (BINS // side) * side**axis for axis, j in enumerate(group))
        shape = (side,) * len(group)
        sums, counts = (np.bincount(cell, w, side ** len(group)).reshape(shape) for w in (u, None))
        whole, degrees = _chi_squared(sums, counts)
        part, spent = max(_chi_squared(sums.sum(axis), counts.sum(axis)) for axis in range(len(group)))
        if degrees > spent:
            yield Lead((whole - part) / effects[list(group)].min() - chdtri(degrees - spent, level), group)


def _in_orthants(
    u: np.ndarray, bins: dict[int, Bins], sampling: Sampling, columns: np.ndarray, level: float
) -> Iterator[Lead]:
    """The same over the halves of several columns at once, for an interaction of any order among them."""
    cell = np.zeros(len(u), dtype=np.intp)
    for j in columns:
        cell = 2 * cell + (bins[j].of_row >= BINS // 2)
    statistic, cells = _chi_squared(np.bincount(cell, u), sampling.cell_variances(u, cell, np.bincount(cell)))
    if cells > 1:
        yield Lead(statistic - chdtri(cells - 1, level), tuple(np.sort(columns).tolist()))


def _chi_squared(sums: np.ndarray, counts: np.ndarray) -> tuple[float, int]:
    return float(between_squares(sums.ravel(), counts.ravel())), int(np.count_nonzero(counts))


def _in_neighbours(
    u: np.ndarray, base: np.ndarray, units: np.ndarray, effect: float, level: float
) -> Iterator[Lead]:
    """The Durbin-Watson test, with the rows in order of `base`. Near replicates share their errors."""
    order = np.argsort(base)
    products = u[order[1:]] * u[order[:-1]] * (np.diff(units[order]) != 0)  # a cluster shares noise too
    statistic = max(products.sum(), 0) ** 2 / max(products @ products, LEAST_VARIANCE)
    yield Lead(statistic / effect - chdtri(1, level), (BASE,))


def _in_pairs(stein: Stein, u: np.ndarray, level: float) -> Iterator[Lead]:
    """The second-order Stein moments, sum of u t t'. Those on the diagonal show one column's curvature."""
    t, c, n = stein.rough_t, stein.covariance, len(u)
    scaled = t * np.sqrt(u - u.min()).astype(np.float32)  # with positive weights, the product costs half
    sums = scaled @ scaled.T + n * u.min() * c
    rough = sums**2 / (n * (np.outer(np.diagonal(c), np.diagonal(c)) + c**2) + 1)
    groups = np.column_stack(np.triu_indices(len(c)))
    return _in_products(stein, u, groups, rough[tuple(groups.T)], level / comb(stein.sample.n_columns + 1, 2))


def _in_triples(stein: Stein, u: np.ndarray, suspects: np.ndarray, level: float) -> Iterator[Lead]:
    """Third-order moments, for a product of three columns, which no lower order can see."""
    t, variances = stein.rough_t[suspects], np.diagonal(stein.covariance)[suspects]
    triples = np.array(list(combinations(range(len(suspects)), 3)), dtype=int).reshape(-1, 3)
    sums, weighted = np.zeros((len(t),) * 3), t * u.astype(np.float32)
    for j in range(1, len(t) - 1):
        sums[:j, j, j + 1 :] = weighted[:j] @ (t[j] * t[j + 1 :]).T
    rough = sums[tuple(triples.T)] ** 2 / (len(u) * variances[triples].prod(axis=1) + 1)
    return _in_products(stein, u, suspects[triples], rough, level / max(len(triples), 1))


def _in_products(
    stein: Stein, u: np.ndarray, groups: np.ndarray, rough: np.ndarray, level: float
) -> Iterator[Lead]:
    """The `rough` chi-squareds take the columns for normal. The leaders are judged by their own variance."""
    chance = chdtri(1, level)
    strong = np.flatnonzero(rough > chance)
    for k in strong[ranked(rough[strong])[:_MOST_PRODUCTS]]:
        product = stein.rough_t[groups[k]].prod(axis=0)
        scores = u * (product - stein.sample.mean(product))
        statistic = scores.sum() ** 2 / max(scores @ scores, LEAST_VARIANCE)
        yield Lead(
            statistic / stein.sample.sampling.design_effect(scores) - chance,
            tuple(np.unique(groups[k]).tolist()),
        )
