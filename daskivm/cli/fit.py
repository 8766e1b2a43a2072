"""daskivm fit."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from daskivm.cli.data import dataset_of, working_on
from daskivm.cli.show import show_facts
from daskivm.cli.terminal import shows_progress, warn_of_suffix
from daskivm.designs import Design, Gamma, Gaussian, ScoreMatching, StudentT
from daskivm.designs.laws import EstimatedGaussian
from daskivm.engine.checkpoint import cleared_on_success
from daskivm.engine.executor import Executor
from daskivm.errors import InputError
from daskivm.estimators.published import SteinIndexEstimator
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.kernels.clusters import held_out_run_length
from daskivm.kernels.row_hash import Holdout
from daskivm.outputs import check_beside, check_output, whole_or_nothing
from daskivm.sources.choice import Choice, names_in
from daskivm.sources.table import Table
from daskivm.summary.facts import Facts, describe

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
_ONLY_DEFAULT = ("spread", "refine", "report", "holdout", "weight", "group", "serial", "categorical")
_DESIGNS: dict[str, tuple[Any, int]] = {
    "estimated": (EstimatedGaussian, 0),
    "gaussian": (Gaussian, 0),
    "t": (StudentT, 1),
    "gamma": (Gamma, 2),
    "score-matching": (ScoreMatching, 0),
}


def run_fit(options: dict[str, Any]) -> None:
    estimator = _estimator(options)
    features = options["features"] if names_in(options["features"]) else None
    choice = Choice(
        options["target"],
        features,
        options["exclude"],
        options["weight"],
        options["group"],
        text=options["categorical"],
        strays_stay=isinstance(estimator, IndexVolatilityRegressor),
        beside=options["beside"],
        typed=["exclude", "text", "beside", *(["features"] if features else [])],
    )
    dataset = dataset_of(options, choice)
    outputs = {name: options[name] for name in ("out", "report") if options[name]}
    inputs = [*dataset.local_paths, *filter(None, [options["config"]])]
    if len({check_output(path, options["overwrite"], inputs) for path in outputs.values()}) < len(outputs):
        raise InputError("--out and --report name the same file; give each its own.")

    for name, path in outputs.items():
        warn_of_suffix(f"--{name}", path)
    if folder := options["checkpoint"]:
        check_beside(Path(folder, "part"), dataset.local_paths)  # its files must not pass for data

    with cleared_on_success(), working_on(dataset, options) as table:
        if options["categorical"]:
            estimator.set_params(categorical=names_in(options["categorical"], table.names or ()))
        judged = _fit(estimator, table, options["holdout"], options["random_state"])
        if isinstance(estimator, IndexVolatilityRegressor):
            estimator._remember_files(dataset.files)
        if options["holdout"]:  # the model keeps it, so that `show` gives the same account
            held = estimator._judged(judged, None)
            estimator._findings = replace(estimator._findings, holdout=estimator._evaluate(held).figures())
            estimator.n_dropped_ += held.passes.n_dropped
        facts: Facts = describe(estimator) | {"target": table.target}
        with ExitStack() as stack:
            drafts = {
                n: stack.enter_context(whole_or_nothing(p, options["overwrite"])) for n, p in outputs.items()
            }
            if "out" in drafts:
                estimator.save(drafts["out"])
            if "report" in drafts:
                from daskivm.report.page import render_page

                drafts["report"].write_text(render_page(estimator, judged, None, facts), encoding="utf-8")
    show_facts(facts, options)


def _fit(estimator: Any, table: Table, fraction: float | None, seed: int) -> Table:
    """Returns the rows to judge it on. A fit that finds them serial is made again, with runs held out."""
    if not fraction:
        estimator.fit(table, None)
        return table
    lengths = table.frames["x"].lengths if "x" in table.frames else None
    if lengths is None:
        table = estimator._census(table).taken(Executor(estimator.progress))
    in_runs = Holdout(fraction, seed, False, held_out_run_length(sum(lengths or table.x.shape[:1])))
    holdout = in_runs if estimator.serial is True else replace(in_runs, run_rows=None)
    estimator.fit(replace(table, holdout=holdout), None)
    if estimator._findings.by_run and holdout is not in_runs:
        holdout = in_runs
        estimator.fit(replace(table, holdout=holdout), None)
    return replace(table, holdout=replace(holdout, held_out=True))


def _estimator(options: dict[str, Any]) -> Any:
    published = options["estimator"] == "published"
    other = "default" if published else "published"
    for name in _ONLY_DEFAULT if published else _ONLY_PUBLISHED:
        if options[name] not in (None, ()):
            raise InputError(f"--{name.replace('_', '-')} needs --estimator {other}.")
    if options["mean"] is not None and (options["mean"] in ("auto", "index")) == published:
        raise InputError(f"--mean {options['mean']} needs --estimator {other}.")
    given = {
        name: options[name]
        for name in (*_ONLY_PUBLISHED, "mean", "spread", "refine", "serial")
        if options[name] is not None
    }
    given |= {name: options[name] for name in ("n_indices", "random_state", "checkpoint")}
    given["missing"] = options["missing"] or ("raise" if published else "keep")
    for name, number in (("n_indices", int), ("penalty", float)):
        with suppress(KeyError, ValueError):  # a word is for the estimator to accept or refuse
            given[name] = number(given[name])
    if published or options["design"] not in (None, "auto", "estimated"):
        given["design"] = _design(options["design"] or "estimated")
    return (SteinIndexEstimator if published else IndexVolatilityRegressor)(
        **given, progress=shows_progress(options["quiet"])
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
