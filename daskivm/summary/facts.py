"""A fitted estimator's findings as plain data: what `--json` prints, and what the summary is worded from."""

from dataclasses import asdict
from typing import Any

import numpy as np

from daskivm.kinds import ADDED_COLUMNS
from daskivm.links.function import FittedFunction
from daskivm.links.stack import CorrectedMean, Stack
from daskivm.model.cross_fitted import CrossFittedRegressor
from daskivm.model.encoding import Calendar, Encoding, LeftOut, Levels
from daskivm.model.findings import Drivers, Following, ReportedIndex
from daskivm.model.functions import Functions

Facts = dict[str, Any]
DRIVER_FIGURES = ("importance", "std_ratio", "lower", "upper", "abs_ratio")
_NOT_READ = "not read; to use it, name it in beside=, or with --beside"


def feature_names(estimator: Any) -> list[str]:
    names = getattr(estimator, "feature_names_in_", None)
    return [f"x{j}" for j in range(estimator.n_features_in_)] if names is None else list(names)


def column_names(estimator: Any) -> list[str]:
    """The names of the columns, with those that a background would add."""
    return [*feature_names(estimator), *ADDED_COLUMNS]


def term_names(estimator: Any) -> list[str]:
    return [*estimator.term_names_, *ADDED_COLUMNS]


def describe(estimator: Any) -> Facts:
    """Each index lists its nonzero columns, the largest first."""
    names = column_names(estimator)
    facts = {
        "estimator": type(estimator).__name__,
        "n_features": estimator.n_features_in_,
        "n_samples": estimator.n_samples_,
        "n_dropped": estimator.n_dropped_,
        "n_truncated": estimator.n_truncated_,
        "n_passes": estimator.n_passes_,
        "n_indices": estimator.variance_index_.shape[1],
    }
    if not hasattr(estimator, "heteroscedasticity_pvalue_"):
        mean, *spreads = (
            _terms(names, np.arange(len(index)), {"coefficient": index})
            for index in (estimator.mean_index_, *estimator.variance_index_.T)
        )
        return facts | {"mean_index": mean, "variance_indices": spreads}

    functions, findings = estimator._model.functions, estimator._findings
    encodings = functions.schema.by_column.items()
    terms = term_names(estimator)
    in_use = [
        terms[j] for j in functions.schema.first_term(functions.scaling.columns[functions.index_places])
    ]
    references = (pair for j, encoding in encodings for pair in _references(names[j], encoding))
    [mean], spreads = (index_rows(terms, index) for index in (findings.mean_index, findings.variance_index))
    [mean_columns], spread_columns = (
        index_rows(names, index.by_column) if index.by_column else index_rows(terms, index)
        for index in (findings.mean_index, findings.variance_index)
    )
    drivers = driver_rows(names, findings.drivers)
    if findings.holdout:
        facts["holdout"] = dict(findings.holdout)
    return facts | {
        "target": findings.target,
        "verdict": findings.verdict,
        "heteroscedasticity_pvalue": findings.pvalue,
        "heteroscedastic": findings.verdict == "varies",
        "cautions": list(findings.cautions),
        "drivers": drivers,
        "effects": _effects(names, findings.drivers),
        "combinations": [combination._asdict() for combination in findings.combinations],
        "following": _following(names, findings.following),
        "unseen_ratio": findings.unseen_ratio,
        "only_shape": findings.only_shape,
        "exact": findings.exact,
        "small_effects": {
            "mean": findings.small_effects,
            "spread": sum(row["importance"] for row in drivers if row["name"] in ADDED_COLUMNS) or None,
        },
        "r_squared": findings.r_squared,
        "gain": findings.gain,
        "left_out": {names[j]: encoding.why for j, encoding in encodings if isinstance(encoding, LeftOut)}
        | dict.fromkeys(estimator._unread, _NOT_READ),
        "references": {
            name: level for name, level in references if any(t.startswith(f"{name}=") for t in in_use)
        },
        "index_share": findings.index_share,
        "follows_mean": findings.follows_mean,
        "corrections": _corrections(functions),
        "index_varies": functions.spread_index.n_indices > 0,
        "n_supported": functions.spread_index.n_indices,
        "by_group": findings.by_group,
        "serial": findings.by_run,
        "mean_varies": functions.mean_index.n_indices > 0,
        "mean_regressor": _regressor_name(functions.mean),
        "predicted_std": dict(zip(("low", "median", "high"), findings.std_range.tolist(), strict=True)),
        "mean_index": mean,
        "variance_indices": spreads,
        "mean_columns": mean_columns,
        "variance_columns": spread_columns,
    }


