"""Tables from objects in memory. Other libraries' objects are recognised without importing them."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, listed, quoted
from pyro_excursions.events.reading.names import best_named, distinct, kind_of, pick
from pyro_excursions.events.reading.objects import neo_objects
from pyro_excursions.events.reading.objects.matrices import table_of_matrix
from pyro_excursions.events.reading.objects.obspy_objects import table_of_catalogue
from pyro_excursions.events.reading.objects.trains import table_of_pynapple
from pyro_excursions.events.reading.options import LIMITS, Options, check_size
from pyro_excursions.events.reading.table import Table, is_flat, table_of_trains


def comes_from(source: Any, library: str) -> bool:
    """Whether an object's class, or a base of it, belongs to `library`."""
    return any(base.__module__.partition(".")[0] == library for base in type(source).__mro__)


def native(values: Any) -> np.ndarray:
    """A tensor, list or array as a NumPy array of a type that pandas can hold."""
    if comes_from(values, "torch"):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    elif isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    elif isinstance(values, list | tuple) and values and comes_from(values[0], "torch"):
        values = [native(value) for value in values]
    try:
        array = np.asarray(values)
    except (ValueError, RuntimeError) as error:
        raise InputError("Give either numbers or one sequence per trial, not a mixture.") from error
    check_size(array.size, "fields")
    if array.dtype.kind in "cV":
        raise InputError(f"An array of type {array.dtype} cannot be read; give real numbers.")
    if array.dtype.kind == "S":
        return np.char.decode(array, "utf-8", "replace")
    if array.dtype.kind == "U":
        codes = np.frombuffer(array.tobytes(), array.dtype.byteorder + "u4")
        if ((codes > 0x10FFFF) | ((codes >= 0xD800) & (codes <= 0xDFFF))).any():
            raise InputError("An array of text holds characters that are not valid Unicode.")
    if array.dtype.kind == "f":
        with np.errstate(invalid="ignore", over="ignore"):
            return array.astype(np.float64, copy=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def vector_of(values: Any) -> Any:
    """One sequence of numbers or timestamps, as an array or a Series."""
    if isinstance(values, pd.Series | pd.Index):
        return pd.Series(values).reset_index(drop=True)
    array = native(values)
    if not is_flat(array.shape):
        raise InputError(
            f"A sequence of times must be one-dimensional, not of shape {array.shape}."
        )
    return pd.Series(array.ravel()).infer_objects() if array.dtype == object else array.ravel()


def table_of_object(source: Any, options: Options) -> Table:
    """The table in a list, a mapping, or an object of NumPy, torch, pandas, Neo or pynapple."""
    if comes_from(source, "pynapple"):
        return table_of_pynapple(source, options)
    first = source[0] if isinstance(source, list) and source else None
    if comes_from(source, "obspy") or (comes_from(first, "obspy") and hasattr(first, "origins")):
        return table_of_catalogue(source)
    if comes_from(source, "xarray") and getattr(source, "ndim", 0) == 2 and options.stimulus:
        source = source.to_pandas()
        source = source if _has_time_index(source) else source.T
    if comes_from(source, "quantities"):
        return neo_objects.table_of_quantity(source, options)
    if comes_from(source, "neo"):
        source = [source] if neo_objects.is_container(source) else source
    if isinstance(source, pd.Series) and (_has_time_index(source) or kind_of(str(source.name))):
        frame = source.to_frame("value" if source.name is None else source.name)
        return replace(table_of_frame(frame, options), bare=not _has_time_index(source))
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        return _table_of_mapping(source, options)
    if isinstance(source, pd.DataFrame):
        return table_of_frame(source, options)
    return replace(_table_of_arrays(source, options), kind="times", bare=True)


def _has_time_index(source: pd.Series | pd.DataFrame) -> bool:
    return source.index.dtype.kind in "fMm" or kind_of(str(source.index.name)) == "times"


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0


def table_of_frame(frame: pd.DataFrame, options: Options) -> Table:
    """The table in a DataFrame, whose index counts as columns if it is named or holds times."""
    check_size(frame.shape[1], "columns")
    named = not isinstance(frame.columns, pd.RangeIndex)
    names = [str(name) if named else "" for name in frame.columns]
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame, names = frame.reset_index(levels), [*map(str, levels), *names]
    elif _has_time_index(frame) and not any(map(kind_of, names)):
        frame, names = frame.reset_index(allow_duplicates=True), ["time", *names]
    frame = frame.set_axis(distinct(names), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    lists = [name for name in frame.columns if _holds_lists(frame[name])]
    asked = [pick(list(frame), options.column, "column")] if options.column and lists else []
    named_so = [*best_named(frame.columns, "times"), *best_named(frame.columns, "intervals")]
    if options.stimulus and lists and named_so and named_so[0] not in lists:
        return Table(_with_channels(frame, lists), named=True)
    for name in asked or named_so or lists:
        if name in lists:
            return _table_of_lists(frame, name, lists)
    return Table(frame, named=any(names))


def _holds_lists(column: pd.Series) -> bool:
    if column.dtype != object and not isinstance(column.dtype, pd.ArrowDtype):
        return False
    filled = column.iloc[:100].dropna()
    return len(filled) > 0 and _is_sequence(filled.iloc[0])


def _with_channels(frame: pd.DataFrame, lists: list[str]) -> pd.DataFrame:
    """A column for each place in a stimulus's lists, if those are all of one length."""
    for name in lists:
        if all(map(_is_sequence, frame[name])) and frame[name].map(len).nunique() == 1:
            matrix = native(frame[name].tolist()).reshape(len(frame), -1)
            frame = frame.drop(columns=name).assign(**channels_of(name, matrix))
    return frame


def channels_of(name: str, matrix: np.ndarray) -> dict[str, np.ndarray]:
    """A matrix's columns, by names such as "sound 1"."""
    check_size(matrix.shape[1], "columns")
    return {f"{name} {number}": column for number, column in enumerate(matrix.T, 1)}


def _table_of_lists(frame: pd.DataFrame, main: str, lists: list[str]) -> Table:
    """A trial from each row, with every column whose lists are as long as those of `main`."""
    check_size(len(frame), "trials")
    cells: dict[str, list[Any]] = {
        name: [cell if _is_sequence(cell) else [] for cell in frame[name]] for name in lists
    }
    table = table_of_trains([vector_of(train) for train in cells[main]])
    check_size(len(table.frame) * frame.shape[1], "fields")
    columns, unused = {}, []
    for name in frame.columns:
        if name == main:
            columns[name] = table.frame.iloc[:, 0].array
        elif name not in lists:
            columns[name] = frame[name].repeat(table.sizes).array
        elif list(map(len, cells[name])) == table.sizes and not _is_nested(cells[name]):
            columns[name] = table_of_trains([*map(vector_of, cells[name])]).frame.iloc[:, 0].array
        else:
            unused.append(name)
    table.frame, table.named = pd.DataFrame(columns, table.frame.index), True
    table.notes.append(f"Each row's list in {quoted(main)} was read as one trial.")
    if unused:
        table.notes.append(f"Did not use the lists in {listed(unused)}, which have other shapes.")
    return table


def _is_nested(cells: list[Any]) -> bool:
    return any(len(cell) and _is_sequence(cell[0]) for cell in cells)


def _all_from(items: Iterable[Any], library: str) -> bool:
    """Whether the items are of a library whose times have units. A mixture is refused."""
    found = {comes_from(item, library) for item in items}
    if len(found) > 1:
        raise InputError("Either all times have units, or none.")
    return found == {True}


def _table_of_mapping(source: Mapping[Any, Any], options: Options) -> Table:
    """Columns by name if one is named like times, and otherwise trials or cells by label."""
    source = {str(name): values for name, values in source.items()}
    as_columns = options.column or any(map(kind_of, source))
    if _all_from(source.values(), "pynapple"):
        return table_of_pynapple(source, options)
    trains = source and all(hasattr(values, "t_stop") for values in source.values())
    if (trains or not as_columns) and _all_from(source.values(), "quantities"):
        return neo_objects.table_of_quantities(source, options)
    vectors = {name: vector_of(values) for name, values in source.items()}
    if not vectors:
        raise InputError("The mapping holds no events.")
    if not as_columns:
        return table_of_trains(list(vectors.values()), list(vectors), kind="times", bare=True)
    if len({len(vector) for vector in vectors.values()}) > 1:
        raise InputError("The columns must all have the same length.")
    table = table_of_frame(pd.DataFrame(vectors), options)
    for name, values in zip(distinct(source), source.values(), strict=True):
        if comes_from(values, "quantities") and (unit := neo_objects.unit_of(values)):
            table.units[name] = unit
    return table


def _table_of_arrays(source: Any, options: Options) -> Table:
    typed = hasattr(source, "__array__") and getattr(source, "dtype", None) != np.dtype(object)
    listing = isinstance(source, Iterable) and getattr(source, "ndim", 1) > 0
    unordered = isinstance(source, bytes | set | frozenset) or hasattr(source, "read")
    if unordered or not (typed or listing):
        raise InputError(f"Cannot read a {type(source).__name__}; give a path or an array.")
    if typed and getattr(source, "ndim", 1) == 2:
        as_table = options.layout or options.column or options.trial_column
        return table_of_matrix(native(source), options, by_row=not as_table)
    if typed:
        return table_of_trains([vector_of(source)])
    check_size(len(source) if isinstance(source, Sized) else 0, "rows")
    items = list(islice(source, LIMITS["rows"] + 1))
    if items and comes_from(items[0], "neo") and all(map(neo_objects.is_container, items)):
        return neo_objects.table_of_containers(items, options)
    first = items[0] if items else None
    several = _is_sequence(first) or comes_from(first, "pynapple")
    if (several or comes_from(first, "quantities")) and _all_from(items, "quantities"):
        if not several:
            unit = items[0].units
            items = [np.array([item.rescale(unit).magnitude for item in items]) * unit]
        return neo_objects.table_of_quantities(items, options)
    if not several:
        return table_of_trains([vector_of(items)])
    if _all_from(items, "pynapple"):
        return table_of_pynapple(items, options)
    if not all(map(_is_sequence, items)):
        raise InputError("Give either numbers or one sequence per trial, not a mixture.")
    return table_of_trains([vector_of(item) for item in items])
