"""A model's scores for each level of a column, or for each tenth of a number."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from daskivm.kernels.keyed import KeyedSums
from daskivm.kernels.statistic import merge
from daskivm.kinds import DATES, Kind
from daskivm.model.encoding import GAP_KEY, keyed
from daskivm.sources.columns.census import Column
from daskivm.spelling import spelled, spelled_date
from daskivm.stages.evaluation import ScoreSums

_KEPT = 200_000  # values, at least half of which place the tenths
_FEW_VALUES = 20  # a number with so few is told by value


def scores_by(
    column: Column,
    values: Callable[[], Iterable[np.ndarray]],
    scores: Iterable[np.ndarray],
    weights: Iterable[np.ndarray],
) -> list[dict[str, Any]]:
    """The rows come in pieces of any length, and the `values` may be read twice. `weights` may be empty."""
    edges = None if column.kind is Kind.CATEGORY else _tenths(values())
    total: KeyedSums | None = None
    next_values, next_weights = _Reader(values()), _Reader(weights)
    for piece in scores:
        own, weight = next_values.take(len(piece)), next_weights.take(len(piece))
        if edges is not None:
            own = np.where(np.isfinite(own), np.searchsorted(edges[1:-1], own), np.nan)
        weight = weight if len(weight) else np.ones(len(piece))
        used = np.isfinite(piece).all(axis=1) & (weight > 0)
        keys, place = np.unique(keyed(own[used]), return_inverse=True)
        terms = [np.ones(len(place)), *(piece[used] * weight[used, None]).T]
        sums = np.column_stack([np.bincount(place, term, len(keys)) for term in terms])
        total = merge(total, KeyedSums(keys, sums.astype(float)))
    assert total is not None
    found = [
        {"level": _label(key, column, edges)} | ScoreSums(int(sums[0]), sums[1:]).figures()
        for key, sums in zip(total.keys.tolist(), total.values, strict=True)
    ]
    return sorted(found, key=lambda level: level["coverage"]) if column.kind is Kind.CATEGORY else found


class _Reader:
    def __init__(self, pieces: Iterable[np.ndarray]) -> None:
        self._pieces: Iterator[np.ndarray] = iter(pieces)
        self._waiting = np.empty(0)

    def take(self, count: int) -> np.ndarray:
        while len(self._waiting) < count and (piece := next(self._pieces, None)) is not None:
            self._waiting = np.append(self._waiting, piece)
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken


def _tenths(pieces: Iterable[np.ndarray]) -> np.ndarray | None:
    """The least value, the distinct deciles, and the greatest; None if there are only a few values."""
    rng, kept, rate, distinct = np.random.default_rng(0), np.empty(0), 1.0, np.empty(0)
    for piece in pieces:
        real = piece[np.isfinite(piece)]
        distinct = np.delete(np.union1d(distinct, real), np.s_[_FEW_VALUES:-1])
        kept = np.append(kept, real[rng.random(len(real)) < rate])
        while len(kept) > _KEPT:
            kept, rate = kept[rng.random(len(kept)) < 1 / 2], rate / 2
    if len(distinct) <= _FEW_VALUES:
        return None
    deciles = np.unique(np.quantile(kept, np.arange(1, 10) / 10, method="lower"))
    return np.array([distinct[0], *deciles[deciles < distinct[-1]], distinct[-1]])


def _label(key: float, column: Column, edges: np.ndarray | None) -> str:
    if key == GAP_KEY:
        return "(missing)"
    if edges is None:
        return spelled_date(key) if column.kind in DATES else (column.levels or {}).get(key, f"{key:.15g}")
    ends = edges[int(key) : int(key) + 2].tolist()
    low, high = (
        spelled_date(end) if column.kind in DATES else spelled(end, ends[1] - ends[0]) for end in ends
    )
    return low if low == high else f"{low} to {high}"
