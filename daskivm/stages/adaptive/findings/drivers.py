"""Which columns move the predicted spread, through the indices and the corrections alike."""

import numpy as np

from daskivm.kernels.bins import Bins, between_squares
from daskivm.model.encoding import Calendar, Levels, Number
from daskivm.model.findings import Drivers, Effect
from daskivm.model.predictor import Model
from daskivm.solvers.selection import ranked
from daskivm.stages.curves import PartialDependence

_LEADING = 8  # drivers whose effects are put in words; a reader takes in no more
_MOST_ROWS = 8000  # enough for a column's deciles
_ROWS = 600  # an importance is then good to about a tenth of itself
_ROWS_A_LEVEL = 50  # an index gives every row about the same ratio
_QUANTILES, _DECILES = np.array([0.1, 0.9]), np.arange(1, 10) / 10
_LEAST_IMPORTANCE = 0.01  # trees split on every column now and then, by chance
_BENT = 1.25  # a curve whose range is this many times its rise is not told by its ends
_NEAR = 0.05  # of the rows, on each side of a value
_FOLLOWS = 0.7  # the share of the log deviation's variance that the mean's level must explain


def find_drivers(model: Model, x: np.ndarray, log_variance: np.ndarray) -> Drivers:
    """Sobol's total effects on the log deviation h, by Jansen's estimator. x holds the model's columns.

    A column's importance is in proportion to E (h(x) - h(x with that column redrawn))^2. Twins are redrawn
    together, and share that effect in proportion to their own.
    """
    # A column's ends stay, so that a rare indicator is still seen to change.
    some = np.union1d(
        np.arange(0, len(x), -(-len(x) // _MOST_ROWS)), [x.argmin(axis=0), x.argmax(axis=0)]
    ).astype(int)
    x, log_variance = x[some], log_variance[some]
    functions, dependence = model.functions, PartialDependence(model, x)
    h = np.log(model.fitted_std(dependence.rows[:_ROWS]))
    # Draws by rank reach both ends of a column, so even a rare indicator is seen to change.
    ranks = np.random.default_rng(0).permutation(np.linspace(0, len(x) - 1, len(h)).astype(int))

    def total(places: list[int]) -> float:
        redrawn = x[np.ix_(dependence.order(places[0])[ranks], places)]
        return float(np.mean((dependence.log_std(places, redrawn[None], _ROWS) - h) ** 2))

    alone = {j: total([j]) for j in dependence.twins}
    totals = np.array(
        [
            total([j, *twins]) * alone[j] / sum(map(alone.__getitem__, [j, *twins]))
            if twins and alone[j]
            else alone[j]
            for j, twins in dependence.twins.items()
        ]
    )
    columns = model.columns[dependence.places]
    in_index = np.isin(columns, functions.columns_at(functions.spread_index.columns))
    kept = np.flatnonzero((totals > _LEAST_IMPORTANCE * totals.sum()) | (in_index & (totals > 0)))
    kept = kept[ranked(totals[kept] / totals[kept].sum())]
    effects: list[Effect] = []
    places, told = dependence.places[kept].tolist(), set()
    for place in places:
        if place not in told and len(effects) < _LEADING:
            effects.append(_effect(dependence, place, log_variance))
            told |= {place, *dependence.twins[place]}
    ratios = np.array([_ratio(dependence, place) for place in places])
    return Drivers(columns[kept], totals[kept] / totals[kept].sum(), ratios, effects)


def _ratio(dependence: PartialDependence, place: int) -> float:
    """exp E (h(x with the column high) - h(x with it low)); for levels, the loudest and the quietest.

    A gap counts as a level where it matters more than the value does.
    """
    encoding = dependence.encoding(place)
    if isinstance(encoding, Calendar):
        h = dependence.at(place, dependence.dates(place, encoding), _ROWS_A_LEVEL).mean(axis=1)
        return float(np.exp(np.ptp(h)))
    if isinstance(encoding, Levels):
        return float(np.exp(np.ptp(dependence.curve(place, _QUANTILES, _ROWS_A_LEVEL).typical)))
    h = dependence.curve(place, _QUANTILES, _ROWS).typical
    if not (isinstance(encoding, Number) and encoding.marked):
        return float(np.exp(h[-1] - h[0]))
    gap = abs(h[-1] - dependence.at(place, np.array([encoding.fill]), _ROWS).mean())
    return float(np.exp(max(h[-2] - h[0], gap, key=abs)))


def _effect(dependence: PartialDependence, place: int, log_variance: np.ndarray) -> Effect:
    """Between the quietest and the loudest point, or a number's outer deciles if they say nearly as much."""
    curve = dependence.curve(place, _DECILES, _ROWS_A_LEVEL)
    pair, overall = np.array([curve.typical.argmin(), curve.typical.argmax()]), None
    h = curve.typical[pair]
    if curve.values is not None:
        ends = np.flatnonzero(np.isfinite(curve.values))[[0, -1]]
        pair = ends if np.ptp(curve.typical) <= _BENT * np.ptp(curve.typical[ends]) else pair
        h = dependence.at(place, curve.values[pair], _ROWS).mean(axis=1)
        pair = pair[np.argsort(h)]
        low, high = (log_variance[_near(dependence, place, value)] for value in curve.values[pair])
        overall = float(np.exp((high.mean() - low.mean()) / 2)) if len(low) and len(high) else None
    columns = dependence.model.columns[[place, *dependence.twins[place]]].tolist()
    quiet, loud = (curve.labels[k] for k in pair)
    return Effect(columns, curve.part, quiet, loud, float(np.exp(np.ptp(h))), overall)


def _near(dependence: PartialDependence, place: int, value: float) -> np.ndarray:
    """The rows with this value, or like it a gap; or if those are few, the rows nearest to it in rank."""
    column = dependence.x[:, place]
    same = ~np.isfinite(column) if np.isnan(value) else column == value
    if same.sum() >= _ROWS_A_LEVEL or np.isnan(value):
        return np.flatnonzero(same)
    order, reach = dependence.order(place), int(_NEAR * len(column))
    middle = np.searchsorted(column, value, sorter=order)
    return order[max(middle - reach, 0) : middle + reach + 1]


def follows_mean(mean: np.ndarray, log_variance: np.ndarray) -> bool:
    """Whether the spread is mostly a function of the fitted mean, by the correlation ratio over its bins."""
    bins, centred = Bins.of(mean), log_variance - log_variance.mean()
    explained = between_squares(bins.sums(centred), bins.counts)
    return bool(np.ptp(log_variance) > 0 and explained > _FOLLOWS * centred @ centred)
