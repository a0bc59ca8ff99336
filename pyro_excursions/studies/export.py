"""Tables as CSV files that are safe to open in a spreadsheet."""

from os import PathLike
from typing import Any

import pandas as pd

from pyro_excursions.files import inert, written_whole


def write_csv(table: pd.DataFrame, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a table as a CSV file that is safe to open in a spreadsheet.

    Text that a spreadsheet would run as a formula gets a leading `'`.

    Args:
        table: Any pandas table.
        path: The file, which appears whole or not at all.
        overwrite: Whether to replace a file that is there.

    Raises:
        InputError: If the file exists and `overwrite` is false.

    Example:
        >>> px.studies.write_csv(fit.summary().rename_axis("parameter"), "estimates.csv")
    """
    table = table.reset_index(drop=not any(table.index.names))
    safe = table.astype(object).map(_as_text).rename(columns=_as_text)
    with written_whole(path, overwrite=overwrite) as temporary:
        # With this ending, a lone carriage return is quoted too, and cannot start a new row.
        safe.to_csv(temporary, index=False, lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    return inert(value) if isinstance(value, str) else value
