"""daskivm predict."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pyarrow as pa

from daskivm.cli.data import dataset_of, names_in, working_on
from daskivm.cli.writers import WRITERS
from daskivm.engine.mapping import in_order
from daskivm.errors import InputError, listed
from daskivm.estimators.loading import load
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.kinds import Kind
from daskivm.model.predictor import PREDICTIONS
from daskivm.outputs import check_output, whole_or_nothing
from daskivm.sources.choice import Choice
from daskivm.sources.table import Table


def run_predict(options: dict[str, Any]) -> None:
    model, out, kept = load(options["model"]), options["out"], list(dict.fromkeys(names_in(options["keep"])))
    if not isinstance(model, IndexVolatilityRegressor):
        raise InputError(
            "The published estimator finds indices but no variance link. Fit the default one to predict."
        )
    write = WRITERS.get(Path(out).suffix.lower())
    if write is None:
        raise InputError(f"--out must end in .zarr, .parquet or .csv; got {out}.")
    if clashes := [name for name in kept if name in PREDICTIONS]:
        raise InputError(
            f"--keep cannot copy {listed(map(repr, clashes))}: a prediction has that name. Rename it."
        )
    model.set_params(missing=options["missing"] or model.missing)
    dataset = dataset_of(options, replace(_choice(model), copied=kept))
    inputs = [options["model"], *dataset.local_paths, *filter(None, [options["config"]])]
    overwrite, store = options["overwrite"], write is WRITERS[".zarr"]
    check_output(out, overwrite, inputs, store=store)

    with working_on(dataset, options) as table, whole_or_nothing(out, overwrite, store=store) as draft:
        predictions = model._predict_all(_parsed(model, table), options["coverage"])
        rows = write(draft, _joined(dataset.copies, in_order("predict", predictions, not options["quiet"])))
    click.echo(f"Wrote {', '.join([*kept, *PREDICTIONS])} for {rows:,} rows to {out}.")


def _choice(model: IndexVolatilityRegressor) -> Choice:
    """The columns in use. Unless gaps are kept, the other fitted ones are checked for them, if present."""
    if not hasattr(model, "feature_names_in_"):
        return Choice(None)
    names, kinds = model.feature_names_in_, model._schema.kinds
    used = set(names[model._model.columns])
    checks = model.missing != "keep" or not used  # some column must count the rows
    read = [
        name for j, name in enumerate(names) if name in used or (checks and kinds.get(j) is not Kind.UNUSED)
    ]
    return Choice(
        None, read, optional=[name for name in read if name not in used], text=names[list(kinds)].tolist()
    )


def _parsed(model: IndexVolatilityRegressor, table: Table) -> Table:
    if not (table.names and hasattr(model, "feature_names_in_")):
        return model._table_to_predict(table)
    forms = {model.feature_names_in_[j]: form for j, form in model._schema.forms.items()}
    return table.parsed({j: forms[name] for j, name in enumerate(table.names) if name in forms})


def _joined(copies: dict[str, Iterator[Any]], blocks: Iterable[np.ndarray]) -> Iterator[pa.Table]:
    """Each block of predictions, after the same rows of the copied columns."""
    waiting: dict[str, list[pa.Array]] = {name: [] for name in copies}
    for block in blocks:
        columns = {}
        for name, pieces in waiting.items():
            while not pieces or sum(map(len, pieces)) < len(block):
                pieces += _as_arrow(next(copies[name], None), name).chunks
            whole = pa.chunked_array(pieces)
            columns[name], waiting[name] = (
                whole[: len(block)],
                whole[len(block) :].chunks or [whole.chunk(0)[:0]],
            )
        yield pa.table(columns | dict(zip(PREDICTIONS, np.ascontiguousarray(block.T), strict=True)))


def _as_arrow(piece: Any, name: str) -> pa.ChunkedArray:
    if piece is None:
        raise InputError(f"{name!r} has fewer rows than the features, so --keep cannot copy it.")
    is_text = isinstance(piece, np.ndarray) and piece.dtype.kind == "T"
    values = pa.chunked_array(pa.table({name: piece.tolist() if is_text else piece})[name])
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values
