"""The check: score tests for what a fit leaves behind, in a few columns at a time.

If a function is right, its standardised scores u have mean zero wherever x lies. The tests take the rows for
independent, so they err toward finding something. They only point the way, and held-out rows then judge.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard
from scipy.special import chdtri, comb

from daskivm.kernels.bins import BINS, Bins, between_squares
from daskivm.kernels.losses import Derivatives
from daskivm.kernels.robust import BOUND, TINY_DEVIATION, median
from daskivm.links.index_function import IndexFunction
from daskivm.links.terms import BASE
from daskivm.solvers.selection import first_seen, ranked
from daskivm.stages.adaptive.indices.levels import category_test
from daskivm.stages.adaptive.indices.state import FitState, Role
from daskivm.stages.adaptive.indices.stein import Stein
from daskivm.stages.adaptive.sample.rows import LEAST_VARIANCE, Sample

# For each of three kinds of statistic. A false alarm costs only time, in proportion to the rows, so the level
# is 25 / n within these bounds.
STRICT_LEVEL, _LAX_LEVEL, _ROWS_A_FALSE_ALARM = 0.002, 0.1, 25
_SUSPECTS = 7  # with the fitted mean, their quartiles make 4^8 cells
_MOST_PRODUCTS = 24  # a round of smooth terms has room for no more


class Lead(NamedTuple):
    """Columns in which the fit seems to miss something."""

    strength: float  # its chi-squared, over the most that the search would give by chance
    columns: tuple[int, ...]


def columns_of(leads: list[Lead]) -> list[int]:
    return [j for lead in leads for j in lead.columns if j != BASE]


def standardised_scores(sample: Sample, derivatives: Derivatives) -> np.ndarray:
    """The scores without the rows' weights, under which they have mean zero and unit variance."""
    dispersion = derivatives.dispersion * sample.effective_size / len(sample)
    u = np.clip(
        derivatives.score / np.sqrt(sample.sampling.weigh(derivatives.weight) * dispersion), -BOUND, BOUND
    )
    u -= sample.mean(u)
    return u / np.sqrt(max(float(sample.mean(u**2)), LEAST_VARIANCE))


def by_weight(function: IndexFunction) -> np.ndarray:
    """The function's columns, the heaviest first."""
    return function.columns[ranked(np.linalg.norm(function.directions, axis=1))]


def suspects(state: FitState, role: Role, leads: Sequence[Lead] = ()) -> np.ndarray:
    """Where an interaction may hide: in a known one, in an index, or where the residuals' size bends most."""
    stein, sizes = state[role].stein, np.abs(state.residual)
    w = np.minimum(sizes, BOUND * median(sizes))
    w = state.sample.sampling.weigh(w / max(state.sample.mean(w), TINY_DEVIATION) - 1)
    curvature = np.einsum("ji,ji,i->j", stein.by_column, stein.by_column, w.astype(np.float32))
    by_bend = ranked(np.abs(curvature) / (np.diagonal(stein.covariance) + 1 / len(w)))
    in_products = first_seen(np.array(columns_of([lead for lead in leads if len(lead.columns) > 1]), int))
    rankings = [in_products, by_bend, by_weight(state[role].function)]
    turns = np.argsort(np.concatenate([np.arange(len(ranking)) for ranking in rankings]), kind="stable")
    return first_seen(np.concatenate(rankings)[turns])[:_SUSPECTS]


def find_leads(
    stein: Stein, u: np.ndarray, base: np.ndarray, suspects: np.ndarray, level: float
) -> list[Lead]:
    """The leads, the strongest first. `base` is a fitted value to try as one more column."""
    sample = stein.sample
    u = sample.sampling.weigh(u) * np.sqrt(sample.effective_size / len(sample))
    bins = {BASE: Bins.of(base)} | dict(enumerate(stein.bins))
    leads = [
        *_in_bins(sample, u, bins, level),
        *_in_pairs(stein, u, level),
        *_in_cells(u, {j: bins[j] for j in [*suspects.tolist(), BASE]}, level),
    ]
    return sorted((lead for lead in leads if lead.strength > 1), reverse=True)


def _in_bins(sample: Sample, u: np.ndarray, bins: dict[int, Bins], level: float) -> Iterator[Lead]:
    """A one-way analysis of variance of u for each column."""
    weight = sample.batch.weight
    sums = np.array([binning.sums(u) for binning in bins.values()])
    squares = None if weight is None else weight**2 / np.mean(weight**2)
    counts = np.array(
        [binning.counts if squares is None else binning.sums(squares) for binning in bins.values()]
    )
    degrees = np.maximum(np.count_nonzero(counts, axis=1) - 1, 1)
    strengths = between_squares(sums, counts) / chdtri(degrees, level / (sample.n_columns + 1))
    return (Lead(strength, (j,)) for j, strength in zip(bins, strengths, strict=True))


