"""What a user should know before trusting a fit. Each caution is plain, and has its way out."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from daskivm.errors import counted_rows, listed
from daskivm.kernels.codes import IN_Y, Code
from daskivm.kinds import MOST_LEVELS
from daskivm.model.encoding import Calendar, Levels
from daskivm.model.pockets import Pocket
from daskivm.sources.choice import folded
from daskivm.stages.adaptive.findings.twins import find_twins
from daskivm.stages.adaptive.findings.verdict import Judgement
from daskivm.stages.adaptive.indices.state import MEAN, FitState, Role
from daskivm.stages.adaptive.sample.rows import Sample

FEW_GROUPS_OPENING = "There are only"
FEW_GROUPS = 15  # their standard errors are then uncertain by a fifth, and the test loses much power
_DATE_NAME = re.compile(r"(?<![a-z])(date|datum|day|time|timestamp)(?![a-z])|(?-i:Date)", re.IGNORECASE)
_DATE_NUMBERS = ((25_569, 54_789), (19_000_101, 20_991_231))  # serial numbers from 1970 to 2050; YYYYMMDD
_FEW_ROWS = 100  # effective ones
_SLIGHT_WEIGHT = 1e-4  # in an index of unit deviation; far above what rounding gives


def cautions(
    state: FitState, judgement: Judgement, moving: dict[Role, np.ndarray], pockets: Sequence[Pocket]
) -> list[str]:
    """All the cautions. `moving` holds each index's columns that moved between parts of the rows."""
    return [
        *_of_verdict(state, judgement),
        *_of_pockets(state.sample, pockets),
        *_of_values(state.sample),
        *_of_gaps(state.sample),
        *_of_pooled_levels(state.sample),
        *_of_rows(state),
        *_of_indices(state, moving),
    ]


def _of_verdict(state: FitState, judgement: Judgement) -> Iterator[str]:
    if state.is_exact:
        yield (
            f"{state.sample.draw.table.target!r} is an exact function of the columns, up to rounding, so it "
            "has no spread to explain. Check whether it is computed from "
            f"{listed(map(repr, _in_mean(state)))}, or one of those from it, and leave that column out."
        )
    elif judgement.missed_share is not None:
        mean = "The mean index" if state.index_is_mean else "Your mean regressor"
        yield (
            f"{mean} misses part of the mean: about {judgement.missed_share:.0%} of the residual variance is "
            'predictable, and would pass for spread. Fit again with mean="auto" (--mean auto).'
        )
    elif judgement.only_shape:
        yield (
            "The shape of the noise changes along the variance index, but its standard deviation hardly "
            "does. Judge risk by the intervals, not by the deviation."
        )
    elif judgement.only_nearby:
        yield (
            "Some stretches of rows are louder than others, and the predictions use that. But neighbouring "
            "rows are dependent, so the columns named for it may only mark those stretches. If the order of "
            "the rows means nothing, pass serial=False (--no-serial); or else add rows from more stretches."
        )
    elif judgement.verdict == "unclear":
        yield (
            "The residuals' spread changes no more than errors of the fitted mean could make it, so the "
            "columns named for it may only be those of the mean. Add rows, or columns that describe the "
            "mean's shape (its thresholds or products), and fit again."
        )
    if state.trees_error is not None:
        yield (
            f"The data called for trees, but LightGBM would not load ({state.trees_error}), so the fit went "
            "on without them. Install its OpenMP library (`apt-get install libgomp1`, `dnf install libgomp` "
            "or `brew install libomp`), run `pip install lightgbm`, and fit again."
        )


def _in_mean(state: FitState) -> list[str]:
    """The names of its columns. With no noise to judge them by, an index also selects some for rounding."""
    functions = state.functions()
    places = functions.mean.columns
    if state.index_is_mean:
        places = places[np.abs(functions.mean_index.directions[:, 0]) > _SLIGHT_WEIGHT]
    return list(map(state.sample.draw.table.column_name, functions.columns_at(places)))


