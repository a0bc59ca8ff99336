"""Files of named arrays: NumPy's npy and npz, and what MATLAB files hold."""

import re
from math import prod
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.layouts import table_of_matrix
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.names import best_named, kind_of, matching, pick, unit_in
from pyro_excursions.events.reading.objects import native, table_of_frame
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table, empty_trial, table_of_trains
from pyro_excursions.events.reading.wording import listed, quoted


def load_npy(stream: IO[bytes]) -> np.ndarray:
    """The array in an npy stream, whose header is checked before its data are read."""
    formats = np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError(
            "The file holds pickled Python objects, which are never loaded; "
            "save plain arrays, such as np.savez(path, *trials)."
        )
    check_size(max(shape, default=0), "rows")
    check_size(prod(shape), "cells")
    check_size(prod(shape) * dtype.itemsize, "bytes")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def load_npz(archive: ZipFile) -> dict[str, Any]:
    """The arrays of an npz archive, by name."""
    arrays = {}
    for name in archive.namelist():
        with archive.open(name) as member:
            arrays[name.removesuffix(".npy")] = load_npy(member)
    return arrays


def table_of_array(array: Any, options: Options) -> Table:
    """The table in one stored array, or in a list with an array for each trial."""
    if isinstance(array, list):
        return table_of_trains([native(train) for train in array])
    if array.dtype.names:
        return table_of_frame(
            pd.DataFrame({n: native(array[n].ravel()) for n in array.dtype.names})
        )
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
        return table_of_trains(
            [native(vector) for vector in vectors.values()],
            [empty_trial(label=name) for name in vectors],
            notes=["Each array was read as one trial."],
        )
    chosen = _choose_variable(variables, options)
    used = [chosen]
    if chosen in vectors:
        if not options.sheet:
            used = [name for name in vectors if vectors[name].size == vectors[chosen].size]
        table = table_of_frame(pd.DataFrame({name: native(vectors[name]) for name in used}))
    else:
        table = table_of_array(variables[chosen], options)
        if not table.named:
            table.kind, table.unit = kind_of(chosen), unit_in(chosen)
        if table.trials:
            table.frame.columns = [chosen]
        table.notes.insert(0, f"Read the variable {quoted(chosen)}.")
    if unused := [name for name in variables if name not in used]:
        table.notes.append(f"Did not use the variables {listed(unused)}.")
    return table


def _is_vector(value: Any) -> bool:
    plain = isinstance(value, np.ndarray) and not value.dtype.names
    return plain and sum(size > 1 for size in value.shape) <= 1


def _choose_variable(variables: dict[str, Any], options: Options) -> str:
    names = list(variables)
    if options.sheet:
        return pick(names, options.sheet, "sheet")
    if options.column and (asked := matching(names, options.column)):
        return asked[0]
    arrays = [n for n, value in variables.items() if isinstance(value, list) or value.size > 1]
    arrays = (
        [n for n in arrays if np.asarray(variables[n][:1]).dtype.kind != "U"] or arrays or names
    )
    found = best_named(arrays, options.kind or "times") or best_named(arrays, "intervals") or arrays
    if len(found) > 1:
        raise InputError(
            f"Any of the variables {listed(found)} could hold the events; "
            f"choose one with {option('column')}."
        )
    return found[0]
