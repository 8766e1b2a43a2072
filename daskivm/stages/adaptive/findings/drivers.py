"""Which columns move the predicted spread, through the indices and the corrections alike."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daskivm.model.background import MEAN_SCORE
from daskivm.model.findings import ByLevel, Course, Drivers, Effect
from daskivm.model.predictor import Model
from daskivm.solvers.selection import ranked
from daskivm.stages.adaptive.findings.effects import ROWS, measure
from daskivm.stages.adaptive.findings.predicted import Predicted
from daskivm.stages.adaptive.findings.ranges import Ranges
from daskivm.stages.adaptive.findings.twins import twin_columns
from daskivm.stages.adaptive.indices.state import SPREAD, FitState
from daskivm.stages.curves import Curve, PartialDependence

_LEADING = 8  # drivers whose effects are put in words; a reader takes in no more
_FEWEST_A_LEVEL = 20  # rows, for a factor that hardly matters
_MOST_ROWS = 8000  # enough for a column's deciles
_LEAST_IMPORTANCE = 0.01  # trees split on every column now and then, by chance
# Of the share of the residual variance that is a background's own error. That error differs by row in ways
# that the widening misses, and on real columns it moved the log-variance by up to a fifth of that share.
_BEYOND_ERROR = 1 / 3
_ALONG_THE_MEAN = 2 / 3  # a ridge errs most where it predicts most; there it was up to two fifths


def find_drivers(
    state: FitState, model: Model, predicted: Predicted, share: float = 1.0
) -> tuple[Drivers, Ranges]:
    """The drivers and their ranges. After an update, the sample is only a `share` of the rows."""
    sample, functions = state.sample_for(SPREAD), model.functions
    x = sample.resampled(sample.inputs.take(np.searchsorted(sample.draw.columns, model.columns), axis=1))
    # A column's ends stay, so that a rare indicator is still seen to change.
    ends = np.array([x.argmin(axis=0), x.argmax(axis=0)], dtype=int)
    some = np.union1d(np.arange(0, len(x), -(-len(x) // _MOST_ROWS)), ends)
    twins = twin_columns(sample)
    dependence = PartialDependence(model, x[some], twins)
    totals, columns = _total_effects(dependence), model.columns[dependence.places]
    if sample.draw.screened:
        totals = _pooled(totals, columns, twins)
    if background := sample.draw.background:  # a total is half of the variance that it gives the log-variance
        shares = np.where(columns == background.n_columns + MEAN_SCORE, _ALONG_THE_MEAN, _BEYOND_ERROR)
        totals[np.sqrt(2 * totals) < shares * background.error_share] = 0
    in_index = np.isin(columns, functions.columns_at(functions.spread_index.columns))
    kept = np.flatnonzero((totals > _LEAST_IMPORTANCE * totals.sum()) | (in_index & (totals > 0)))
    kept = kept[ranked(totals[kept] / totals[kept].sum())]
    ranges = Ranges(state, functions, predicted, columns[kept], share)
    fitted = sample.resampled(predicted.log_variance)
    found = {
        int(column): measure(dependence, ranges, int(place), fitted[some])
        for column, place in zip(columns[kept], dependence.places[kept], strict=True)
    }
    effects: list[Effect] = []
    for column, measured in found.items():
        if not any(column in earlier.columns for earlier in effects):
            group = [column, *twins.get(column, ())]
            effect = replace(measured.effect, columns=group)
            # A steady effect's squared change between the outer deciles is over three times its total.
            if len(group) > 1 and np.log(effect.ratio) ** 2 < totals[np.isin(columns, group)].sum():
                effect = replace(effect, course=Course.APART.value)
            effects.append(effect)
    ratios = [measured.ratio for measured in found.values()]
    sizes = [measured.abs_ratio for measured in found.values()]
    curves = {column: measured.curve for column, measured in found.items()}
    drivers = Drivers.of(columns[kept], totals[kept], ratios, sizes, effects[:_LEADING])
    return replace(drivers, by_level=list(_by_level(dependence, curves))), ranges


def _by_level(dependence: PartialDependence, curves: dict[int, Curve]) -> Iterator[ByLevel]:
    """The log deviation by level, for each factor that can move it. A driver's own curve may serve."""
    functions, schema = dependence.model.functions, dependence.model.functions.schema
    for levels in functions.spread_levels:
        if levels.feature not in functions.scaling.columns[dependence.model.spread_places]:
            continue
        factor, column = schema.factors[levels.feature], int(schema.column_of(np.array(levels.feature)))
        codes = factor.compared_codes(levels.effects)
        if column in curves and schema.by_column[column] is factor:
            h = curves[column].h
        else:
            h = dependence.at_codes(levels.feature, codes, max(ROWS // len(codes), _FEWEST_A_LEVEL))
        yield ByLevel(levels.feature, codes, h.mean(axis=1))


def _pooled(totals: np.ndarray, columns: np.ndarray, twins: dict[int, list[int]]) -> np.ndarray:
    """The totals, with each set of near-copies, such as neighbouring markers, given to its leader."""
    pooled = np.zeros(len(totals))
    for column, total in zip(columns.tolist(), totals, strict=True):
        pooled[np.argmax(totals * np.isin(columns, [column, *twins.get(column, ())]))] += total
    return pooled


def _total_effects(dependence: PartialDependence) -> np.ndarray:
    """Sobol's total effects on the log deviation h, after Jansen: E (h(x) - h(x, one column redrawn))^2.

    Twins are redrawn together, and share that effect in proportion to their own.
    """
    x, rows = dependence.x, dependence.rows[:ROWS]
    h = dependence.log_std(rows)
    # Draws by rank reach both ends of a column. They are shuffled apart from the rows, which may be sorted.
    ranks = dependence.rng.permutation(np.linspace(0, len(x) - 1, len(h)).astype(int))

    def total(places: list[int]) -> float:
        redrawn = rows.copy()
        redrawn[:, places] = x[np.ix_(dependence.order(places[0])[ranks], places)]
        return float(np.mean((dependence.log_std(redrawn) - h) ** 2))

    alone = {j: total([j]) for j in dependence.places.tolist()}
    totals = dict(alone)
    for group in {frozenset([j, *dependence.twins(j)]) for j in alone if alone[j] and dependence.twins(j)}:
        shares = {j: alone.get(j, 0.0) for j in sorted(group, key=lambda j: -alone.get(j, 0.0))}
        together = total(list(shares)) / sum(shares.values())
        totals |= {j: together * share for j, share in shares.items() if j in alone}
    return np.array(list(totals.values()))
