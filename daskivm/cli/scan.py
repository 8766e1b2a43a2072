"""daskivm scan."""

from dataclasses import replace
from typing import Any

import click
import pyarrow as pa

from daskivm.cli.data import dataset_of, working_on
from daskivm.cli.saved import all_columns, inputs_of, saved_model
from daskivm.cli.writers import WRITERS, writer_for
from daskivm.outputs import check_output, whole_or_nothing
from daskivm.stages.scan import DISCOVERY_RATE


def run_scan(options: dict[str, Any]) -> None:
    model, out, write = saved_model(options), options["out"], writer_for(options["out"])
    dataset = dataset_of(options, replace(all_columns(model, options["target"]), groups=options["group"]))
    overwrite, store = options["overwrite"], write is WRITERS[".zarr"]
    check_output(out, overwrite, inputs_of(dataset, options), store=store)
    with working_on(dataset, options, model._fitted_names) as table:
        found = model.scan(table, None)
    with whole_or_nothing(out, overwrite, store=store) as draft:
        write(draft, iter([pa.Table.from_pandas(found.reset_index(), preserve_index=False)]))
    click.echo(
        f"Wrote {', '.join(found.columns)} for {len(found):,} columns to {out}. At a false discovery rate of "
        f"{DISCOVERY_RATE:.0%}, the spread goes with {(found.qvalue <= DISCOVERY_RATE).sum():,} of them."
    )
