"""Splits each row's log deviation h among the drivers, by Shapley values.

A set of drivers is worth the mean of h when the others take typical values, apart from each other. A driver
gets its mean gain over the orders in which they could join. Each order is drawn with its reverse and with
one reference row, which is exact if no more than two drivers act together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskivm.kernels.batch import batches
from daskivm.links.function import Rows
from daskivm.model.predictor import Model

OTHER = "(other)"
_PAIRS = (12, 6, 4)  # of orders; each divides the number of a model's stand-ins
_PREDICTIONS = 36  # for a row, unless its drivers are too many even for the fewest pairs
_GRID = 4096  # points, at which the link of a single index is tabled
_CENTRING_COPIES = 50  # of the stand-ins; a driver's mean is then good to a twentieth of its interactions


@dataclass(frozen=True, eq=False)
class _TabledLink:
    """h along a single index that alone sets the spread. It costs a small part of a prediction."""

    weights: np.ndarray  # on z, in steps of the grid
    start: float
    h: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "_TabledLink | None":
        functions, index = model.functions, model.functions.spread_index
        if index.n_indices != 1 or functions.spread_correction or model.noise.gives_std:
            return None
        low, high = model.calibration.index_bounds[:, 0]
        grid, step = np.linspace(2 * low - high, 2 * high - low, _GRID, retstep=True)
        weights = index.directions_over(np.arange(len(functions.scaling.columns)))[:, 0]
        return cls(weights / step, grid[0] / step, np.log(model.std_at(grid[:, None]))) if step else None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        steps = np.clip(z @ self.weights - self.start, 0, _GRID - 2)
        below = steps.astype(np.intp)
        return self.h[below] + (steps - below) * np.diff(self.h)[below]


@dataclass(frozen=True, eq=False)
class Explanation:
    """A function of rows x of the model's columns."""

    model: Model
    link: _TabledLink | None
    players: Sequence[np.ndarray]  # the places of each driver's features
    references: np.ndarray  # (pairs, features)
    orders: np.ndarray  # (pairs, players)
    centre: np.ndarray  # (players,), the mean gains at typical rows, which exact values would not have
    typical: float  # the geometric mean of the deviation at those

    @classmethod
    def of(cls, model: Model, drivers: Sequence[Sequence[int]], covariance: np.ndarray) -> "Explanation":
        """Each of the `drivers` lists the table's columns that move as one. `covariance` is the features'."""
        assert model.stand_ins is not None
        rng, functions, k = np.random.default_rng(0), model.functions, len(drivers)
        columns = functions.schema.column_of(functions.scaling.columns)
        players = [np.flatnonzero(np.isin(columns, driver)) for driver in drivers]
        twins = [places for places in players if len(set(columns[places])) > 1]
        link = _TabledLink.of(model)
        affordable = (count for count in _PAIRS if link or count * (2 * k - 1) <= _PREDICTIONS)
        pairs = next(affordable, _PAIRS[-1])
        evenly_spaced = model.stand_ins[
            ((np.arange(pairs) + 1 / 2) * len(model.stand_ins) / pairs).astype(int)
        ]
        orders = np.array([np.roll(np.arange(k), shift) for shift in range(pairs)]).reshape(pairs, k)
        for start in range(0, pairs, max(k, 1)):  # in each run of k orders, each driver has each place once
            orders[start : start + k] = rng.permutation(k)[orders[start : start + k]]
        references = _shuffled(evenly_spaced, twins, covariance, rng)
        plain = cls(model, link, players, references, orders, np.zeros(k), 1.0)
        typical = _shuffled(np.repeat(model.stand_ins, _CENTRING_COPIES, axis=0), twins, covariance, rng)
        rows = functions.rows_of(typical)
        return replace(
            plain,
            centre=plain._gains(rows).mean(axis=0),
            typical=model.typical_widening * float(np.exp(plain._h(rows).mean())),
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The factors whose product is the deviation over the `typical` one, shape (n, players + 1)."""
        functions, logs = self.model.functions, np.zeros((len(x), len(self.players) + 1))
        for some in batches(len(x)):
            rows = functions.rows(x[some])
            logs[some, :-1] = self._gains(rows) - self.centre + self._widenings(rows)
        logs[:, -1] = np.log(self.model.predict_std(x) / self.typical) - logs.sum(axis=1)
        return np.exp(logs)

    def _gains(self, rows: Rows) -> np.ndarray:
        """Features that are no driver's keep the row's own values."""
        gains = np.zeros((len(rows.x), len(self.players)), order="F")
        if not self.players:
            return gains
        whole, references = self._h(rows), self.model.functions.rows_of(self.references)
        mixed = Rows(np.array(rows.x, order="F"), np.array(rows.z, order="F"))
        playing = np.concatenate(self.players)
        has_others = not np.isin(self.model.spread_places, playing).all()
        for k, order in enumerate(self.orders.tolist()):
            mixed.x[:, playing], mixed.z[:, playing] = references.x[k, playing], references.z[k, playing]
            empty = self._h(mixed if has_others else Rows(mixed.x[:1], mixed.z[:1]))
            # The drivers join in order. Then they leave in the same order, which is to join in reverse.
            gains += self._changes(mixed, rows, order, empty, whole)
            gains -= self._changes(mixed, Rows(references.x[[k]], references.z[[k]]), order, whole, empty)
        return gains / (2 * len(self.orders))

    def _changes(
        self, mixed: Rows, source: Rows, order: list[int], first: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        """The changes of h from `first` to `last`, as each player in `mixed` takes the source's values."""
        changes, before = np.zeros((len(mixed.x), len(order)), order="F"), first
        for player in order:
            places = self.players[player]
            mixed.x[:, places], mixed.z[:, places] = source.x[:, places], source.z[:, places]
            after = last if player == order[-1] else self._h(mixed)
            changes[:, player], before = after - before, after
        return changes

    def _h(self, rows: Rows) -> np.ndarray:
        if self.link is None:
            return np.log(self.model.spread(rows))
        return self.link(self.model.functions.for_spread(rows).z)

    def _widenings(self, rows: Rows) -> np.ndarray:
        """The logs of the pockets' and horizons' factors that belong to each driver."""
        features, logs = self.model.functions.scaling.columns, np.zeros((len(rows.x), len(self.players)))
        for widener in self.model.wideners:
            for player, places in enumerate(self.players):
                if widener.feature in features[places]:
                    logs[:, player] += np.log(widener.widening(rows.x, features))
        return logs


def _shuffled(
    ordered: np.ndarray, twins: Sequence[np.ndarray], covariance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each column of rising values apart from the others; but twins rise or fall together."""
    ranks = rng.permuted(np.tile(np.arange(len(ordered))[:, None], ordered.shape[1]), axis=0)
    for places in twins:
        first = ranks[:, places[:1]]
        ranks[:, places] = np.where(covariance[places[0], places] < 0, len(ordered) - 1 - first, first)
    return np.take_along_axis(ordered, ranks, axis=0)
