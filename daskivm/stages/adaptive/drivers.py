"""Which columns move the predicted spread, through the indices and the corrections alike."""

import numpy as np

from daskivm.findings import Drivers
from daskivm.kernels.bins import Bins, between_squares
from daskivm.links.function import Rows
from daskivm.model import Model
from daskivm.solvers.selection import ranked

_ROWS = 600  # an importance is then good to about a tenth of itself
_QUANTILES = np.array([0.1, 0.9])
_LEAST_IMPORTANCE = 0.01  # trees split on every column now and then, by chance
_FOLLOWS = 0.7  # the share of the log deviation's variance that the mean's level must explain


def find_drivers(model: Model, x: np.ndarray, read: np.ndarray) -> Drivers:
    """Sobol's total effects on the log deviation h, by Jansen's estimator. The model reads x[:, read].

    A column's importance is in proportion to E (h(x) - h(x with that column redrawn))^2. Its ratio is
    exp E (h(x with it high) - h(x with it low)).
    """
    rng = np.random.default_rng(0)
    rows, places = (
        model.functions.rows(x[rng.permutation(len(x))[:_ROWS]][:, read]),
        model.functions.spread_places,
    )
    # Draws by rank reach both ends of a column, so even a rare indicator is seen to change.
    ranks = rng.permutation(np.linspace(0, len(x) - 1, len(rows.x)).astype(int))
    h, (effects, ratios) = np.log(model.std_of(rows)), np.zeros((2, len(places)))
    columns, thrice = np.sort(x.T[read[places]]), Rows(*(np.tile(one, (3, 1)) for one in rows))
    for k, (j, ordered) in enumerate(zip(places, columns, strict=True)):
        low, high = ordered[np.round(_QUANTILES * (len(x) - 1)).astype(int)]
        low, high = (low, high) if high > low else ordered[[0, -1]]
        values = np.concatenate([ordered[ranks], np.repeat([low, high], len(h))])
        redrawn, at_low, at_high = _with_column(model, thrice, j, values).reshape(3, -1)
        effects[k], ratios[k] = np.mean((redrawn - h) ** 2), np.exp(np.mean(at_high - at_low))
    in_index = np.isin(places, model.functions.spread_index.columns)
    kept = np.flatnonzero((effects > _LEAST_IMPORTANCE * effects.sum()) | (in_index & (effects > 0)))
    importance = effects[kept] / effects[kept].sum()
    order = ranked(importance)
    return Drivers(model.columns[places[kept[order]]], importance[order], ratios[kept[order]])


def _with_column(model: Model, rows: Rows, place: int, values: np.ndarray) -> np.ndarray:
    x, z = rows.x.copy(), rows.z.copy()
    x[:, place] = values
    z[:, [place]] = model.functions.scaling.only(np.array([place]))(x[:, [place]])
    return np.log(model.std_of(Rows(x, z)))


def follows_mean(mean: np.ndarray, log_variance: np.ndarray) -> bool:
    """Whether the spread is mostly a function of the fitted mean, by the correlation ratio over its bins."""
    bins, centred = Bins.of(mean), log_variance - log_variance.mean()
    explained = between_squares(bins.sums(centred), bins.counts)
    return bool(np.ptp(log_variance) > 0 and explained > _FOLLOWS * centred @ centred)
