"""Says in plain words whether, and where, new rows have moved away from a model."""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from daskivm.model.baseline import FEWEST_ROWS, Baseline, CellMeans, cells_of
from daskivm.model.predictions import COVERAGE
from daskivm.model.schema import Schema

_TOLERANCES = np.array([0.03, 0.25, 0.1, 0.05])  # of each departure; less would mislead nobody
_IN_A_PART = 2  # times those; a part of the rows is bound to fit worse than the whole
_LEVEL = 4e-4  # for the whole, and again for all parts together; fifty batches then pass it in 4% of streams
_MOST_PARTS = 3  # further ones mostly repeat these rows by other columns
_OTHER_ROWS = 0.1  # a total variation distance; a column's outer deciles could then be any values


class Departure(IntEnum):
    """The rows of `evaluation.departures`."""

    COVERAGE, PLACE, SIZE, ATOMS = range(4)


def drift_cautions(
    baseline: Baseline,
    new: CellMeans,
    schema: Schema,
    name: Callable[[int], str],
    rows: str = "these rows",
    *,
    were_fitted: bool = False,
) -> Iterator[str]:
    """A departure must matter, and must have changed by more than the chance of both sets of rows.

    The parts are judged by Bonferroni's rule. If the whole has moved, a part must have moved further.
    """
    old = baseline.fitted
    judged = new.rows >= FEWEST_ROWS
    # A cell that the fit hardly saw goes by the whole, and is given the error of a cell of its size.
    was_seen = (old.rows >= FEWEST_ROWS)[:, None]
    change = new.means - np.where(was_seen, old.means, old.means[0])
    if_seen = old.variances[0] / np.maximum(new.shares, np.finfo(float).eps)[:, None]
    error = np.sqrt(new.variances + np.where(was_seen, old.variances, if_seen))
    # Rows that fit better than the fitted ones did have not moved away.
    excess = np.minimum(np.sign(new.means) * change, np.abs(new.means)) * judged[:, None]
    if were_fitted:  # those lie too near to their predictions, and that is no change
        excess[new.means[:, Departure.COVERAGE] > 0, Departure.COVERAGE] = 0
        excess[new.means[:, Departure.SIZE] < 0, Departure.SIZE] = 0
    whole = (excess[0] > _TOLERANCES) & (np.abs(change[0]) > _bar(1) * error[0])
    for kind in Departure:
        if whole[kind]:
            yield _sentence(kind, new.means[0, kind], "", rows)

    further = np.minimum(np.sign(new.means) * (change - change[0] * whole), np.abs(change))
    matters = np.minimum(excess, further) > _IN_A_PART * _TOLERANCES
    z = np.where(matters, further / error, 0)
    z[z < _bar(max(int(judged.sum()) - 1, 1))] = 0
    worst = [(z[cells].max(), split, cells) for split, cells in cells_of(baseline.splits) if z[cells].any()]
    for _, split, cells in sorted(worst, key=lambda found: -found[0])[:_MOST_PARTS]:
        own = int(z[cells].max(axis=1).argmax())
        cell = cells.start + own
        kind = next(kind for kind in (Departure.SIZE, *Departure) if z[cell, kind])
        if z[cell, Departure.PLACE] >= z[cell, kind]:  # rows that are misplaced also lie far away
            kind = Departure.PLACE
        alike = np.flatnonzero(z[cells, kind] * np.sign(new.means[cells, kind] * new.means[cell, kind]) > 0)
        others = [split.label(k, schema) for k in alike.tolist() if k != own]
        where = f" where {name(split.column)} is {split.label(own, schema)}"
        which = f"{new.shares[cell]:.{int(new.shares[cell] < 0.01)}%} of {rows}"
        yield _sentence(kind, new.means[cell, kind], where, f"those, {which},", others)


def _bar(cells: int) -> float:
    return float(-ndtri(_LEVEL / (2 * len(Departure) * cells)))


def _sentence(kind: Departure, mean: float, where: str, rows: str, others: Sequence[str] = ()) -> str:
    match kind:
        case Departure.COVERAGE:
            what, fault = "coverage", "wide" if mean > 0 else "narrow"
            held = f"{max(COVERAGE + mean, 0):.0%} of {rows.rstrip(',')}"
            how = f"the {COVERAGE:.0%} intervals hold {held}, and are too {fault}"
        case Departure.PLACE:
            what, side = "mean", "above" if mean > 0 else "below"
            how = f"on average {rows} lie {abs(mean):.2g} standard deviations {side} their predictions"
        case Departure.SIZE:
            what, least = "spread", "at least " if mean > 1 else ""  # the far rows were held in
            how = f"{rows} lie {least}{1 + mean:.2g} times as far from their predictions as the model expects"
        case Departure.ATOMS:
            what, side = "share of the target's commonest values", "more" if mean > 0 else "less"
            how = f"{rows} take them {side} often than the model expects, by {100 * abs(mean):.0f} in 100"
    also = ""
    if others:
        more = f", and in {len(others) - _MOST_PARTS} more" if len(others) > _MOST_PARTS else ""
        also = f" Likewise where it is {'; '.join(others[:_MOST_PARTS])}{more}."
    return f"The {what} has moved since the fit{where}: {how}.{also} Fit again, with rows like these."


def unlike_columns(baseline: Baseline, new: CellMeans, shares: np.ndarray, times: float = 1.0) -> list[int]:
    """The columns whose cells hold other `shares` of the new rows. The distance counts so many `times`."""
    # Under chance alone, a share's mean absolute error is sqrt(2 / pi) of its standard one.
    chance = np.sqrt(2 / np.pi * shares * (1 / new.rows[0] + 1 / baseline.fitted.rows[0]))
    excess = (np.abs(new.shares - shares) - chance) / 2
    return [
        split.column
        for split, cells in cells_of(baseline.splits)
        if times * excess[cells].sum() > _OTHER_ROWS
    ]
