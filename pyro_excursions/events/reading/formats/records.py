"""Tables that carry their own types: JSON and Parquet."""

import json
import re
from dataclasses import replace
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.objects.arrays import table_of_frame, table_of_object
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.table import Table


def is_json(text: str) -> bool:
    """Whether text opens as JSON data do."""
    return bool(re.match(r'\s*(\{\s*"|\[\s*[-\[{0-9])', text))


def read_json(text: str, options: Options, notes: list[str]) -> Table:
    """The table in JSON text. A record with lists, as EasyTPP writes, is one trial."""
    check_size(len(text), "bytes of JSON")
    check_size(text.count(",") + text.count("\n"), "fields")
    items = _items(text)
    if all(isinstance(item, dict) for item in items):
        table = table_of_frame(_frame(items), options)
    elif all(isinstance(i, list) and all(isinstance(row, dict) for row in i) for i in items):
        check_size(len(items), "trials")
        rows = [{**row, "trial": at} for at, item in enumerate(items, 1) for row in item]
        table = table_of_frame(_frame(rows), options)
    else:
        table = replace(table_of_object(items, options), kind=None, bare=False)
    table.notes[:0] = notes
    return table


def _items(text: str) -> list[Any]:
    decoder, space = json.JSONDecoder(), re.compile(r"\s*")
    values, at = [], len(text) - len(text.lstrip())
    try:
        while at < len(text):
            value, end = decoder.raw_decode(text, at)
            values.append(value)
            at = space.match(text, end).end()  # type: ignore[union-attr]
    except (ValueError, RecursionError) as error:
        place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"The file begins like JSON, but is not valid{place}.") from error
    if len(values) > 1:
        return values
    if isinstance(values[0], dict):
        raise InputError(
            "The JSON file holds one object; save a list of records or of times, "
            "or put the one record in [ and ]."
        )
    return values[0]


def _frame(records: list[dict[str, Any]]) -> pd.DataFrame:
    keys = {key for record in records for key in record}
    check_size(len(records), "rows")
    check_size(len(keys), "columns")
    check_size(len(keys) * len(records), "fields")
    return pd.DataFrame(records)


def read_parquet(stream: IO[bytes], options: Options) -> Table:
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(stream)
    check_size(metadata.num_rows, "rows")
    check_size(metadata.num_columns, "columns")
    check_size(metadata.num_rows * metadata.num_columns, "fields")
    # Only whole groups are asked for their size: Arrow aborts on a column's damaged metadata.
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_size(sum(group.total_byte_size for group in groups), "bytes")
    # Repeats are stored once, so the full size shows only while reading.
    texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    file, batches, size = pq.ParquetFile(stream, read_dictionary=texts), [], 0
    lists = any(column.max_repetition_level for column in metadata.schema)
    for batch in file.iter_batches(16 if lists else 2**18, use_threads=False):
        batch.validate(full=True)
        size += sum(map(_full_size, batch.columns))
        check_size(size, "bytes")
        batches.append(batch)
    table = pa.Table.from_batches(batches, file.schema_arrow)
    for at, field in enumerate(table.schema):
        # Python's times of day have no nanoseconds, but durations since midnight do.
        if pa.types.is_time64(field.type):
            durations = table[at].cast(pa.int64()).cast(pa.duration(field.type.unit))
            table = table.set_column(at, field.name, durations)
    return table_of_frame(table.to_pandas(), options)


def _full_size(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0
