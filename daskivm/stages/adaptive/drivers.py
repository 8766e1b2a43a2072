"""Which columns move the predicted spread, through the indices and the corrections alike."""

import numpy as np

from daskivm.encoding import Calendar, Levels, Number
from daskivm.findings import Drivers
from daskivm.kernels.bins import Bins, between_squares
from daskivm.model import Model
from daskivm.solvers.selection import ranked

_ROWS = 600  # an importance is then good to about a tenth of itself
_ROWS_A_LEVEL = 50  # an index gives every row about the same ratio
_DATES = 100  # drawn; they then hold every month and weekday, and nearly every hour
_QUANTILES = np.array([0.1, 0.9])
_LEAST_IMPORTANCE = 0.01  # trees split on every column now and then, by chance
_FOLLOWS = 0.7  # the share of the log deviation's variance that the mean's level must explain


def find_drivers(model: Model, x: np.ndarray) -> Drivers:
    """Sobol's total effects on the log deviation h, by Jansen's estimator. x holds the model's columns.

    A column's importance is in proportion to E (h(x) - h(x with that column redrawn))^2.
    """
    rng, functions = np.random.default_rng(0), model.functions
    rows, columns = x[rng.permutation(len(x))[:_ROWS]], functions.columns_at(functions.spread_places)
    # Draws by rank reach both ends of a column, so even a rare indicator is seen to change.
    ranks = rng.permutation(np.linspace(0, len(x) - 1, len(rows)).astype(int))
    h, (effects, ratios) = np.log(model.predict_std(rows)), np.zeros((2, len(columns)))
    for k, place in enumerate(np.searchsorted(model.columns, columns)):
        ordered = np.sort(x[:, place])
        effects[k] = np.mean((_with_column(model, rows, place, ordered[None, ranks]) - h) ** 2)
        ratios[k] = _ratio(model, rows, place, ordered)
    in_index = np.isin(columns, functions.columns_at(functions.spread_index.columns))
    kept = np.flatnonzero((effects > _LEAST_IMPORTANCE * effects.sum()) | (in_index & (effects > 0)))
    importance = effects[kept] / effects[kept].sum()
    order = ranked(importance)
    return Drivers(columns[kept[order]], importance[order], ratios[kept[order]])


def _ratio(model: Model, rows: np.ndarray, place: int, ordered: np.ndarray) -> float:
    """exp E (h(x with the column high) - h(x with it low)); for levels, the loudest and the quietest.

    A gap counts as a level where it matters more than the value does.
    """
    encoding = model.functions.schema.by_column.get(model.columns[place])
    real = ordered[np.isfinite(ordered)]
    if not len(real):  # only the lightest rows have a value
        return 1.0
    if isinstance(encoding, Levels):
        levels = np.append(encoding.keys, np.setdiff1d(encoding.seen, encoding.keys)[:1])
    elif isinstance(encoding, Calendar):
        levels = np.append(np.random.default_rng(0).choice(real, _DATES), [np.nan] * encoding.trend.marked)
    else:
        low, high = real[np.round(_QUANTILES * (len(real) - 1)).astype(int)]
        values = [low, high] if high > low else [real[0], real[-1]]
        values += [encoding.fill, np.nan] if isinstance(encoding, Number) and encoding.marked else []
        h = _with_column(model, rows, place, np.array(values)[:, None]).mean(axis=1)
        return float(np.exp(max(h[1] - h[0], np.ptp(h[2:]) if len(h) > 2 else 0, key=abs)))
    return float(
        np.exp(np.ptp(_with_column(model, rows[:_ROWS_A_LEVEL], place, levels[:, None]).mean(axis=1)))
    )


def _with_column(model: Model, rows: np.ndarray, place: int, values: np.ndarray) -> np.ndarray:
    """h, shape (m, n), with the column set to each of m `values`: of shape (m, n), or (m, 1)."""
    x = np.tile(rows, (len(values), 1, 1))
    x[:, :, place] = values
    return np.log(model.predict_std(np.concatenate(x))).reshape(x.shape[:2])


def follows_mean(mean: np.ndarray, log_variance: np.ndarray) -> bool:
    """Whether the spread is mostly a function of the fitted mean, by the correlation ratio over its bins."""
    bins, centred = Bins.of(mean), log_variance - log_variance.mean()
    explained = between_squares(bins.sums(centred), bins.counts)
    return bool(np.ptp(log_variance) > 0 and explained > _FOLLOWS * centred @ centred)
