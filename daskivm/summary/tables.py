"""A fitted estimator's drivers, coefficients and levels as DataFrames."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from daskivm.errors import InputError, require_choice, suggestion
from daskivm.kernels.robust import Z_90, Z_95
from daskivm.links.stack import CorrectedMean
from daskivm.model.findings import Drivers, ReportedIndex
from daskivm.model.functions import Functions
from daskivm.model.levels import LevelEffects
from daskivm.model.schema import Schema
from daskivm.summary.facts import (
    DRIVER_FIGURES,
    column_names,
    driver_rows,
    feature_names,
    index_rows,
    term_names,
)

if TYPE_CHECKING:
    import pandas as pd

_OLDER = "This model was saved in format 2, which holds no {}. Fit it again."


def driver_table(estimator: Any, beyond_mean: bool) -> "pd.DataFrame":
    import pandas as pd

    findings, drivers = estimator._findings, estimator._findings.drivers
    if drivers is None:
        raise InputError("This model was saved in format 1, which holds no drivers. Fit it again.")
    if beyond_mean and drivers.lower is None:
        raise InputError(_OLDER.format("drivers beyond the mean"))
    if beyond_mean and findings.following:
        drivers = findings.following.beyond
    rows = driver_rows(column_names(estimator), drivers)
    names = pd.Index([row["name"] for row in rows], name="column", dtype=object)
    return pd.DataFrame(rows, names, list(DRIVER_FIGURES), dtype=float)


def coef_table(estimator: Any, which: str, number: int, by: str) -> "pd.DataFrame":
    import pandas as pd

    index = estimator._findings.mean_index if which == "mean" else estimator._findings.variance_index
    if by == "term":
        indices = index_rows(term_names(estimator), index) or [[]]
    else:
        indices = index_rows(column_names(estimator), _by_column(index, estimator._schema)) or [[]]
    require_choice("number", number, range(len(indices)))
    fields = ["coefficient", "se", "lower", "upper", "standardised", "standardised_se"]
    names = pd.Index([row["name"] for row in indices[number]], name=by, dtype=object)
    table = pd.DataFrame(indices[number], names, fields, dtype=float)
    table = table.replace({"se": 0.0, "standardised_se": 0.0}, np.nan)  # format 1 left some unestimated
    return table.assign(lower=table.coefficient - Z_95 * table.se, upper=table.coefficient + Z_95 * table.se)


def _by_column(index: ReportedIndex, schema: Schema) -> ReportedIndex:
    """An older model has it only if each term in the index is a plain column."""
    if index.by_column:
        return index.by_column
    columns = schema.column_of(index.columns)
    if np.isin(columns, schema.encoded).any():
        raise InputError(_OLDER.format("weights by column"))
    return replace(index, columns=columns)


def level_table(estimator: Any, column: str | int) -> "pd.DataFrame":
    import pandas as pd

    functions, columns = estimator._model.functions, feature_names(estimator)
    if not isinstance(column, str):
        require_choice("column (unless a name)", column, range(len(columns)))
        column = columns[column]
    names = functions.schema.feature_names(columns)
    known = {names[feature]: feature for feature in functions.schema.factors}
    if column not in known:
        if any(name.startswith(f"{column}=") for name in names):
            raise InputError(_OLDER.format("effects by level"))
        way_out = (
            suggestion(column, list(known)) if known else "To make a number one, name it in categorical."
        )
        raise InputError(f"{column!r} is not a category of this model, nor a part of a date. {way_out}")
    factor = functions.schema.factors[known[column]]
    mean, spread = (
        next(effects for effects in levels if effects.feature == known[column])
        for levels in (functions.mean_levels, functions.spread_levels)
    )
    own, reach = spread.effects[:-1], Z_90 * spread.errors_against_typical(factor.rows > 0)
    h = _predicted_effects(estimator._findings.drivers, mean, spread)
    table = pd.DataFrame(
        {
            "rows": factor.rows,
            "mean_effect": functions.y_scale * _mean_effects(functions, mean),
            "std_ratio": np.exp(h / 2),
            "lower": np.exp((np.minimum(h, own) - reach) / 2),
            "upper": np.exp((np.maximum(h, own) + reach) / 2),
        },
        pd.Index(factor.spellings, name="level", dtype=object),
    )
    return table[table.rows > 0].sort_values("std_ratio", ascending=False, kind="stable")


def _mean_effects(functions: Functions, levels: LevelEffects) -> np.ndarray:
    """Each level's effect on the mean at the typical row: its own, and its interactions' mean there."""
    mean, own, features = functions.mean, levels.effects[:-1], functions.scaling.columns.tolist()
    if not (isinstance(mean, CorrectedMean) and mean.interactions) or levels.feature not in features:
        return own
    counts = {
        features.index(k): factor.rows for k, factor in functions.schema.factors.items() if k in features
    }
    place = features.index(levels.feature)
    added = np.sum([term.by_level(place, counts) for term in mean.interactions.terms], axis=0)
    return own + added - added[counts[place] > 0].mean()


def _predicted_effects(drivers: Drivers, mean: LevelEffects, spread: LevelEffects) -> np.ndarray:
    """Each level's effect on the log-variance as the predictions show it, centred as its own effects are.

    A level that was not measured, as one of very many or a later one, gets a line in its two effects.
    """
    own = spread.effects[:-1]
    if drivers.by_level is None:  # format 3
        return own
    measured = next((table for table in drivers.by_level if table.feature == spread.feature), None)
    if measured is None:
        return np.zeros(len(own))
    codes, values = measured.codes, 2 * measured.log_std
    design = np.column_stack([np.ones(len(own)), own, mean.effects[:-1]])
    h = design @ np.linalg.lstsq(design[codes], values)[0]
    h[codes] = values
    return h - np.mean(h[codes] - own[codes])
