"""Says in plain words whether new rows have moved away from a model."""

from collections.abc import Iterator

import numpy as np

from daskivm.model.predictions import COVERAGE
from daskivm.stages.evaluation import ScoreSums

_TOLERANCES = np.array([0.03, 0.25, 0.1])  # in coverage, place and size; less would mislead nobody
_ERRORS = 3.7  # chance passes one of the three in one batch of 1,500
_FEWEST_ROWS = 20  # their mean is then roughly normal
# The least deviation of each a row, as under normal noise; rows that all err alike would show none.
_DEVIATIONS = np.array([0.3, 1.0, 0.75])


def drift_cautions(sums: ScoreSums, fitted_rows: float) -> Iterator[str]:
    """A departure must matter, and lie beyond the chance of both these rows and the `fitted_rows`."""
    assert sums.departures is not None and sums.departure_squares is not None
    rows, means = sums.weight**2 / sums.weight_squares, sums.departures / sums.weight
    deviations = np.sqrt(np.maximum(sums.departure_squares / sums.weight - means**2, _DEVIATIONS**2))
    bars = np.maximum(_ERRORS * deviations * np.sqrt(1 / rows + 1 / fitted_rows), _TOLERANCES)
    coverage, place, size = means * (np.abs(means) > bars) * (rows >= _FEWEST_ROWS)
    if coverage:
        held, fault = sums.figures()["coverage"], "wide" if coverage > 0 else "narrow"
        yield _moved(
            "coverage", f"the {COVERAGE:.0%} intervals hold {held:.0%} of these rows, and are too {fault}"
        )
    if size:
        times = f"{'at least ' if size > 1 else ''}{1 + size:.2g} times"  # the far rows were held in
        yield _moved("spread", f"these rows lie {times} as far from their predictions as the model expects")
    if place:
        where = f"{abs(place):.2g} standard deviations {'above' if place > 0 else 'below'}"
        yield _moved("mean", f"on average these rows lie {where} their predictions")


def _moved(what: str, how: str) -> str:
    return f"The {what} has moved since the fit: {how}. Fit again, with rows like these."
