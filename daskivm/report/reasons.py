"""For the page: why its riskiest rows are so, and which two drivers act together most."""

from itertools import combinations, product

import numpy as np

from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.kinds import DATES
from daskivm.model.encoding import Factor
from daskivm.model.explanation import OTHER
from daskivm.model.predictor import Model
from daskivm.spelling import MISSING, spelled, spelled_date
from daskivm.stages.curves import Curve, PartialDependence
from daskivm.stages.diagnostics import Points
from daskivm.summary.facts import Facts
from daskivm.summary.sections import Grid, Section

_RISKIEST, _REASONS = 10, 3
_LEAST_REASON = 1.1  # a factor on the deviation
_PAIRED = 5  # leading drivers
_ROWS = 400  # a mean log deviation is then good to a few percent
_LEAST_INTERACTION = 1.25  # a ratio of two factors; trees make smaller ones by chance


def riskiest_rows(estimator: IndexVolatilityRegressor, points: Points) -> list[Section]:
    drivers = estimator._findings.drivers
    if estimator._memory is None or drivers is None or not len(drivers.columns):
        return []
    names, explanation = estimator._explanation()
    columns = [group[0] for group in drivers.as_one(estimator.n_features_in_)]
    distinct = np.unique(points.position, return_index=True)[1]  # weights repeat rows
    chosen, rows = distinct[np.argsort(-points.std[distinct], kind="stable")[:_RISKIEST]], []
    for row, factors in zip(chosen.tolist(), explanation(points.x[chosen]), strict=True):
        reasons = []
        for k in np.argsort(-factors, kind="stable")[:_REASONS].tolist():
            if factors[k] >= _LEAST_REASON:
                is_own = names[k] != OTHER and columns[k] < estimator.n_features_in_
                value = f" is {_value(points.model, columns[k], points.x[row])}" if is_own else ""
                name = "other causes" if names[k] == OTHER else names[k]
                reasons.append(f"{name}{value} ({factors[k]:.2g} times)")
        figures = spelled(points.mean[row]), spelled(points.std[row])
        rows.append([f"{points.position[row] + 1:,}", *figures, "; ".join(reasons) or "no one driver"])
    note = (
        f"The widest predictions among {len(distinct):,} rows, counted from 1. Each reason is a factor on "
        f"the typical standard deviation of {spelled(explanation.typical)}. For every row, use explain, or "
        "predict --explain."
    )
    return [
        Section("reasons", grid=Grid(["row", "mean", "standard deviation", "why"], rows, (3,)), lines=[note])
    ]


def _value(model: Model, column: int, x: np.ndarray) -> str:
    value, schema = x[np.searchsorted(model.columns, [column])], model.functions.schema
    if isinstance(factor := schema.by_column.get(column), Factor):
        return [*factor.spellings, "a new level"][factor.features(value)[0, 0]]
    if not np.isfinite(value[0]):
        return MISSING
    return spelled_date(value[0]) if schema.kinds.get(column) in DATES else spelled(value[0])


def strongest_interaction(points: Points, facts: Facts) -> list[Section]:
    """The interaction of the pair in which one's factor depends most on the other, between their ends."""
    effects = [effect for effect in facts["effects"][:_PAIRED] if not effect["part"]]
    twins = {effect["columns"][0]: effect["columns"][1:] for effect in effects}
    dependence = PartialDependence(points.model, points.x, twins)
    places = {
        int(np.searchsorted(points.model.columns, effect["columns"][0])): effect["names"][0]
        for effect in effects
    }
    ends = {place: _ends(dependence.curve(place, np.array([0.1, 0.9]), _ROWS)) for place in places}
    tables = {pair: _table(dependence, pair, ends) for pair in combinations(places, 2)}
    contrasts = {pair: abs(h[1, 1] - h[1, 0] - h[0, 1] + h[0, 0]) for pair, h in tables.items()}
    if not contrasts or max(contrasts.values()) < np.log(_LEAST_INTERACTION):
        return []
    first, second = pair = max(contrasts, key=contrasts.__getitem__)
    low, high = (label for label, _ in ends[first])
    std = points.model.typical_widening * np.exp(tables[pair])
    header = ["typical standard deviation", *(f"{places[first]} is {label}" for label in (low, high))]
    rows = [
        [f"{places[second]} is {label}", *map(spelled, std[:, k])]
        for k, (label, _) in enumerate(ends[second])
    ]
    factors = [f"{spelled(ratio)} where {row[0]}" for ratio, row in zip(std[1] / std[0], rows, strict=True)]
    move = f"moving {places[first]} from {low} to {high}"
    line = f"In the model, {move} multiplies the spread by {', but by '.join(factors)}."
    return [Section("pair", lines=[line]), Section("pair", grid=Grid(header, rows))]


def _ends(curve: Curve) -> list[tuple[str, np.ndarray]]:
    """The labels and values of a number's outer deciles, or else of the quietest level and the loudest."""
    if curve.values is None:
        chosen = [int(curve.typical.argmin()), int(curve.typical.argmax())]
    else:
        chosen = [0, max(int(np.isfinite(curve.values).sum()) - 1, 0)]
    return [(curve.labels[k], curve.points[k]) for k in chosen]


def _table(
    dependence: PartialDependence, pair: tuple[int, int], ends: dict[int, list[tuple[str, np.ndarray]]]
) -> np.ndarray:
    """The mean log deviation by the first's end and the second's, shape (2, 2)."""
    (first, second), h = pair, []
    with_second = [second, *dependence.twins(second)]
    for (_, own), (_, other) in product(ends[first], ends[second]):
        x = dependence.moved(first, own, _ROWS)
        x[:, with_second] = dependence.moved(second, other, _ROWS)[:, with_second]
        h.append(dependence.log_std(x).mean())
    return np.reshape(h, (2, 2))
