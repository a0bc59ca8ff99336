"""What exports put below and between their rows: a footer, or the header again."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pyro_excursions.errors import option
from pyro_excursions.events.reading.heading import LEADING_CELLS, Heading, cell_type
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.names import distinct
from pyro_excursions.events.reading.table import Table, mask_of, text_of
from pyro_excursions.events.reading.wording import counted, quoted

Rows = Sequence[Sequence[str]]


def footer_length(leading: Rows, trailing: Rows, place: str, notes: list[str]) -> int:
    """How many `trailing` rows follow an empty one and a title, and are unlike the `leading`."""
    length = 0
    usual: dict[int, str] | None = None
    for at in range(len(trailing) - 1, 0, -1):
        if not any(trailing[at]):
            continue
        usual = _usual_types(leading) if usual is None else usual
        types = [cell_type(cell) for cell in trailing[at][:LEADING_CELLS]]
        found = {column: types[column] for column in usual if column < len(types)}
        # A row that has lost one cell is still data, and is reported as a faulty row.
        if not usual or (found == usual) or (types[0] == usual.get(0) != "text"):
            break
        if "text" in types and not {"number", "stamp"} & {*types} and not any(trailing[at - 1]):
            length = len(trailing) - at
    if length:
        title = quoted(" ".join(filter(None, trailing[-length])))
        notes.append(f"Skipped {counted(length, place)} below the data, starting with {title}.")
    return length


def _usual_types(rows: Rows) -> dict[int, str]:
    """The type of each column in the commonest kind of row that has data."""
    kinds = Counter(tuple(map(cell_type, row[:LEADING_CELLS])) for row in rows[:50])
    with_data = [kind for kind, _ in kinds.most_common() if {"number", "stamp"} & {*kind}]
    return {at: t for at, t in enumerate(with_data[0]) if t != "missing"} if with_data else {}


def with_blocks(table: Table, heading: Heading) -> Table:
    """Where the header comes again, a column that tells the blocks of rows apart."""
    if not heading.names or not heading.names[0] or table.frame.empty:
        return table
    first = text_of(table.frame.iloc[:, 0])
    headers = np.flatnonzero(mask_of(pc.equal(first, heading.names[0])))
    check_size(headers.size, "trials")
    rows = [[cell.strip() for cell in row] for row in table.frame.iloc[headers].fillna("").values]
    if not rows or any(cell_type(cell) in ("number", "stamp") for row in rows for cell in row):
        return table
    opens = np.zeros(len(first), dtype=bool)
    opens[headers] = True
    keep = ~opens
    if heading.units:
        keep &= ~(np.roll(opens, 1) & mask_of(pc.equal(first, heading.units[0])))
    titles = [[*heading.names], *rows]
    changing = [cells for cells in zip(*titles, strict=False) if len(set(cells)) > 1]
    # Headers that differ in more than a number may put other things in the same column.
    if any(len({re.sub(r"\w*\d\w*", "", cell) for cell in cells}) > 1 for cells in changing):
        return table
    labels = changing[0] if changing else [str(n) for n in range(1, len(titles) + 1)]
    name = distinct([*table.names, "cell" if changing else "block"])[-1]
    codes, different = pd.factorize(np.array(labels, dtype=object))
    column = pd.Categorical.from_codes(codes[np.cumsum(opens)], different)
    use = "cells" if changing else f"blocks; give it as {option('trial_column')} if they are trials"
    note = (
        f"The header comes again {counted(len(rows), 'time')}, and {quoted(name)} names the {use}."
    )
    frame = table.frame.assign(**{name: column})[keep]
    return replace(table, frame=frame, cells=name if changing else None, notes=[*table.notes, note])