def index_rows(names: list[str], index: ReportedIndex) -> list[list[Facts]]:
    """The rows of the table for each of an index's directions."""
    fields = {
        "coefficient": index.coefficients,
        "se": index.errors,
        "standardised": index.standardised,
        "standardised_se": index.standardised_errors,
    }
    return [
        _terms(names, index.columns, {key: values[:, k] for key, values in fields.items()})
        for k in range(index.coefficients.shape[1])
    ]


def _references(name: str, encoding: Encoding) -> list[tuple[str, str]]:
    """The levels that the coefficients of a column's other levels are measured from."""
    if isinstance(encoding, Calendar):
        return [(f"{name} {part}", levels.reference) for part, levels in encoding.parts.items()]
    return [(name, encoding.reference)] if isinstance(encoding, Levels) else []


def driver_rows(names: list[str], drivers: Drivers | None) -> list[Facts]:
    """A figure that the model's format lacks is None."""
    if drivers is None:
        return []
    figures = {key: getattr(drivers, key) for key in DRIVER_FIGURES}
    return [
        {"name": names[j], "column": j}
        | {key: None if figure is None else float(figure[k]) for key, figure in figures.items()}
        for k, j in enumerate(drivers.columns.tolist())
    ]


def _following(names: list[str], found: Following | None) -> Facts | None:
    if found is None:
        return None
    beyond = {"drivers": driver_rows(names, found.beyond), "effects": _effects(names, found.beyond)}
    return {"share": found.share, "course": found.course, "power": found.power} | beyond


def _effects(names: list[str], drivers: Drivers | None) -> list[Facts]:
    """The importance is that of a column with its twins, less any that an earlier effect has counted."""
    if drivers is None:
        return []
    shares = dict(zip(drivers.columns.tolist(), drivers.importance.tolist(), strict=True))
    effects = (
        {
            "names": [names[j] for j in effect.columns],
            "importance": sum(shares.pop(j, 0) for j in effect.columns),
        }
        | asdict(effect)
        | {"depends_on": None if effect.depends_on is None else names[effect.depends_on]}
        for effect in drivers.effects
    )
    return sorted(effects, key=lambda effect: -effect["importance"])


def _corrections(functions: Functions) -> dict[str, list[str]]:
    mean, spread = functions.mean, functions.spread_correction
    return {
        "mean": _members(mean.stack) if isinstance(mean, CorrectedMean) else [],
        "spread": _members(spread.stack) if spread else [],
    }


def _members(stack: Stack) -> list[str]:
    """Words for a stack's members beside the index. The constant is a term too."""
    members = ["smooth terms"] if len(stack.terms) > 1 or not stack.trees else []
    return [*members, "trees"] if stack.trees else members


def _regressor_name(mean: FittedFunction) -> str | None:
    return type(mean.regressors[0]).__name__ if isinstance(mean, CrossFittedRegressor) else None


def _terms(names: list[str], columns: np.ndarray, fields: dict[str, np.ndarray]) -> list[Facts]:
    size = np.abs(fields.get("standardised", fields["coefficient"]))
    return [
        {"name": names[columns[i]], "column": int(columns[i])}
        | {key: float(v[i]) for key, v in fields.items()}
        for i in np.argsort(-size, kind="stable")
        if size[i] > 0
    ]
