"""Tell a table from a matrix with one trial to a row or to a column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_excursions.errors import option
from pyro_excursions.events.reading.bins import is_raster, table_of_raster, trials_are_rows
from pyro_excursions.events.reading.heading import LEADING_CELLS, Heading, cell_type
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.names import distinct
from pyro_excursions.events.reading.numbers import MISSING, rough_number
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table, empty_trial, table_of_trains
from pyro_excursions.events.reading.wording import counted


def has_trials_in_rows(matrix: NDArray[np.float64], options: Options) -> bool:
    """Whether an unnamed matrix, padded with NaN, can only be one trial to a row."""
    if options.layout or options.column or options.trial_column or options.mark_column:
        return options.layout == "rows"
    present = ~np.isnan(matrix)
    matrix, present = matrix[present.any(axis=1)], present[present.any(axis=1)]
    lengths = present.sum(axis=1)
    if not lengths.size or lengths.max() < 2 or (present[:, 1:] > present[:, :-1]).any():
        return False
    if len(matrix) == 1:
        return True
    ragged, wide = lengths.min() < lengths.max(), lengths.max() > len(matrix)
    if options.kind == "intervals":
        return bool(ragged and lengths.max() > 2)
    if (matrix[:, 1:] < matrix[:, :-1]).any():
        return False
    # A first column in order may be the times of a table, whose other columns happen to be larger.
    earlier, later = matrix[:-1, 0], matrix[1:, 0]
    shuffled = (later < earlier).any() and (later > earlier).any()
    return bool(wide or (shuffled and ragged))


def text_has_trials_in_rows(
    rows: Sequence[Sequence[str]], heading: Heading, options: Options
) -> bool:
    """The same judgement on the leading rows of a file. Column names make it a table."""
    if options.layout:
        return options.layout == "rows"
    body = [row[:LEADING_CELLS] for row in rows[heading.first :]][: LEADING_CELLS - 1]
    width = max(map(len, body), default=0)
    if width < 2 or sum(map(bool, heading.names)) > 1:
        return False
    types = [cell_type(cell) for row in body for cell in row]
    if "stamp" in types or 2 * types.count("text") > len(body):
        return False
    matrix = np.full((len(body), width), np.nan)
    for at, row in enumerate(body):
        # A stray word must not change the layout: it is reported when the times are read.
        numbers = [rough_number(cell) for cell in row if cell_type(cell) != "text"]
        matrix[at, : len(numbers)] = numbers
    if not (options.column or options.trial_column or heading.names) and is_raster(matrix, options):
        shape = len(rows) - heading.first, len(rows[heading.first])
        return trials_are_rows(shape, None, options)
    return has_trials_in_rows(matrix, options)


def table_of_rows(rows: Sequence[Any], notes: list[str]) -> Table:
    """One trial from each row of numbers or text, without the padding at its end."""
    check_size(len(rows), "trials")
    if len(rows) == 1:
        return table_of_trains(rows, notes=notes)
    trains = _unpadded(rows, notes)
    notes.append(f"Each row was read as one trial; {option('layout')} changes that.")
    if empty := sum(not len(train) for train in trains):
        notes.append(f"Kept {counted(empty, 'empty row')} as trials without events.")
    return table_of_trains(trains, notes=notes)


def table_of_columns(table: Table) -> Table:
    """One trial from each column of a table."""
    trains = _unpadded([table.frame[name] for name in table.names], table.notes)
    labels = table.names if table.named else map(str, range(1, len(trains) + 1))
    return table_of_trains(
        trains,
        [empty_trial(label=label) for label in labels],
        notes=[*table.notes, "Each column was read as one trial."],
        decimal=table.decimal,
        unit=table.unit,
        kind=table.kind,
        bare=table.bare,
        settled=table.settled,
    )


def table_of_matrix(matrix: NDArray[Any], options: Options, *, by_row: bool = False) -> Table:
    """A table from an array of one or two dimensions, which may be known to be `by_row`."""
    if matrix.ndim < 2 or (min(matrix.shape) <= 1 and not options.layout):
        return table_of_trains([matrix.ravel()])
    as_table = options.column or options.trial_column or options.layout == "table"
    # An array in memory holds times unless the user says otherwise.
    if (
        not (as_table or options.stimulus)
        and (options.kind or not by_row)
        and is_raster(matrix, options)
    ):
        return table_of_raster(matrix, None, replace(options, layout="rows") if by_row else options)
    if options.layout == "columns":
        return _by_column(matrix)
    corner = matrix[: LEADING_CELLS - 1, :LEADING_CELLS]
    if by_row or (matrix.dtype.kind in "iuf" and has_trials_in_rows(corner.astype(float), options)):
        check_size(len(matrix), "trials")
        return table_of_rows(list(matrix), [])
    check_size(matrix.shape[1], "columns")
    names = distinct([""] * matrix.shape[1])
    return Table(pd.DataFrame(matrix, pd.RangeIndex(1, len(matrix) + 1), names), named=False)


def _by_column(matrix: NDArray[Any]) -> Table:
    check_size(matrix.shape[1], "trials")
    notes = ["Each column was read as one trial."]
    return table_of_trains(_unpadded(list(matrix.T), notes), notes=notes)


def _unpadded(trains: Sequence[Any], notes: list[str]) -> list[Any]:
    result = []
    for train in trains:
        cells = train.array if isinstance(train, pd.Series) else train
        size = len(cells)
        if cells.dtype.kind in "fMm":
            size = np.trim_zeros(~np.asarray(pd.isna(cells)), "b").size
        while size and str(cells[size - 1]).strip().lower() in MISSING:
            size -= 1
        result.append(cells[:size])
    if padded := sum(map(len, trains)) - sum(map(len, result)):
        notes.append(f"Took {counted(padded, 'empty cell')} at the ends of trials as padding.")
    return result
