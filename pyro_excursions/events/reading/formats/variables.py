"""Find the events among named arrays, as NumPy's and MATLAB's files hold them."""

import re
from dataclasses import dataclass
from math import prod
from typing import IO, Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, listed, option, quoted
from pyro_excursions.events.reading.names import (
    best_named,
    cell_rank,
    kind_of,
    matching,
    means,
    only,
    pick,
    plainness,
    unit_in,
)
from pyro_excursions.events.reading.objects.arrays import (
    channels_of,
    comes_from,
    native,
    table_of_frame,
)
from pyro_excursions.events.reading.objects.matrices import (
    is_raster,
    table_of_matrix,
    table_of_raster,
)
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing import shapes
from pyro_excursions.events.reading.table import Table, is_flat, table_of_trains

# What wave_clus saves: a row of cluster and time in ms for each spike.
_WAVE_CLUS = "cluster_class"
# Beside a matrix of the same length, even a few even steps are an axis.
_SHORTEST_AXIS = 3
_HOLD_NO_EVENTS = ("function_handle", "complex number", "string", "cell array with text")


@dataclass(frozen=True)
class Unreadable:
    """A variable that is there, but of a `kind` that cannot be read."""

    kind: str


def is_sparse(value: Any) -> bool:
    """Whether a variable is one of SciPy's sparse arrays."""
    return comes_from(value, "scipy") and hasattr(value, "nnz")


def table_of_array(array: Any, options: Options) -> Table:
    """The table in one stored array, or in a list with an array for each trial."""
    if isinstance(array, list):
        return table_of_trains([native(train) for train in array])
    if is_sparse(array):
        check_size(prod(array.shape), "fields")
        array = array.toarray()
    if array.dtype.names:
        columns = {name: native(array[name].ravel()) for name in array.dtype.names}
        return table_of_frame(pd.DataFrame(columns), options)
    array = native(array.squeeze() if array.ndim > 2 else array)
    if array.ndim > 2:
        raise InputError(f"The array has shape {array.shape}, but at most two dimensions are read.")
    return table_of_matrix(array, options)


def table_of_variables(variables: dict[str, Any], options: Options) -> Table:
    """The table in the variable that holds the events, and in others of the same length."""
    if not variables:
        raise InputError("The file holds no arrays of numbers.")
    vectors = {name: value.ravel() for name, value in variables.items() if _is_vector(value)}
    unnamed = len(variables) > 1 and all(re.fullmatch(r"arr_\d+", name) for name in variables)
    by_variable = options.layout in ("rows", "columns") or (unnamed and not options.layout)
    if by_variable and len(vectors) == len(variables) > 1 and not (options.sheet or options.column):
        trains = [native(vector) for vector in vectors.values()]
        return table_of_trains(trains, list(vectors), notes=["Each array was read as one trial."])
    table, used = _binned(variables, vectors, options) or _listed(variables, vectors, options)
    unused = [name for name in variables if name not in used]
    unreadable = [name for name in unused if isinstance(variables[name], Unreadable)]
    for name in unreadable:
        _check_unneeded(name, variables[name], options)
        table.notes.append(f"Could not read {quoted(name)}, a MATLAB {variables[name].kind}.")
    if unused := [name for name in unused if name not in unreadable]:
        table.notes.append(f"Did not use the variables {listed(unused)}.")
    table.settled.add("sheet")
    return table


def _is_vector(value: Any) -> bool:
    plain = isinstance(value, np.ndarray) and not value.dtype.names
    return plain and is_flat(value.shape)


def _is_axis(value: Any, fewest: int = shapes.ENOUGH) -> bool:
    if not _is_vector(value) or value.dtype.kind not in "iuf":
        return False
    times = native(value).ravel().astype(np.float64)
    return bool(
        np.isfinite(times).all() and (np.diff(times) > 0).all() and shapes.is_axis(times, fewest)
    )


