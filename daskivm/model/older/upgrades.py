"""Brings the record of a fit up to today's version, a step at a time."""

import numpy as np

from daskivm.model.records import FORMAT_VERSION, Record


def upgraded(fitted: Record, version: int) -> Record:
    """The published estimator's record has never changed. Version 4 only added keys and types."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"unknown format_version {version!r}")
    if "model" in fitted:
        for step in (_from_version_1, _from_version_2)[version - 1 :]:
            fitted = step(fitted)
    return fitted


def _from_version_1(fitted: Record) -> Record:
    """Version 1 had no corrections and no drivers, and its test was its verdict."""
    model = fitted["model"]
    functions = {key: model[key] for key in ("scaling", "y_centre", "y_scale")} | {
        "type": "functions",
        "mean_index": model["mean"],
        "spread_index": model["spread"],
        "flexible_mean": model.get("flexible_mean"),
        "spread_correction": None,
    }
    findings = {
        "type": "findings",
        "verdict": "varies" if model["spread"]["directions"].size else "constant",
        "pvalue": fitted["heteroscedasticity_pvalue"],
        "cautions": [],
        "drivers": None,
        "index_share": 1.0,
        "follows_mean": False,
        "mean_index": fitted["indices"]["mean"],
        "variance_index": fitted["indices"]["spread"],
        "n_clipped": fitted["n_truncated"],
        "std_range": fitted["spread_range"],
        "constant_std": fitted["constant_std"],
    }
    return fitted | {
        "model": {"type": "model", "functions": functions, "calibration": model["noise"]},
        "findings": findings,
    }


def _from_version_2(fitted: Record) -> Record:
    """The corrections become stacks. The mean's had no share for an index, and the spread's no terms."""
    functions = dict(fitted["model"]["functions"])
    mean, spread = functions["flexible_mean"], functions["spread_correction"]
    if mean and mean["type"] == "corrected-mean":
        terms = [[_with_heights(margin) for margin in term] for term in mean["terms"]]
        stack = mean | {"type": "stack", "shares": np.zeros(len(mean["indices"])), "terms": terms}
        functions["flexible_mean"] = {
            "type": "corrected-mean",
            "indices": stack.pop("indices"),
            "stack": stack,
        }
    if spread:
        no_terms = {"terms": [[]], "coefficients": np.zeros(1), "bounds": np.zeros(2)}
        stack = no_terms | {"type": "stack", "shares": np.array([0.0, 1.0]), "trees": spread["trees"]}
        functions["spread_correction"] = {k: v for k, v in spread.items() if k != "trees"} | {"stack": stack}
    return fitted | {"model": fitted["model"] | {"functions": functions} | _intervals(fitted), "memory": None}


def _intervals(fitted: Record) -> Record:
    """Their tables were parts of the calibration and of the support."""
    unbounded: Record = {
        "type": "support",
        "low": None,
        "high": None,
        "codes": [],
        "means": np.zeros(1),
        "masses": np.zeros((2, 1)),
    }
    calibration = dict(fitted["model"]["calibration"])
    support = dict(fitted["model"].get("support", unbounded))
    tables = {"type": "tables", "shape": calibration.pop("shape", None), "rows": fitted["n_samples"]}
    tables |= {key: calibration.pop(key) for key in ("levels", "quantiles")}
    tables |= {key: support.pop(key) for key in ("means", "masses")}
    return {"calibration": calibration | {"type": "calibration"}, "support": support, "noise": tables}


def _with_heights(margin: Record) -> Record:
    """Each spline was sqrt(1 + k^2) at its own knot k, and 0 at the others."""
    return margin | {"heights": np.diag(np.hypot(1, margin["knots"]))}
