"""A fitted estimator's findings: as plain data for scripts, and as text for people."""

import textwrap
from typing import Any

import numpy as np

from daskivm.encoding import Calendar, Encoding, LeftOut, Levels
from daskivm.findings import Drivers
from daskivm.links.cross_fitted import CrossFittedRegressor
from daskivm.links.function import FittedFunction
from daskivm.links.terms import CorrectedMean
from daskivm.model import Functions
from daskivm.stages.adaptive.dependence import DECIDED, LEVEL

DRIVERS_HEADING = (
    "Drivers: std_ratio is the factor on the deviation, from the 10% quantile to the 90%, or between levels"
)
_MOST_LINES = 25
_LINE_WIDTH = 110


def feature_names(estimator: Any) -> list[str]:
    names = getattr(estimator, "feature_names_in_", None)
    return [f"x{j}" for j in range(estimator.n_features_in_)] if names is None else list(names)


def describe(estimator: Any) -> dict[str, Any]:
    """Each index lists its nonzero columns, the largest first."""
    names = feature_names(estimator)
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
            _terms(names, np.arange(len(names)), {"coefficient": index})
            for index in (estimator.mean_index_, *estimator.variance_index_.T)
        )
        return facts | {"mean_index": mean, "variance_indices": spreads}

    functions, findings = estimator._model.functions, estimator._findings
    encodings = functions.schema.by_column.items()
    in_use = estimator.term_names_[functions.scaling.columns[functions.index_places]]
    references = (pair for j, one in encodings for pair in _references(names[j], one))
    [mean], spreads = (
        [
            _terms(
                list(estimator.term_names_),
                index.columns,
                {
                    "coefficient": index.coefficients[:, k],
                    "se": index.errors[:, k],
                    "standardised": index.standardised[:, k],
                    "standardised_se": index.standardised_errors[:, k],
                },
            )
            for k in range(index.coefficients.shape[1])
        ]
        for index in (findings.mean_index, findings.variance_index)
    )
    return facts | {
        "verdict": findings.verdict,
        "heteroscedasticity_pvalue": findings.pvalue,
        "heteroscedastic": findings.verdict == "varies",
        "cautions": list(findings.cautions),
        "drivers": _drivers(names, findings.drivers),
        "left_out": {names[j]: one.why for j, one in encodings if isinstance(one, LeftOut)},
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
    }


def _references(name: str, encoding: Encoding) -> list[tuple[str, str]]:
    """The levels that the coefficients of a column's other levels are measured from."""
    if isinstance(encoding, Calendar):
        return [(f"{name} {part}", levels.reference) for part, levels in encoding.parts.items()]
    return [(name, encoding.reference)] if isinstance(encoding, Levels) else []


def encoding_notes(facts: dict[str, Any]) -> list[str]:
    notes = {
        "Levels are measured from": [
            f"{name}={level}" for name, level in facts.get("references", {}).items()
        ],
        "Left out": [f"{name} ({why})" for name, why in facts.get("left_out", {}).items()],
    }
    return [f"{heading}: {', '.join(map(_printable, items))}." for heading, items in notes.items() if items]


def _printable(name: str) -> str:
    """A name from a file may hold control characters, which a terminal would obey."""
    return name if name.isprintable() else repr(name)


def _drivers(names: list[str], drivers: Drivers | None) -> list[dict[str, Any]]:
    found = zip(drivers.columns, drivers.importance, drivers.std_ratio, strict=True) if drivers else ()
    return [
        {"name": names[j], "column": int(j), "importance": float(importance), "std_ratio": float(ratio)}
        for j, importance, ratio in found
    ]


def _corrections(functions: Functions) -> dict[str, list[str]]:
    mean = functions.mean
    layers = ["smooth terms", *["trees"] * bool(mean.trees)] if isinstance(mean, CorrectedMean) else []
    return {"mean": layers, "spread": ["trees"] * bool(functions.spread_correction)}


def _regressor_name(mean: FittedFunction) -> str | None:
    return type(mean.regressors[0]).__name__ if isinstance(mean, CrossFittedRegressor) else None


