"""Parquet and Feather files as a Dask DataFrame. Their footers settle names, types and tasks first."""

import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import IO, Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from daskivm.errors import InputError, listed
from daskivm.kernels.statistic import FLOAT_BYTES
from daskivm.sources.choice import Choice, places_of
from daskivm.sources.columns.blocks import is_list_type
from daskivm.sources.columns.frames import NUMBERED_ROWS, unviewed, without_views
from daskivm.sources.storage.file import File, is_local

PARTITION_BYTES = 96 * 2**20  # decoded; a task holds about two copies
_BANDS = 16  # of columns; each then stays in the cache until it is copied
_FOOTERS_AT_ONCE = 16
_LISTS_TRIED = 64  # rows; they only size the partitions
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class _Footer:
    file: File
    schema: pa.Schema
    lengths: list[int]  # of its row groups, or record batches
    is_parquet: bool

    @classmethod
    def of(cls, is_parquet: bool, file: File) -> "_Footer":
        with file.open() as stream:
            try:
                if is_parquet:
                    reader = _parquet(stream)
                    lengths = [reader.metadata.row_group(k).num_rows for k in range(reader.num_row_groups)]
                    return cls(file, reader.schema_arrow, lengths, True)
                schema, reader = pa.ipc.open_file(stream).schema, _feather(stream, [0])
                return cls(
                    file, schema, [len(reader.get_batch(k)) for k in range(reader.num_record_batches)], False
                )
            except pa.ArrowInvalid as error:
                raise InputError(
                    f"Could not read {file} as {'Parquet' if is_parquet else 'Feather'}: {error}"
                ) from None

    @property
    def names(self) -> list[str]:
        """The names of the file's columns, then of its folders' keys."""
        return (
            list(dict.fromkeys([*self.schema.names, *self.file.keys]))
            if self.file.keys
            else self.schema.names
        )

    @property
    def features(self) -> list[str]:
        """The columns' names, without a saved pandas index."""
        index = (self.schema.pandas_metadata or {}).get("index_columns", ())
        return [name for name in self.names if name not in index and not _INDEX.fullmatch(name)]

    def type_of(self, name: str) -> pa.DataType:
        if name not in self.schema.names:
            return pa.scalar(self.file.keys[name]).type
        return without_views(self.schema.field(name).type)

    def width_of(self, name: str) -> int:
        """The numbers in a row. For lists, by the first rows."""
        if not is_list_type(self.type_of(name)):
            return 1
        [lists] = self.columns(0, min(sum(self.lengths), _LISTS_TRIED), [name])
        return max(pc.max(pc.list_value_length(lists)).as_py() or 0, 1)

    def columns(self, start: int, stop: int, names: list[str]) -> Iterator[pa.ChunkedArray]:
        """Each column's rows. A few columns are decoded at a time, and no huge row group is held whole."""
        ends = list(accumulate(self.lengths))
        groups = list(range(np.searchsorted(ends, start, "right"), np.searchsorted(ends, stop) + 1))
        skipped = start - (ends[groups[0]] - self.lengths[groups[0]])
        with self.file.open() as stream, ExitStack() as stack:
            local, step = is_local(self.file.filesystem), -(-len(names) // _BANDS)
            if local:  # Arrow reuses its own buffers; each of Python's is fresh memory
                stream = stack.enter_context(pa.OSFile(os.fsencode(self.file.path)))
            reader = _parquet(stream, pre_buffer=not local) if self.is_parquet else None
            for band in (names[first : first + step] for first in range(0, len(names), step)):
                if stored := list(dict.fromkeys(name for name in band if name in self.schema.names)):
                    if reader:
                        batches = reader.iter_batches(stop - start, groups, stored, use_threads=False)
                    else:
                        fields = sorted(map(self.schema.get_field_index, stored))
                        batches = map(_feather(stream, fields).get_batch, groups)
                    table = pa.Table.from_batches(_sliced(batches, skipped, stop - start))
                for name in band:
                    key = self.file.keys.get(name)
                    yield table[name] if name in stored else pa.chunked_array([pa.repeat(key, stop - start)])


def _sliced(batches: Iterator[pa.RecordBatch], skipped: int, rows: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        if len(some := batch[skipped : skipped + rows]):
            yield some
        skipped, rows = max(skipped - len(batch), 0), rows - len(some)
        if not rows:
            return


def _parquet(stream: IO[bytes], *, pre_buffer: bool = False) -> pq.ParquetFile:
    """The file, with INT96 times read coarsely: nanoseconds would wrap outside the years 1677 to 2262."""
    return pq.ParquetFile(stream, pre_buffer=pre_buffer, coerce_int96_timestamp_unit="us")


def _feather(stream: IO[bytes], fields: list[int]) -> Any:
    return pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False))


