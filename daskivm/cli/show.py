"""daskivm show."""

import json
from typing import Any

import click

from daskivm.estimators.loading import load
from daskivm.summary.facts import Facts, describe
from daskivm.summary.sections import Summary
from daskivm.summary.wording import summary_sections


def run_show(options: dict[str, Any]) -> None:
    show_facts(describe(load(options["model"])), options)


def show_facts(facts: Facts, options: dict[str, Any]) -> None:
    click.echo(
        json.dumps(facts, indent=2)
        if options["json"]
        else Summary.of(summary_sections(facts, options["details"]))
    )
