"""Tables as CSV files that are safe to open in a spreadsheet."""

from os import PathLike
from typing import Any

import pandas as pd

from pyro_excursions.files import written_whole


def write_csv(table: pd.DataFrame, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write `table` whole. Text that a spreadsheet would run as a formula gets a leading `'`."""
    table = table.reset_index(drop=not any(table.index.names))
    safe = table.astype(object).map(_as_text).rename(columns=_as_text)
    with written_whole(path, overwrite=overwrite) as temporary:
        # With this ending, a lone carriage return is quoted too, and cannot start a new row.
        safe.to_csv(temporary, index=False, lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    risky = value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
