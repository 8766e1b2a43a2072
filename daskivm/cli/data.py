"""The options that the commands share, turned into a dataset and a place to run."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dask
import dask.threaded

from daskivm.cli.cluster import running_on
from daskivm.errors import InputError
from daskivm.kinds import Kind
from daskivm.sources.choice import Choice
from daskivm.sources.containers import as_raw_table
from daskivm.sources.files import Dataset, locate_dataset
from daskivm.sources.formats.csv_layout import CsvOptions
from daskivm.sources.table import Table

_PARSED_ONCE = 32 * 2**20  # compressed files of this size still fit in memory


def dataset_of(options: dict[str, Any], choice: Choice, seen: Sequence[str] = ()) -> Dataset:
    storage = {}
    for setting in options["storage_options"]:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--storage-option takes KEY=VALUE; got {setting!r}.")
        try:
            storage[key] = json.loads(value)
        except ValueError:
            storage[key] = value
    csv_options = CsvOptions(*(options[name] for name in ("encoding", "delimiter", "decimal", "skip_rows")))
    return locate_dataset(
        options["data"], choice, options["array"], options["format"], storage, csv_options, seen
    )


@contextmanager
def working_on(dataset: Dataset, options: dict[str, Any], fitted: Sequence[str] = ()) -> Iterator[Table]:
    """The dataset as a table, with the scheduler that suits it. A small table is parsed once, here."""
    parts = dataset.X, dataset.y, dataset.weight, dataset.groups
    if dataset.is_table and dataset.stored_bytes < _PARSED_ONCE:
        parts = dask.compute(*parts, scheduler=dask.threaded.get)  # its name would import distributed
    order = {None: Kind.DATE, True: Kind.DAY_FIRST, False: Kind.MONTH_FIRST}[options["day_first"]]
    table = replace(as_raw_table(*parts, fitted=fitted), date_order=order)
    with running_on(options["scheduler"], options["workers"], options["memory_limit"], dataset.stored_bytes):
        yield table
