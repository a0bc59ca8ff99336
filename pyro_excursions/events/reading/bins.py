"""Events from their counts in bins of time, such as a raster of zeros and ones."""

from typing import Any

import numpy as np

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.shapes import (
    Values,
    could_be_counts,
    is_axis,
    is_binary,
    is_whole,
)
from pyro_excursions.events.reading.table import Table, empty_trial, table_of_trains

BINS = "bins"
# A raster has at least this many times more bins than trials, or its shape shows nothing.
_ELONGATION = 4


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
    labels = map(str, range(1, count + 1)) if count > 1 else [""]
    each = f", with a trial in each {'row' if by_row else 'column'}" if count > 1 else ""
    notes = [f"Read the numbers as counts of events in bins{each}."]
    unit = unit_without_axis(options, notes) if axis is None else None
    trials = [empty_trial(label=label, **window) for label in labels]
    settled = {"kind", "bin_width", "layout"}
    return table_of_trains(trains, trials, kind="times", unit=unit, notes=notes, settled=settled)