def _terms(names: list[str], columns: np.ndarray, fields: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    size = np.abs(fields.get("standardised", fields["coefficient"]))
    return [
        {"name": names[columns[i]], "column": int(columns[i])}
        | {key: float(v[i]) for key, v in fields.items()}
        for i in np.argsort(-size, kind="stable")
        if size[i] > 0
    ]


def verdict(facts: dict[str, Any]) -> list[str]:
    """The answer, a sentence at a time."""
    pvalue, std = facts["heteroscedasticity_pvalue"], facts["predicted_std"]
    p = f"p < {DECIDED:g}" if pvalue < DECIDED else f"p = {pvalue:.2g}"
    has_spread = facts["index_varies"] or facts["corrections"]["spread"]
    if has_spread and pvalue >= LEVEL:
        p = f"in a shape that the test, at {p}, cannot see"
    unclear = f"varies ({p}), but errors of the fitted mean could explain it"
    if not has_spread:
        unclear = f"looks constant ({p}), but errors of the fitted mean could hide a change"
    answer = {
        "varies": f"The variance depends on x ({p}).",
        "constant": f"No clear evidence that the variance depends on x ({p}).",
        "unclear": f"Unclear: the residuals' spread {unclear}.",
    }[facts["verdict"]]
    if not has_spread:
        return [answer, f"The predicted standard deviation is constant: {std['median']:.4g}."]
    sentences = [
        answer,
        f"The predicted standard deviation runs from {std['low']:.4g} to {std['high']:.4g} over 98% of the "
        f"rows; its median is {std['median']:.4g}.",
    ]
    if facts["follows_mean"]:
        sentences.append("The spread mostly follows the level of the predicted mean.")
    if facts["corrections"]["spread"]:
        sentences.append(
            f"The variance index earns {facts['index_share']:.0%} of the gain over a constant spread, "
            "and trees earn the rest."
        )
    return sentences


def sections(facts: dict[str, Any]) -> list[tuple[str, list[dict[str, Any]]]]:
    """A heading and its terms, for each index that the data supports."""
    spreads = facts["variance_indices"] if facts.get("index_varies", True) else []
    numbers = [f" {k + 1}" if len(spreads) > 1 else "" for k in range(len(spreads))]
    whose = "the residuals' spread" if facts.get("verdict") == "unclear" else "the spread"
    supported = facts.get("n_supported", len(spreads))
    found = [
        (f"Variance index{numbers[k]}: the columns that drive {whose}", terms)
        if k < supported
        else (f"Variance index{numbers[k]}: unsupported; the data shows no such index", [])
        for k, terms in enumerate(spreads)
    ]
    if not facts.get("mean_varies", True):
        return [*found, ("Mean index: none; no one direction moves the mean", [])]
    role = "the columns that drive the mean"
    if facts.get("mean_regressor"):
        role = f"a description only, as {facts['mean_regressor']} predicts"
    elif layers := facts.get("corrections", {}).get("mean"):
        role = f"a description only, as {' and '.join(layers)} correct it"
    return [*found, (f"Mean index: {role}", facts["mean_index"])]


def row_counts(facts: dict[str, Any]) -> str:
    kinds = {"by_group": "within groups", "serial": "between neighbouring rows"}
    dependence = " and ".join(words for key, words in kinds.items() if facts.get(key))
    held_out = f"{facts['holdout']['rows']:,} held out, " if "holdout" in facts else ""
    return (
        f"Rows: {facts['n_samples']:,} used, {held_out}{facts['n_dropped']:,} dropped, "
        f"{facts['n_truncated']:,} truncated. "
        f"Columns: {facts['n_features']:,}. Passes over the data: {facts['n_passes']}."
    ) + f"\nTests and errors allow for dependence {dependence}." * bool(dependence)


def render(facts: dict[str, Any]) -> str:
    parts = ["\n".join(verdict(facts))] if "verdict" in facts else []
    parts += [textwrap.fill(f"Caution: {caution}", _LINE_WIDTH) for caution in facts.get("cautions", ())]
    if facts.get("drivers"):
        parts.append("\n".join([DRIVERS_HEADING, *_table(facts["drivers"])]))
    parts += ["\n".join([heading, *_table(terms)]) for heading, terms in sections(facts)]
    if "holdout" in facts:
        held = facts["holdout"]
        heading = f"On {held['rows']:,} held-out rows"
        parts.append(
            f"{heading:<32}{'log-likelihood':>16}{'90% coverage':>14}\n"
            f"  {'this model':<30}{held['log_likelihood']:>16.4f}{held['coverage']:>14.1%}\n"
            f"  {'same mean, constant variance':<30}{held['constant_log_likelihood']:>16.4f}"
            f"{held['constant_coverage']:>14.1%}"
        )
    notes = [textwrap.fill(note, _LINE_WIDTH) for note in encoding_notes(facts)]
    return "\n\n".join([*parts, "\n".join([*notes, row_counts(facts)])])


def _cell(value: float, form: str) -> str:
    """A model in format 1 holds a zero for an error that it did not estimate."""
    return format(value, form) if value else "n/a"


def _table(terms: list[dict[str, Any]]) -> list[str]:
    if not terms:
        return []
    formats = {"standardised": "+.4f", "standardised_se": ".2g", "coefficient": "+.4g", "se": ".2g"}
    formats |= {"importance": ".3f", "std_ratio": ".3g"}
    keys = [key for key in formats if key in terms[0]]
    shown = terms[:_MOST_LINES]
    names = [_printable(term["name"]) for term in shown]
    width = max(len("column"), *map(len, names))
    lines = [
        f"  {'column':<{width}}" + "".join(f"{'s.e.' if key.endswith('se') else key:>14}" for key in keys)
    ]
    for name, term in zip(names, shown, strict=True):
        lines.append(f"  {name:<{width}}" + "".join(f"{_cell(term[key], formats[key]):>14}" for key in keys))
    if len(terms) > len(shown):
        lines.append(f"  and {len(terms) - len(shown):,} smaller")
    return lines
