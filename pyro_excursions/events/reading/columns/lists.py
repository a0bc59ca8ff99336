"""Cells of text that hold a whole list of numbers, such as "[0.3, 0.7]" or "812|790"."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyro_excursions.errors import counted, quoted
from pyro_excursions.events.placeholders import placeholders
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.names import kind_of, means, named, only, pick_several
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.numbers import is_number
from pyro_excursions.events.reading.parsing.shapes import Values
from pyro_excursions.events.reading.parsing.timestamps import is_stamp
from pyro_excursions.events.reading.table import TEXT, Table, empty_trial, text_of

_BRACKETS = "[]() "
_NUMBER = r"(?:[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?|nan)"
# A column holds lists if this share of its cells do. The others may be lists of one.
_SHARE_OF_LISTS = 0.1


def with_lists_unpacked(table: Table, options: Options) -> Table:
    """The table with a row for each number, if the events are in a column of lists."""
    survey = Survey(table, options)
    texts = [name for name in table.names if table.frame[name].dtype.kind == "O"]
    lists = [name for name in texts if _holds_lists(survey.texts(name))]
    if not lists or options.stimulus:
        return table
    timed = [n for n in table.names if kind_of(n) or means(n, "response times")] + survey.stamps
    asked = pick_several(table.names, options.column, "column") if options.column else timed
    name = only([name for name in asked or lists if name in lists], "columns", "column")
    if name is None:
        return table
    cells = pc.utf8_trim(text_of(table.frame[name]), _BRACKETS + ",")
    commas_part = not any(re.search("[|;]", cell) for cell in survey.texts(name))
    parts = pc.split_pattern_regex(cells, r"[\s,]+" if commas_part else r"\s*[|;]\s*")
    rows, sizes = pc.list_parent_indices(parts).to_numpy(), pc.list_value_length(parts).to_numpy()
    check_size(rows.size * len(table.names), "fields")
    frame = table.frame.iloc[rows].assign(**{name: pd.array(pc.list_flatten(parts), TEXT)})
    table = replace(table, frame=frame, time=None if timed else name)
    values = Survey(table, options).whole_column(name)
    kept = ~_padding(values, rows, sizes, table.notes)
    table, values, rows = table.select(kept), values[kept], rows[kept]
    steps = np.diff(values)[np.diff(rows) == 0]
    rising = steps.size and (steps >= 0).all() and (options.kind or kind_of(name)) != "intervals"
    if not rising:
        table.notes.append(f"The lists in {quoted(name)} were read one after another.")
        return table
    if options.trial_column is not None or named(table.names, "trials"):
        return replace(table, kind="times")
    check_size(sizes.size, "trials")
    table.notes.append(f"Each row's list in {quoted(name)} was read as one trial.")
    trials = [empty_trial(label=str(number + 1)) for number in range(sizes.size)]
    lengths = np.bincount(rows, minlength=sizes.size).tolist()
    return replace(table, kind="times", trials=trials, sizes=lengths)


def _holds_lists(cells: list[str]) -> bool:
    def is_list(cell: str) -> bool:
        parts = re.split(r"[\s,]*[\s|;][\s,]*|,(?=[0-9]*\.)", cell[:400].strip(_BRACKETS + ","))
        numbers = all(re.fullmatch(_NUMBER, part) for part in parts[:-1] or parts)
        several = len(parts) > 1 and not is_number(cell) and not is_stamp(cell)
        bracketed = re.fullmatch(r"\[[-+0-9.,eE ]*\]", cell)
        return bool(bracketed or (numbers and several and re.search(r"[0-9n.][\])]?$", cell)))

    return sum(map(is_list, cells)) > _SHARE_OF_LISTS * len(cells)


def _padding(
    values: Values, rows: NDArray[np.intp], sizes: NDArray[np.intp], notes: list[str]
) -> NDArray[np.bool_]:
    """Where lists are filled up to one length: the fillers, and the rows that are no such list."""
    widths = np.unique(sizes[sizes > 1])
    listed = sizes[rows] > 1
    if widths.size != 1:
        return np.zeros(values.size, dtype=bool)
    filler = (np.isnan(values) | placeholders(np.where(listed, values, np.nan)))[listed]
    filler = np.logical_and.accumulate(filler.reshape(-1, widths[0])[:, ::-1], axis=1)[:, ::-1]
    if not filler.any():
        return np.zeros(values.size, dtype=bool)
    notes.append(
        f"Took {counted(int(filler.sum()), 'placeholder')} at the ends of lists as padding."
    )
    if not listed.all():
        notes.append(f"Skipped {counted(int((~listed).sum()), 'row')} without such a list.")
    dropped = ~listed
    dropped[listed] = filler.ravel()
    return dropped
