"""daskivm update."""

from dataclasses import replace
from typing import Any

from daskivm.cli.data import dataset_of, working_on
from daskivm.cli.saved import columns_in_use, inputs_of, saved_model
from daskivm.cli.show import show_facts
from daskivm.outputs import check_output
from daskivm.summary.facts import describe


def run_update(options: dict[str, Any]) -> None:
    """The output may be the model itself, as that is written whole or not at all."""
    model = saved_model(options)
    model._require_memory()
    choice = columns_in_use(model, options["target"] or model._findings.target)
    if choice.features is not None:  # any column may enter
        choice = replace(choice, features=list(model.feature_names_in_), optional=())
    dataset = dataset_of(options, replace(choice, weight=options["weight"], group=options["group"]))
    check_output(options["out"], options["overwrite"], inputs_of(dataset, options)[1:])
    with working_on(dataset, options) as table:
        model.partial_fit(table, None)
    model.save(options["out"])
    show_facts(describe(model), options)
