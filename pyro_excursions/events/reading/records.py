"""JSON: a list of records, of times or of trains, or one record to a line."""

import json
import re
from typing import Any

import pandas as pd

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.objects import table_of_frame, table_of_object
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table


def is_json(text: str) -> bool:
    """Whether text opens as JSON data do."""
    return bool(re.match(r'\s*(\{\s*"|\[\s*[-\[{0-9])', text))


def read_json(text: str, options: Options, notes: list[str]) -> Table:
    """The table in JSON text. A record with lists, as EasyTPP writes, is one trial."""
    check_size(len(text), "bytes of JSON")
    check_size(text.count(",") + text.count("\n"), "cells")
    items = _items(text)
    if all(isinstance(item, dict) for item in items):
        table = table_of_frame(_frame(items), options)
    elif all(isinstance(i, list) and all(isinstance(row, dict) for row in i) for i in items):
        check_size(len(items), "trials")
        rows = [{**row, "trial": at} for at, item in enumerate(items, 1) for row in item]
        table = table_of_frame(_frame(rows), options)
    else:
        table = table_of_object(items, options)
        table.kind, table.bare = None, False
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
    check_size(len(keys) * len(records), "cells")
    return pd.DataFrame(records)
