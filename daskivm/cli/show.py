"""daskivm show."""

import json
from typing import Any

import click

from daskivm.cli.terminal import echo_sections
from daskivm.estimators.loading import load
from daskivm.summary.facts import Facts, describe
from daskivm.summary.wording import summary_sections


def run_show(options: dict[str, Any]) -> None:
    show_facts(describe(load(options["model"])), options)


def show_facts(facts: Facts, options: dict[str, Any]) -> None:
    if options["json"]:
        click.echo(json.dumps(facts, indent=2))
    else:
        echo_sections(summary_sections(facts, options["details"]))
