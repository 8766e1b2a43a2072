"""An index is fitted by feature, and reported by term or by column. A view maps the one to the other."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from daskivm.kernels.robust import TINY_VARIANCE
from daskivm.model.encoding import Factor
from daskivm.model.levels import LevelEffects
from daskivm.stages.adaptive.sample.rows import Sample


class View(NamedTuple):
    """Row t has the coefficient (loading @ B)[t], for directions B over k features, times its unit."""

    rows: np.ndarray  # (T,), the table's terms or columns
    loading: np.ndarray  # (T, k)
    errors: np.ndarray  # (T, k), of the loading, apart from one of its whole scale
    in_units: np.ndarray  # (T,), for the units of X
    standardised: np.ndarray  # (T,), for rows of unit deviation


def by_term(sample: Sample, places: np.ndarray) -> View:
    features = sample.scaling.columns[places]
    first_terms = sample.draw.schema.first_term(features)
    levels = {effects.feature: effects for effects in sample.levels}
    parts = [
        _of_levels(sample.factors[place], levels[feature], first)
        if feature in levels
        else _of_number(sample, place, first)
        for place, feature, first in zip(places, features, first_terms, strict=True)
    ]
    rows, loading, errors, in_units, standardised = zip(*parts, strict=True)
    return View(
        np.hstack(rows),
        block_diag(*loading),
        block_diag(*errors),
        np.hstack(in_units),
        np.hstack(standardised),
    )


def _of_number(sample: Sample, place: int, term: int) -> View:
    units = 1 / sample.scaling.scale[[place]], sample.deviations[[place]]
    return View(np.array([term]), np.ones((1, 1)), np.zeros((1, 1)), *units)


def _of_levels(factor: Factor, levels: LevelEffects, first_term: int) -> View:
    """A category's view: a level's coefficient is the category's, times its effect over the reference."""
    shown, reference = factor.shown, factor.shares.argmax()
    effects, variances = factor.by_label(levels.effects), factor.by_label(levels.errors**2, power=2)
    steps, variances = effects[shown] - effects[reference], variances[shown] + variances[reference]
    # The index's own error counts a change of all the steps in proportion.
    errors = np.sqrt(np.maximum(variances - steps**2 / max(np.sum(steps**2 / variances), TINY_VARIANCE), 0))
    units = np.ones(len(shown)), np.sqrt(factor.shares * (1 - factor.shares))[shown]
    return View(
        first_term + np.arange(len(shown)),
        steps[:, None] / levels.scale,
        errors[:, None] / levels.scale,
        *units,
    )


def by_column(sample: Sample, places: np.ndarray, directions: np.ndarray) -> View:
    """A column's whole effect is the sum over its features, weighted as in the first index that has it.

    For a sum b'z of deviation s, the loading is C b / s. A number keeps the sign and the units of its value.
    """
    schema, features = sample.draw.schema, sample.scaling.columns[places]
    owners = schema.column_of(features)
    columns = np.unique(owners)
    loading, in_units = np.zeros((len(columns), len(places))), np.ones(len(columns))
    for row, column in enumerate(columns.tolist()):
        own = np.flatnonzero(owners == column)
        b = directions[own, directions[own].any(axis=0).argmax()]
        pull = sample.covariance[np.ix_(places[own], places[own])] @ b
        loading[row, own] = pull / np.sqrt(b @ pull)
        if (factor := sample.factors.get(places[own[0]])) and len(own) == len(factor.shown) == 1:
            # Two levels have the sign of their one term.
            loading[row] *= -1 if by_term(sample, places[own]).loading[0, 0] * b[0] < 0 else 1
        if column not in schema.kinds:
            loading[row] *= -1 if b[0] < 0 else 1
            in_units[row] = 1 / (sample.scaling.scale[places[own[0]]] * sample.deviations[places[own[0]]])
    return View(columns, loading, 0 * loading, in_units / in_units.max(), np.ones(len(columns)))