def _of_pockets(sample: Sample, pockets: Sequence[Pocket]) -> Iterator[str]:
    def described(pocket: Pocket) -> str:
        feature, low, high, factor = pocket
        place = int(np.searchsorted(sample.scaling.columns, feature))
        name = sample.draw.feature_names[feature]
        end, side = (high, "at most") if low is None else (low, "at least")
        assert end is not None
        label = sample.label(place, end)
        where = repr(label) if place in sample.factors else f"{side} {label}"
        return f"{factor:.3g} times as large where {name!r} is {where}"

    if pockets:
        yield (
            "A few rows are far louder than the rest of the model says. Their standard deviation is "
            f"{listed(map(described, pockets), len(pockets))}. Predictions allow for that, but the "
            "verdict and the drivers leave it out. Check whether those rows are errors, or a special case."
        )


def _of_gaps(sample: Sample) -> Iterator[str]:
    schema, name, gaps = sample.draw.schema, sample.draw.table.column_name, sample.draw.gaps
    if filled := [
        j for j in np.intersect1d(sample.draw.columns, np.flatnonzero(gaps)).tolist() if schema.fills_gaps(j)
    ]:
        counts = (f"{name(j)!r} ({counted_rows(gaps[j])})" for j in filled)
        yield (
            f"A typical value stands in for gaps too few to have an effect of their own: {listed(counts)}. "
            'Check those cells, or leave such rows out with missing="drop" (--missing drop).'
        )
    dates = (
        (j, encoding.codes) for j, encoding in schema.by_column.items() if isinstance(encoding, Calendar)
    )
    if codes := [
        f"{np.datetime64(int(code), 's').astype('M8[D]')} in {name(j)!r}"
        for j, some in dates
        for code in some
    ]:
        yield (
            f"A repeated date far from all others was taken for a missing-value code, and counts as a gap: "
            f"{listed(codes)}. If it is real, give the date as a number."
        )


def _of_pooled_levels(sample: Sample) -> Iterator[str]:
    for feature, factor in sample.draw.schema.factors.items():
        if len(factor.seen) >= MOST_LEVELS and (pooled := sample.n_rows - factor.rows.sum()) > 0:
            yield (
                f"{sample.draw.feature_names[feature]!r} has over {MOST_LEVELS:,} levels. The rest, with "
                f"about {pooled / sample.n_rows:.0%} of the rows, are pooled: they count as the typical "
                "level, and predictions call them unseen. Merge levels, or split the table by this column."
            )


def _of_values(sample: Sample) -> Iterator[str]:
    def described(code: Code) -> str:
        where = (
            sample.draw.table.target if code.column == IN_Y else sample.draw.table.column_name(code.column)
        )
        return (
            f"{code.value:.10g} in {where!r} ({'' if sample.draw.complete else 'about '}{code.rows:,} rows)"
        )

    filled = [code for code in sample.codes if code not in sample.draw.dropped_codes]
    for codes, fate in (
        (sample.draw.dropped_codes, "those rows were left out"),
        (filled, "the column's mean was used in its place"),
    ):
        if codes:
            yield (
                f"A repeated value far from all others was taken for a missing-value code, and {fate}: "
                f"{listed(map(described, codes))}. Replace a code by NaN; if the value is real, give it a "
                "0/1 column of its own, or use ranks."
            )
    if dated := list(_numbered_dates(sample)):
        yield (
            f"{listed(map(repr, dated))} may hold dates, as a spreadsheet's serial numbers or as YYYYMMDD, "
            "but was read as a number. Write dates as 2024-01-31 to get terms for the month and weekday."
        )
    if slips := list(_misspelt_levels(sample)):
        yield (
            f"Some rare levels differ from a common one only in how they are typed: {listed(slips, 3)}. They "
            "count as other levels. If they mean the same, spell them alike."
        )
    y = sample.batch.y
    if np.all((y == y.min()) | (y == y.max())):
        yield (
            f"{sample.draw.table.target!r} is binary: it takes only two values, so its spread is fixed by "
            "its mean and says nothing more. Use a classifier, such as logistic regression."
        )


