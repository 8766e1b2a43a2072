"""daskivm predict."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click
import numpy as np
import pyarrow as pa

from daskivm.cli.data import dataset_of, working_on
from daskivm.cli.saved import apply_options, columns_in_use, inputs_of, saved_model
from daskivm.cli.writers import WRITERS, writer_for
from daskivm.engine.mapping import in_order
from daskivm.errors import InputError, listed
from daskivm.estimators.loading import load_to_predict
from daskivm.model.predictions import central_levels, checked_levels
from daskivm.outputs import check_output, whole_or_nothing
from daskivm.sources.choice import names_in


def run_predict(options: dict[str, Any]) -> None:
    model = load_to_predict(options["model"]) or saved_model(options)
    apply_options(model, options)
    out, write = options["out"], writer_for(options["out"])
    asked = _levels(names_in(options["quantiles"]))
    names = ["mean", "std", "lower", "upper", *(f"q{np.format_float_positional(level)}" for level in asked)]
    names += ["z", "cdf"] if options["target"] else []
    reasons, explanation = model._explanation() if options["explain"] else ([], None)
    names += [f"why_{name}" for name in reasons]
    choice = replace(columns_in_use(model, options["target"]), copied=options["keep"], typed=["copied"])
    dataset = dataset_of(options, choice)
    kept = list(dataset.copies)
    if clashes := [name for name in kept if name in names]:
        raise InputError(
            f"--keep cannot copy {listed(map(repr, clashes))}: a prediction has that name. Rename it."
        )
    levels = checked_levels(model._model, [*central_levels(options["coverage"]), *asked])
    overwrite, store = options["overwrite"], write is WRITERS[".zarr"]
    check_output(out, overwrite, inputs_of(dataset, options), store=store)

    with (
        working_on(dataset, options, model._fitted_names) as table,
        whole_or_nothing(out, overwrite, store=store) as draft,
    ):
        predictions = model._predictions(model._table_to_predict(table), levels, explanation)
        rows = write(draft, _joined(dataset.copies, names, in_order("predict", predictions, model.progress)))
    click.echo(f"Wrote {', '.join([*kept, *names])} for {rows:,} rows to {out}.")


def _levels(words: list[str]) -> list[float]:
    with suppress(ValueError):
        if all(0 < float(word) < 1 for word in words):
            return list(dict.fromkeys(map(float, words)))
    raise InputError(f"--quantiles takes levels between 0 and 1, such as 0.01,0.99; got {','.join(words)}.")


def _joined(
    copies: dict[str, Iterator[Any]], names: list[str], blocks: Iterable[np.ndarray]
) -> Iterator[pa.Table]:
    """Each block of predictions, after the same rows of the copied columns."""
    waiting: dict[str, list[pa.Array]] = {name: [] for name in copies}
    for block in blocks:
        columns = {}
        for name, pieces in waiting.items():
            while not pieces or sum(map(len, pieces)) < len(block):
                pieces += _as_arrow(next(copies[name], None), name).chunks
            whole = pa.chunked_array(pieces)
            columns[name] = whole[: len(block)]
            waiting[name] = whole[len(block) :].chunks or [whole.chunk(0)[:0]]
        yield pa.table(columns | dict(zip(names, np.ascontiguousarray(block.T), strict=True)))


def _as_arrow(piece: Any, name: str) -> pa.ChunkedArray:
    if piece is None:
        raise InputError(f"{name!r} has fewer rows than the features, so --keep cannot copy it.")
    is_text = isinstance(piece, np.ndarray) and piece.dtype.kind == "T"
    values = pa.chunked_array(pa.table({name: piece.tolist() if is_text else piece})[name])
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values