def _in_pairs(stein: Stein, u: np.ndarray, level: float) -> Iterator[Lead]:
    """The second-order Stein moments, sum of u t t'. Those on the diagonal show one column's curvature.

    A rough chi-squared takes the columns for normal. The leaders are then judged by their own variance.
    """
    t, c, n = stein.by_column, stein.covariance, len(u)
    scaled = t * np.sqrt(u - u.min()).astype(np.float32)  # with positive weights, the product costs half
    sums = scaled @ scaled.T + n * u.min() * c
    rough = np.triu(sums**2 / (n * (np.outer(np.diagonal(c), np.diagonal(c)) + c**2) + 1))
    chance = chdtri(1, level / comb(stein.sample.n_columns + 1, 2))
    for j, k in np.argwhere(rough > chance)[ranked(rough[rough > chance])[:_MOST_PRODUCTS]].tolist():
        product = t[j] * t[k]
        scores = u * (product - stein.sample.mean(product))
        yield Lead(scores.sum() ** 2 / max(scores @ scores, LEAST_VARIANCE) / chance, tuple(sorted({j, k})))


def _in_cells(u: np.ndarray, bins: dict[int, Bins], level: float) -> Iterator[Lead]:
    """Interactions of any order among a few columns, from the table of u's sums over their quartiles.

    Walsh's transform of that table gives the sum of u times every product of the columns' contrasts at once.
    The last of the `bins` are the fitted mean's.
    """
    sums = np.bincount(_cells(list(bins.values())), u, 4 ** len(bins))
    for _ in bins:
        sums = (hadamard(4, dtype=float) @ sums.reshape(-1, 4).T).ravel()
    orders = np.arange(len(bins) + 1)
    products = comb(len(bins), orders) * 3.0**orders  # each order gets an equal share of the level
    chances = chdtri(1, level / (len(bins) * products)) * (u @ u + LEAST_VARIANCE)
    strong = np.flatnonzero(sums**2 > chances.min())
    used = np.transpose(np.unravel_index(strong, (4,) * len(bins))) > 0
    strengths = sums[strong] ** 2 / chances[used.sum(axis=1)]
    # The fitted mean nearly repeats its own columns, so a product with several only echoes a simpler lead.
    strengths[used[:, -1] & (used.sum(axis=1) > 2)] = 0
    order = ranked(strengths)
    first_of_group = np.unique(used[order] @ 2 ** np.arange(len(bins)), return_index=True)[1]
    for k in order[np.sort(first_of_group)[:_MOST_PRODUCTS]]:
        yield Lead(strengths[k], tuple(sorted(compress(bins, used[k]))))


def check(state: FitState, role: Role, derivatives: Derivatives, *, strict: bool = False) -> list[Lead]:
    """Where a fit with these derivatives misses something; nothing, at little cost, if it is right."""
    stein, sample, u = state[role].stein, state.sample, standardised_scores(state.sample, derivatives)
    level = STRICT_LEVEL if strict else float(np.clip(_ROWS_A_FALSE_ALARM / len(u), STRICT_LEVEL, _LAX_LEVEL))
    leads = find_leads(stein, u, state.mean_values, suspects(state, role), level)
    # Dependent rows give leads by chance. Held-out rows expose those, unless screening chose the columns.
    if not (sample.sampling.dependent and (strict or (sample.draw.screened and not state.interleaved))):
        return leads
    bins = {BASE: Bins.of(state.mean_values)} | dict(enumerate(stein.bins))
    schema = sample.draw.schema
    unscreened = np.flatnonzero(np.isin(schema.column_of(sample.scaling.columns), list(schema.kinds)))
    exposed = set() if strict else {BASE, *state[role].function.columns, *unscreened}
    return [
        lead
        for lead in leads
        if exposed.issuperset(lead.columns) or _by_cluster(sample, u, [bins[j] for j in lead.columns]) < level
    ]


def _by_cluster(sample: Sample, u: np.ndarray, bins: list[Bins]) -> float:
    """The p-value of u's analysis of variance over some columns' quartiles, after Bonferroni's rule."""
    pvalue = category_test(sample, _cells(bins), sample.sampling.weigh(u)).pvalue
    return pvalue * sample.n_columns ** len(bins)


def _cells(bins: list[Bins]) -> np.ndarray:
    """Each row's cell in the table of the columns' quartiles."""
    return np.ravel_multi_index([binning.of_row // (BINS // 4) for binning in bins], [4] * len(bins))