def _misspelt_levels(sample: Sample) -> Iterator[str]:
    for j, encoding in sample.draw.schema.by_column.items():
        if isinstance(encoding, Levels):
            common = {folded(label).rstrip("."): label for label in encoding.labels}
            for name in sorted({*(sample.draw.table.columns[j].levels or {}).values()} - {*encoding.labels}):
                if like := common.get(folded(name).rstrip(".")):
                    yield f"{name!r} beside {like!r} in {sample.draw.table.column_name(j)!r}"


def _numbered_dates(sample: Sample) -> Iterator[str]:
    for values, j in zip(sample.inputs.T, sample.draw.columns, strict=True):
        if j not in sample.draw.schema.kinds and _DATE_NAME.search(name := sample.draw.table.column_name(j)):
            least, greatest = np.fmin.reduce(values), np.fmax.reduce(values)
            if any(low <= least and greatest <= high for low, high in _DATE_NUMBERS):
                yield name


def _of_rows(state: FitState) -> Iterator[str]:
    sample, clustering = state.sample, state.sample.clustering
    if sample.copied_share:
        fate = (
            "so each counts once, with its copies' weight"
            if sample.draw.complete
            else "which overstates the evidence"
        )
        yield (
            f"Many rows are exact duplicates of others, {fate}. Check for a faulty join, and remove the "
            "repeats (drop_duplicates)."
        )
    if clustering.serial_rows and state.settings.serial is None:
        rows = (
            "that lie among these, not after them" if state.interleaved else "in new stretches of the table"
        )
        yield (
            "Neighbouring rows are dependent (serial correlation in the residuals or in their size), so "
            f"tests and errors allow for that. Intervals are for rows {rows}. If the order is time, confirm "
            "it with serial=True (--serial); if it means nothing, pass serial=False (--no-serial); and if "
            "the rows come in groups, name them (--group)."
        )
    if (fewest := min(map(len, clustering.edges), default=FEW_GROUPS)) < FEW_GROUPS:
        yield (
            f"{FEW_GROUPS_OPENING} {fewest} groups, so tests are weak and standard errors are "
            "rough. Use finer groups if they are independent, or give the group as columns of X."
        )
    if sample.effective_size < min(_FEW_ROWS, len(sample) / 2):
        yield (
            f"The weights leave the worth of only {sample.effective_size:.0f} rows. Cap the largest weights."
        )


def _of_indices(state: FitState, moving: dict[Role, np.ndarray]) -> Iterator[str]:
    found, asked = state.spread.function.n_indices, state.settings.n_indices or 0
    if 0 < found < asked:
        spare = listed(range(found + 1, asked + 1))
        yield (
            f"The data supports only {found} of the {asked} variance indices. Index {spare} is unsupported: "
            'predictions do not use it, and its errors are 1. Fit again with n_indices="auto".'
        )
    terms, table = state.sample.draw.feature_names, state.sample.draw.table
    for role, columns in moving.items():
        name = "mean" if role is MEAN else "variance"
        if len(columns):
            yield (
                f"The {name} index is unstable: another sample of these rows gives very different "
                f"coefficients for {listed(repr(table.column_name(j)) for j in columns)}. Its errors are "
                "widened to cover that. Read drivers() and the predictions, not the coefficients, or remove "
                "overlapping columns."
            )
        # In a wide table, the drivers name their twins; and a background shares out the mean's.
        is_told = state.sample.draw.background or (state.sample.draw.screened and role is not MEAN)
        if not is_told and (twins := find_twins(state, role)):
            pairs = (f"{terms[j]!r} from {terms[k]!r} (correlation {rho:.3f})" for j, k, rho in twins)
            yield (
                f"In the {name} index the data cannot tell {listed(pairs, 3)}. The first was chosen, and its "
                "error does not count that choice. Read it as either, or keep only one of the pair."
            )