def _spans(axis: Any, raster: Any) -> bool:
    """Whether a vector holds the times or the edges of a raster's bins."""
    fits = axis.size in raster.shape or axis.size - 1 == max(raster.shape)
    return fits and _is_axis(axis, shapes.ENOUGH if _is_vector(raster) else _SHORTEST_AXIS)


def _asked(variables: dict[str, Any], options: Options) -> str | None:
    if options.sheet:
        return pick(list(variables), options.sheet, "sheet")
    for wanted in (options.column, options.column.split(",")[0]) if options.column else ():
        if found := matching(list(variables), wanted):
            return found[0]
    return None


def _binned(
    variables: dict[str, Any], vectors: dict[str, Any], options: Options
) -> tuple[Table, list[str]] | None:
    """The events of a raster that was asked for, or that has a time axis, and the names used."""
    if options.stimulus or options.trial_column or options.mark_column:
        return None
    asked = _asked(variables, options)
    named = [name for name in variables if kind_of(name) == "times"]
    found = {}
    for name in [asked] if asked else variables:
        value = variables[name]
        if isinstance(value, list | Unreadable):
            continue
        if is_raster(value, options, timed=True):
            # Without a name, an axis counts only beside a raster that was asked for.
            fitting = [axis for axis in vectors if axis != name and _spans(vectors[axis], value)]
            fitting = best_named(fitting, "times") or (fitting if asked else [])
            if fitting or (is_sparse(value) and is_raster(value, options)):
                found[name] = fitting
    timed = [name for name in named if not _is_axis(variables[name], _SHORTEST_AXIS)]
    # Event times with a name of their own outrank the same events in bins.
    if not found or (not asked and any(name not in found for name in timed)):
        return None
    if not asked and not any(found.values()) and len(_candidates(variables)) > 1:
        return None
    only(list(found), "variables", "column")
    ((name, fitting),) = found.items()
    axis = native(vectors[fitting[0]]).astype(np.float64) if fitting else None
    value = variables[name]
    if len(fitting) > 1:
        raise InputError(f"Any of {listed(fitting)} could time the bins; save the raster with one.")
    if axis is not None and axis.size not in value.shape:
        axis = axis[:-1]
    table = table_of_raster(
        value if is_sparse(value) else np.atleast_2d(native(value)), axis, options
    )
    beside = f", with the times in {quoted(fitting[0])}" if fitting else ""
    table.notes.insert(0, f"Read the variable {quoted(name)}{beside}.")
    table.unit = unit_in(fitting[0]) if fitting else table.unit
    table.settled.add("column")
    return table, [name, *fitting[:1]]


def _listed(
    variables: dict[str, Any], vectors: dict[str, Any], options: Options
) -> tuple[Table, list[str]]:
    """The table of the variable that lists the events, and the names used."""
    asked = _asked(variables, options)
    chosen = asked or _choose_variable(variables, options)
    if isinstance(variables[chosen], Unreadable):
        raise _cannot_read(chosen, variables[chosen], "choose another", "column")
    if chosen in vectors:
        alike = [name for name in vectors if vectors[name].size == vectors[chosen].size]
        used = [chosen] if options.sheet else alike
        frame = pd.DataFrame({name: native(vectors[name]) for name in used})
        for name, value in variables.items() if options.stimulus and not options.sheet else ():
            if isinstance(value, np.ndarray) and name not in vectors and value.ndim == 2:
                matrix = value if len(value) == len(frame) else value.T
                if len(matrix) == len(frame):
                    frame, used = frame.assign(**channels_of(name, native(matrix))), [*used, name]
        if not (asked or options.stimulus):
            _check_no_samples(chosen, variables)
        return table_of_frame(frame, options), used
    by_column = asked and not options.sheet
    table = table_of_array(variables[chosen], options.without("column") if by_column else options)
    if by_column:
        table.settled.add("column")
    if chosen == _WAVE_CLUS and len(table.names) == 2:
        table.cells, table.time, table.kind, table.unit = *table.names, "times", "ms"
        table.notes.append("Cluster 0 of wave_clus, if there is one, holds the unsorted spikes.")
    elif not table.named and "kind" not in table.settled:
        table.kind, table.unit = kind_of(chosen), unit_in(chosen)
        if table.trials:
            table.frame.columns = [chosen]
    table.notes.insert(0, f"Read the variable {quoted(chosen)}.")
    return table, [chosen]


