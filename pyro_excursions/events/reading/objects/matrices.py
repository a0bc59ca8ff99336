"""Matrices: a table, a trial in each row or column, or a raster of counts in bins."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, option
from pyro_excursions.events.reading.names import distinct
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.numbers import MISSING
from pyro_excursions.events.reading.parsing.shapes import (
    Values,
    could_be_counts,
    is_axis,
    is_binary,
    is_whole,
)
from pyro_excursions.events.reading.table import Table, numbered, table_of_trains

# How many cells of a row, and how many rows, show a matrix's layout.
LEADING_CELLS = 100
BINS = "bins"
# A raster has at least this many times more bins than trials, or its shape shows nothing.
_ELONGATION = 4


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


def table_of_lines(
    lines: Sequence[Any], line: str, notes: list[str], labels: Sequence[str] = ()
) -> Table:
    """One trial from each "row" or "column" of numbers or text, less the padding at its end."""
    check_size(len(lines), "trials")
    if len(lines) == 1 and line == "row":
        return table_of_trains(lines, notes=notes)
    trains = [_unpadded(one.array if isinstance(one, pd.Series) else one) for one in lines]
    if padded := sum(map(len, lines)) - sum(map(len, trains)):
        notes.append(f"Took {counted(padded, 'empty cell')} at the ends of trials as padding.")
    notes.append(f"Each {line} was read as one trial; {option('layout')} changes that.")
    if empty := sum(not len(train) for train in trains):
        notes.append(f"Kept {counted(empty, f'empty {line}')} as trials without events.")
    return table_of_trains(trains, labels, notes=notes)


def _unpadded(cells: Any) -> Any:
    size = len(cells)
    if cells.dtype.kind in "fMm":
        size = np.trim_zeros(~np.asarray(pd.isna(cells)), "b").size
    while size and str(cells[size - 1]).strip().lower() in MISSING:
        size -= 1
    return cells[:size]


def table_of_matrix(matrix: NDArray[Any], options: Options, *, by_row: bool = False) -> Table:
    """A table from an array of one or two dimensions, which may be known to be `by_row`."""
    if matrix.ndim < 2 or (min(matrix.shape) <= 1 and not options.layout):
        return table_of_trains([matrix.ravel()])
    if options.rate and not options.layout:
        # The longer side of a stimulus is time, and the other its channels.
        matrix = matrix if len(matrix) >= matrix.shape[1] else matrix.T
        options, by_row = replace(options, layout="table"), False
    as_table = options.column or options.trial_column or options.layout == "table"
    # An array in memory holds times unless the user says otherwise.
    binned = not (as_table or options.stimulus) and (options.kind or not by_row)
    if binned and is_raster(matrix, options):
        return table_of_raster(matrix, None, replace(options, layout="rows") if by_row else options)
    if options.layout == "columns":
        check_size(matrix.shape[1], "trials")
        return table_of_lines(list(matrix.T), "column", [])
    corner = matrix[: LEADING_CELLS - 1, :LEADING_CELLS]
    if by_row or (matrix.dtype.kind in "iuf" and has_trials_in_rows(corner.astype(float), options)):
        check_size(len(matrix), "trials")
        return table_of_lines(list(matrix), "row", [])
    check_size(matrix.shape[1], "columns")
    return Table(numbered(matrix, distinct([""] * matrix.shape[1])), named=False)


def checked_counts(counts: Values) -> Any:
    """Counts as integers, if they are whole, not negative, and few enough."""
    fine = (counts >= 0) & (counts == np.rint(counts)) & np.isfinite(counts)
    if not fine.all():
        raise InputError(
            f"Counts must be whole and not negative, but one is {counts[np.argmin(fine)]:g}; "
            f"if these are times or intervals, say so with {option('kind')}."
        )
    check_size(int(counts.sum()), "rows")
    return counts.astype(np.intp)


def is_raster(array: Any, options: Options, *, timed: bool = False) -> bool:
    """Whether a dense or sparse array holds zeros and ones, or counts if its bins are `timed`."""
    if not hasattr(array, "dtype") or array.dtype.kind not in "iufb" or not 0 < array.ndim < 3:
        return False
    if options.kind:
        return options.kind == "counts"
    sparse = hasattr(array, "nnz")
    values = array.data if sparse else array.ravel()
    if ((values == 0) | (values == 1)).all():
        return sparse or array.dtype.kind == "b" or is_binary(values)
    return timed and bool(is_whole(values) if sparse else could_be_counts(values))


def bin_times(count: int, axis: Values | None, options: Options) -> tuple[Values, dict[str, Any]]:
    """The time of each of `count` bins, and the window that they span if they are even."""
    if axis is None:
        width = options.bin_width or 1.0
        return np.arange(count, dtype=np.float64) * width, {"start": 0.0, "end": width * count}
    if options.bin_width:
        raise InputError(f"The bins have their own times; leave out {option('bin_width')}.")
    if (np.diff(axis) < 0).any():
        raise InputError(
            f"The times of the bins are not sorted; give {option('trial_column')} if they restart."
        )
    if not is_axis(axis):
        return axis, {}
    return axis, {"start": float(axis[0]), "end": float(axis[-1] + np.ptp(axis) / (count - 1))}


def unit_without_axis(options: Options, notes: list[str]) -> str | None:
    """The unit of times that were counted off in bins."""
    if options.bin_width:
        notes.append(f"Each bin is {options.bin_width:g} long, and the first begins at 0.")
        return None
    if options.unit not in (None, BINS):
        raise InputError(
            f"Nothing says how long a bin is in {options.unit}; give {option('bin_width')}."
        )
    notes.append(f"Times are numbers of bins from 0; {option('bin_width')} gives a bin's length.")
    return BINS


def trials_are_rows(shape: tuple[int, ...], axis: Values | None, options: Options) -> bool:
    """Whether a raster has a row, rather than a column, for each trial."""
    rows, columns = shape
    if options.layout in ("rows", "columns") and min(shape) > 1:
        return options.layout == "rows"
    if axis is not None and rows != columns:
        return axis.size == columns
    if min(shape) > 1 and max(shape) < _ELONGATION * min(shape):
        raise InputError(
            f"The raster has {rows} rows and {columns} columns, and either could be the trials; "
            f"say 'rows' or 'columns' with {option('layout')}."
        )
    return columns > rows


def table_of_raster(raster: Any, axis: Values | None, options: Options) -> Table:
    """A trial for each row or column of a dense or sparse matrix of counts."""
    from scipy.sparse import csr_array

    by_row = trials_are_rows(raster.shape, axis, options)
    raster = raster if by_row else raster.T
    count, length = raster.shape
    check_size(count, "trials")
    check_size(length, "rows")
    if axis is not None and axis.size != length:
        raise InputError(
            f"There are {axis.size} times for {length} bins; leave out {option('layout')}."
        )
    raster = csr_array(raster)
    raster.sum_duplicates()
    counts = checked_counts(raster.data.astype(np.float64))
    times, window = bin_times(length, axis, options)
    borders = np.append(0, np.cumsum(counts))[raster.indptr[1:-1]]
    trains = np.split(np.repeat(times[raster.indices], counts), borders)
    each = f", with a trial in each {'row' if by_row else 'column'}" if count > 1 else ""
    notes = [f"Read the numbers as counts of events in bins{each}."]
    unit = unit_without_axis(options, notes) if axis is None else None
    settled = {"kind", "bin_width", "layout"}
    table = table_of_trains(trains, kind="times", unit=unit, notes=notes, settled=settled)
    return replace(table, trials=[replace(trial, **window) for trial in table.trials])
