"""daskivm fit."""

import json
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from typing import Any

import click

from daskivm.cli.data import dataset_of, names_in, working_on
from daskivm.designs import Design, Gamma, Gaussian, ScoreMatching, StudentT
from daskivm.designs.laws import EstimatedGaussian
from daskivm.errors import InputError
from daskivm.estimators.published import SteinIndexEstimator
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.estimators.summary import describe, render
from daskivm.kernels.row_hash import Holdout
from daskivm.outputs import check_output, whole_or_nothing
from daskivm.sources.choice import Choice

_ONLY_PUBLISHED = (
    "order",
    "tau",
    "penalty",
    "mean_tau",
    "mean_penalty",
    "kappa",
    "truncation",
    "split",
)
_ONLY_DEFAULT = ("spread", "refine", "report", "holdout")
_DESIGNS: dict[str, tuple[Any, int]] = {
    "estimated": (EstimatedGaussian, 0),
    "gaussian": (Gaussian, 0),
    "t": (StudentT, 1),
    "gamma": (Gamma, 2),
    "score-matching": (ScoreMatching, 0),
}


def run_fit(options: dict[str, Any]) -> None:
    estimator = _estimator(options)
    choice = Choice(options["target"], names_in(options["features"]) or None, names_in(options["exclude"]))
    dataset = dataset_of(options, choice)
    outputs = {name: options[name] for name in ("out", "report") if options[name]}
    inputs = dataset.local_paths + [options["config"]] * bool(options["config"])
    if len({check_output(path, options["overwrite"], inputs) for path in outputs.values()}) < len(outputs):
        raise InputError("--out and --report name the same file; give each its own.")

    with working_on(dataset, options) as table:
        fraction, seed = options["holdout"], options["random_state"]
        training, judged = (
            replace(table, holdout=fraction and Holdout(fraction, seed, side)) for side in (False, True)
        )
        facts = describe(estimator.fit(training, None)) | {"target": table.target}
        if fraction:
            facts["holdout"] = asdict(estimator._evaluate(judged, None))
        with ExitStack() as stack:
            drafts = {
                n: stack.enter_context(whole_or_nothing(p, options["overwrite"])) for n, p in outputs.items()
            }
            if "out" in drafts:
                estimator.save(drafts["out"])
            if "report" in drafts:
                from daskivm.report.page import render_page

                drafts["report"].write_text(render_page(estimator, judged, None, facts), encoding="utf-8")
    click.echo(json.dumps(facts, indent=2) if options["json"] else render(facts))


def _estimator(options: dict[str, Any]) -> Any:
    published = options["estimator"] == "published"
    other = "default" if published else "published"
    for name in _ONLY_DEFAULT if published else _ONLY_PUBLISHED:
        if options[name] is not None:
            raise InputError(f"--{name.replace('_', '-')} needs --estimator {other}.")
    if options["mean"] is not None and (options["mean"] in ("auto", "index")) == published:
        raise InputError(f"--mean {options['mean']} needs --estimator {other}.")
    given = {
        name: options[name]
        for name in (*_ONLY_PUBLISHED, "mean", "spread", "refine")
        if options[name] is not None
    }
    given |= {name: options[name] for name in ("n_indices", "missing", "random_state")}
    for name, number in (("n_indices", int), ("penalty", float)):
        with suppress(KeyError, ValueError):  # a word is for the estimator to accept or refuse
            given[name] = number(given[name])
    if published or options["design"] not in (None, "auto", "estimated"):
        given["design"] = _design(options["design"] or "estimated")
    return (SteinIndexEstimator if published else IndexVolatilityRegressor)(
        **given, progress=not options["quiet"]
    )


def _design(text: str) -> Design:
    name, _, rest = text.partition(":")
    kind, count = _DESIGNS.get(name, (None, -1))
    try:
        numbers = [float(number) for number in rest.split(",") if number]
    except ValueError:
        kind = None
    if kind is None or len(numbers) != count:
        raise InputError(
            f"--design takes estimated, gaussian, t:DF, gamma:SHAPE,SCALE or score-matching; got {text!r}."
        )
    return kind(*numbers)