def _candidates(variables: dict[str, Any]) -> list[str]:
    """The variables that could hold events, whether or not they can be read."""

    def could(name: str, value: Any) -> bool:
        if isinstance(value, Unreadable):
            return value.kind not in _HOLD_NO_EVENTS or kind_of(name) is not None
        if isinstance(value, list) or is_sparse(value):
            return True
        return value.size > 1 and (value.dtype.kind != "U" or kind_of(name) == "times")

    return [name for name, value in variables.items() if could(name, value)]


def _choose_variable(variables: dict[str, Any], options: Options) -> str:
    names = _candidates(variables)
    names = names or [n for n, v in variables.items() if getattr(v, "size", 0) > 1] or [*variables]
    if _WAVE_CLUS in names and getattr(variables[_WAVE_CLUS], "shape", ())[1:] == (2,):
        return _WAVE_CLUS
    kind = "intervals" if options.kind == "intervals" else "times"
    found = best_named(names, kind) or best_named(names, "intervals")
    values = [variables[name] for name in names]
    alike = all(map(_is_vector, values)) and len({value.size for value in values}) == 1
    # Vectors of one length are a table, whose content may show which holds the events.
    return str(only(found or (names[:1] if alike else names), "variables", "column"))


def _check_no_samples(axis: str, variables: dict[str, Any]) -> None:
    """Even times beside a matrix of their length, or beside what cannot be read, are no events."""
    times = variables[axis]
    others = [
        name
        for name in _candidates(variables)
        if not _is_vector(value := variables[name])
        if _is_axis(times, _SHORTEST_AXIS if isinstance(value, Unreadable) else shapes.ENOUGH)
        if not hasattr(value, "shape") or times.size in value.shape
    ]
    if others:
        raise InputError(
            f"The times in {quoted(axis)} are evenly spaced, like the axis of {listed(others)}; "
            f"name the variable that holds the events with {option('column')}."
        )


def _check_unneeded(name: str, value: Unreadable, options: Options) -> None:
    """A variable that parts the events, or may be their times, must not be passed over."""
    if options.sheet:
        return
    if (means(name, "trials") or cell_rank(name)) and options.trial_column is None:
        if value.kind not in ("string", "function_handle"):
            raise _cannot_read(name, value, "give '' to do without it", "trial_column")
    elif means(name, "marks") and options.mark_column is None:
        raise _cannot_read(name, value, "give '' to do without it", "mark_column")
    elif value.kind in ("datetime", "duration") and plainness(name) and not options.column:
        raise _cannot_read(name, value, "choose another", "column")


def _cannot_read(name: str, value: Unreadable, otherwise: str, setting: str) -> InputError:
    """The error for a variable that is needed, with the way to save it."""
    ways = {
        "datetime": "posixtime(x)",
        "duration": "seconds(x)",
        "string": "cellstr(x)",
        "categorical": "cellstr(x)",
        "table": "CSV with writetable",
        "timetable": "CSV with writetimetable",
    }
    return InputError(
        f"The variable {quoted(name)} is a MATLAB {value.kind}, which cannot be read; save it as "
        f"{ways.get(value.kind, 'real vectors')}, or {otherwise} with {option(setting)}."
    )


def load_npy(stream: IO[bytes]) -> np.ndarray:
    """The array in an npy stream, whose header is checked before its data are read."""
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            "The file holds pickled Python objects, which are never loaded; "
            "save plain arrays, such as np.savez(path, *trials)."
        )
    check_size(max(shape, default=0), "rows")
    check_size(prod(shape), "fields")
    check_size(prod(shape) * dtype.itemsize, "bytes")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
