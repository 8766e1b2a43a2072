"""daskivm update."""

from dataclasses import replace
from typing import Any

from daskivm.cli.data import dataset_of, working_on
from daskivm.cli.saved import all_columns, inputs_of, saved_model
from daskivm.cli.show import show_facts
from daskivm.cli.terminal import warn_of_suffix
from daskivm.errors import NoRows
from daskivm.outputs import check_output
from daskivm.summary.facts import describe


def run_update(options: dict[str, Any]) -> None:
    """The output may be the model itself, as that is written whole or not at all."""
    model = saved_model(options)
    seen = model._require_memory().files
    warn_of_suffix("--out", options["out"])
    choice = all_columns(model, options["target"])  # any may enter
    choice = replace(choice, weight=options["weight"], groups=options["group"])
    try:
        dataset, is_new = dataset_of(options, choice, seen), True
    except NoRows:
        dataset, is_new = dataset_of(options, choice), False
    check_output(options["out"], options["overwrite"], inputs_of(dataset, options)[1:])
    if is_new:
        with working_on(dataset, options, model._fitted_names) as table:
            model.partial_fit(table, None)
        model._remember_files(dataset.files)
    model.save(options["out"])
    show_facts(describe(model), options)
