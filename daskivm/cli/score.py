"""daskivm score."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import click
import numpy as np

from daskivm.cli.data import dataset_of, working_on
from daskivm.cli.saved import columns_in_use, inputs_of, saved_model
from daskivm.cli.terminal import echo_sections, warn_of_suffix
from daskivm.engine.executor import Executor
from daskivm.engine.mapping import in_order, map_rows
from daskivm.engine.passes import Passes
from daskivm.engine.survey import Census
from daskivm.errors import InputError, listed, redacted, warn_user
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.kernels.clusters import Clustering
from daskivm.kinds import Kind
from daskivm.outputs import check_output, whole_or_nothing
from daskivm.sources.choice import Choice
from daskivm.sources.columns.census import Column
from daskivm.sources.containers import as_raw_table
from daskivm.sources.table import Table
from daskivm.stages.breakdown import scores_by
from daskivm.stages.drift import drift_cautions
from daskivm.stages.evaluation import Evaluation, ScoreSums, Watch, evaluate
from daskivm.summary.facts import Facts, column_names, describe, feature_names
from daskivm.summary.wording import score_sections


def run_score(options: dict[str, Any]) -> None:
    """A fault in a column that the model does not use must not stop it."""
    model = saved_model(options)
    target = options["target"] or model._findings.target
    watched, needed = (columns_in_use(model, target, watching=watching) for watching in (True, False))
    try:
        _score(model, watched, options)
    except InputError as error:
        if watched.features == needed.features:
            raise
        _score(model, needed, options)
        warn_user(
            f"The columns that the model does not use were not checked for changes. {error.for_command}"
        )


def _score(model: IndexVolatilityRegressor, choice: Choice, options: dict[str, Any]) -> None:
    report = options["report"]
    dataset = dataset_of(options, replace(choice, weight=options["weight"], groups=options["group"]))
    if report:
        check_output(report, options["overwrite"], inputs_of(dataset, options))
        warn_of_suffix("--report", report)

    with working_on(dataset, options, model._fitted_names) as table:
        by = _by(model, table, choice, options) if options["by"] else None
        passes, sums, moved, were_fitted = _watched(model, table)
        if dropped := passes.n_dropped:
            warn_user(
                f"{dropped:,} rows were not scored, for a gap, a missing-value code or a weight of zero."
            )
        has_fitted_files = bool(model._memory and set(dataset.files) & set(model._memory.files))
        scored = {
            "figures": sums.figures(),
            "moved": moved,
            "source": listed(map(redacted, options["data"]), 3),
            "were_fitted": were_fitted or has_fitted_files,
            "by": by and (options["by"], by),
        }
        facts = describe(model) | {"scored": scored}
        if report:
            from daskivm.report.page import render_page

            with whole_or_nothing(report, options["overwrite"]) as draft:
                draft.write_text(render_page(model, table, None, facts), encoding="utf-8")
    if options["json"]:
        click.echo(json.dumps(sums.figures() | {"cautions": moved} | ({"by": by} if by else {}), indent=2))
    else:
        echo_sections(score_sections(facts))


def _watched(model: IndexVolatilityRegressor, table: Table) -> tuple[Passes, ScoreSums, list[str], bool]:
    """One pass: the scores, cautions about rows that have moved, and whether most rows were fitted."""
    table, baseline, findings = model._table_with_target(table, None), model._baseline, model._findings
    present = model._present(table)
    watched = np.intersect1d(baseline.columns, present)
    beside = np.searchsorted(present, watched)
    judged = model._judged(table, None, beside=beside)
    in_runs = findings.by_run or (findings.by_group and table.groups is None)
    clustering = Clustering.pooled(table.n_groupings, judged.passes.length if in_runs else None)
    places = dict(zip(watched.tolist(), np.searchsorted(judged.passes.columns, beside).tolist(), strict=True))
    watch = Watch(baseline.splits, places, clustering, findings.fingerprint)
    sums = evaluate(judged, model._model, findings.constant_std, watch=watch)
    assert sums.cells is not None
    means, name = sums.cells.means(baseline.fitted.design_effects), column_names(model).__getitem__
    were_fitted = bool(watch.fitted and sums.matches and watch.fitted.recognises(sums.matches))
    moved = drift_cautions(baseline, means, model._schema, name, were_fitted=were_fitted)
    return judged.passes, sums, list(moved), were_fitted


def _by(
    model: IndexVolatilityRegressor, table: Table, choice: Choice, options: dict[str, Any]
) -> list[Facts]:
    """The column may be any of the data's, fitted or not. Any can be read as the labels of groups."""
    name, names, table = options["by"], feature_names(model), model._table_with_target(table, None)
    raw = as_raw_table(dataset_of(options, replace(choice, groups=[name])).groups)
    is_category = name in names and model._schema.kinds.get(names.index(name)) is Kind.CATEGORY
    declared = [0] if is_category and isinstance(raw.x, np.ndarray) else []
    own = Census(replace(raw, date_order=table.date_order), declared, "keep").taken(Executor())
    column = own.columns.get(0, Column(Kind.NUMBER))
    if column.kind is Kind.UNUSED:
        raise InputError(f"--by needs levels, numbers or dates, but {name!r} holds {column.why_unused}.")
    values = map_rows("by", own, np.ravel, np.array([0]), (), "keep")
    judging = Evaluation(model._model, np.empty(0, dtype=int), model._findings.constant_std)
    scores = model._map("score by", table, judging.row_scores, (Evaluation.SCORES,), warns=False)
    return scores_by(
        column,
        partial(in_order, "read by", values, False),
        in_order("score by", scores, model.progress),
        _weights(table),
    )


def _weights(table: Table) -> Iterator[np.ndarray]:
    if table.weight is not None:
        own = as_raw_table({"weight": table.weight})
        yield from in_order("weights", map_rows("weights", own, np.ravel, np.array([0]), (), "keep"), False)