def _partition_rows(width: int) -> int:
    return max(PARTITION_BYTES // (FLOAT_BYTES * width), 1)


@dataclass(frozen=True, repr=False)
class _Partition:
    footer: _Footer
    start: int
    stop: int
    first_row: int  # in the whole table
    names: dict[str, str]  # each column's own, in this file
    schema: pa.Schema

    def __repr__(self) -> str:
        return f"{self.footer.file}[{self.start}:{self.stop}]"


def _read_partition(partition: _Partition, columns: list[str] | None = None) -> pd.DataFrame:
    wanted = list(partition.names) if columns is None else columns
    index = pd.RangeIndex(partition.first_row, partition.first_row + partition.stop - partition.start)
    names = [partition.names[name] for name in wanted]
    kinds = {name: partition.schema.field(name).type for name in wanted}
    # Floats go straight into the block that pandas will hold, so that the partition is in memory only once.
    floats = [name for name in wanted if kinds[name] == pa.float64()]
    block, others = np.empty((len(floats), len(index))), {}
    places = dict(zip(floats, block, strict=True))
    found = partition.footer.columns(partition.start, partition.stop, names) if names else ()
    for name, column in zip(wanted, found, strict=True):
        if name in places:
            places[name][:] = _cast(column, kinds[name]).to_numpy()
        else:
            others[name] = _cast(column, kinds[name])
    frame = pd.DataFrame(block.T, index, floats, copy=False)
    if not others:
        return frame
    return pd.concat([frame, _as_frame(pa.table(others)).set_axis(index)], axis=1)[wanted]


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """An unsafe cast may round a large integer to a float, as the fit would anyway."""
    if pa.types.is_decimal(column.type):  # Arrow's own way to a float can miss the nearest one
        column = column.cast(pa.string())
    return unviewed(column).cast(kind, safe=False)


def _as_frame(table: pa.Table) -> pd.DataFrame:
    return table.to_pandas(use_threads=False, date_as_object=False, types_mapper=_pandas_type)


def _pandas_type(kind: pa.DataType) -> Any:
    """Text and lists stay in Arrow's memory, and become no Python objects."""
    if kind in (pa.string(), pa.large_string()):
        return pd.StringDtype("pyarrow")
    return pd.ArrowDtype(kind) if is_list_type(kind) else None


def _common_type(name: str, found: dict[pa.DataType, File]) -> pa.DataType:
    """The one type for a column that has each type in the file beside it."""
    kinds = [kind for kind in found if not pa.types.is_null(kind)]
    if len(kinds) == 1 and not pa.types.is_decimal(kinds[0]):
        return kinds[0]
    values = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    if all(
        pa.types.is_floating(k) or pa.types.is_integer(k) or pa.types.is_decimal(k) or k == pa.bool_()
        for k in values
    ):
        return pa.float64()
    values = [pa.timestamp("s") if pa.types.is_date(kind) else kind for kind in values]
    if len({getattr(kind, "unit", None) for kind in values}) > 1:  # nanoseconds cannot hold the others' years
        values = [
            pa.timestamp("us", k.tz) if pa.types.is_timestamp(k) and k.unit == "ns" else k for k in values
        ]
    if all(map(is_list_type, values)):
        values = [pa.large_list(kind.value_type) for kind in values]
    schemas = [pa.schema({name: kind}) for kind in values]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(name).type
    except pa.ArrowException:
        types = listed(f"{kind} in {found[kind]}" for kind in kinds)
        raise InputError(f"Column {name!r} is {types}. Give it one type, or leave it out.") from None


def open_arrow(
    files: list[File], kind: str, choice: Choice
) -> tuple[Any, list[str], dict[str, Iterator[Any]], int]:
    """All the chosen columns, the features among them, the copied ones in pieces, and the decoded bytes."""
    import dask.dataframe as dd
    from dask.dataframe.utils import clear_known_categories

    with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as pool:
        footers = list(pool.map(partial(_Footer.of, kind == "parquet"), files))
    footers = [footer for footer in footers if sum(footer.lengths)]
    if not footers:
        raise InputError(f"{files[0]} has no rows (0 samples).")
    choice = choice.resolved([name for footer in footers for name in footer.names])
    offered = {str(f.file): f.features if choice.features is None else f.names for f in footers}
    features = choice.features_of_files(offered)
    columns = list(dict.fromkeys([*features, *choice.vectors]))
    own = [_own_names(footer, columns) for footer in footers]
    schema = pa.schema(
        (
            name,
            _common_type(
                name, {f.type_of(names[name]): f.file for f, names in zip(footers, own, strict=True)}
            ),
        )
        for name in columns
    )
    width = sum(footers[0].width_of(own[0][name]) for name in columns)
    *first_rows, n_rows = accumulate((sum(footer.lengths) for footer in footers), initial=0)
    partitions = [
        _Partition(footer, start, stop, first_row + start, names, schema)
        for footer, first_row, names in zip(footers, first_rows, own, strict=True)
        for start, stop in pairwise(_cuts(footer.lengths, _partition_rows(width)))
    ]
    meta = clear_known_categories(_as_frame(schema.empty_table()))
    with dask.config.set({"dataframe.convert-string": False}):  # it would turn boxed booleans into text
        frame = dd.from_map(
            _read_partition,
            partitions,
            meta=meta,
            divisions=(*(partition.first_row for partition in partitions), n_rows - 1),
            label=NUMBERED_ROWS,
            enforce_metadata=False,
        )
    decoded = FLOAT_BYTES * width * n_rows
    return frame, features, {name: _copies(partitions, name) for name in choice.copied}, decoded


def _own_names(footer: _Footer, names: list[str]) -> dict[str, str]:
    known = footer.names
    return {name: known[j] for name, j in zip(names, places_of(names, known, str(footer.file)), strict=True)}


def _cuts(lengths: list[int], most: int) -> list[int]:
    """Where to cut: between row groups if that keeps within `most` rows, and else evenly within one."""
    cuts = [0]
    for start, stop in pairwise([0, *accumulate(lengths)]):
        if stop - cuts[-1] > most:
            cuts += np.linspace(start, stop, -(-(stop - start) // most) + 1).astype(int)[:-1].tolist()
    return sorted({*cuts, sum(lengths)})


def _copies(partitions: list[_Partition], name: str) -> Iterator[Any]:
    """Columns to copy, as Arrow holds them: pandas would round large integers beside a gap."""
    own = {id(part.footer): _own_names(part.footer, [name])[name] for part in partitions}
    found = {part.footer.type_of(own[id(part.footer)]): part.footer.file for part in partitions}
    kind = next(iter(found)) if len(found) == 1 else _common_type(name, found)
    for part in partitions:
        [column] = part.footer.columns(part.start, part.stop, [own[id(part.footer)]])
        yield unviewed(column).cast(kind, safe=not pa.types.is_timestamp(kind))
