"""daskivm score."""

import json
from dataclasses import replace
from typing import Any

import click

from daskivm.cli.data import dataset_of, working_on
from daskivm.cli.saved import columns_in_use, inputs_of, saved_model
from daskivm.errors import warn_user
from daskivm.outputs import check_output, whole_or_nothing
from daskivm.stages.drift import drift_cautions
from daskivm.summary import wording
from daskivm.summary.facts import describe
from daskivm.summary.sections import Section, Summary

_UNMOVED = "These rows show no clear change in the coverage, the spread or the mean since the fit."


def run_score(options: dict[str, Any]) -> None:
    model = saved_model(options)
    choice = columns_in_use(model, options["target"] or model._findings.target)
    dataset, report = dataset_of(options, replace(choice, weight=options["weight"])), options["report"]
    if report:
        check_output(report, options["overwrite"], inputs_of(dataset, options))

    with working_on(dataset, options) as table:
        judged = model._judged(table, None)
        sums = model._evaluate(judged)
        if dropped := judged.passes.n_dropped:
            warn_user(
                f"{dropped:,} rows were not scored, for a gap, a missing-value code or a weight of zero."
            )
        moved = list(drift_cautions(sums, model._model.noise.rows))
        facts = describe(model) | {"holdout": sums.figures(), "cautions": moved + model.cautions_}
        if report:
            from daskivm.report.page import render_page

            with whole_or_nothing(report, options["overwrite"]) as draft:
                draft.write_text(render_page(model, table, None, facts), encoding="utf-8")
    if options["json"]:
        click.echo(json.dumps(sums.figures() | {"cautions": moved}, indent=2))
    else:
        verdict = wording.cautions(moved) or [Section("answer", lines=[_UNMOVED])]
        click.echo(Summary.of([*verdict, *wording.quality(facts)]))
