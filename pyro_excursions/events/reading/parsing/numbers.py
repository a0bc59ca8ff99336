"""Numbers as people write them: decimal commas, thousands marks and missing values."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, option, quoted
from pyro_excursions.events.placeholders import Quantity, placeholders
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table, mask_of, spread, text_of

MISSING = frozenset({"", "nan", "na", "n/a", "nat", "null", "none", "<na>", "#n/a", "-", "--"})
_GROUPING = {".": ", '’", ",": ". '’"}
_GRAMMAR = {
    mark: rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{others}][0-9]{{3}})+)([{mark}][0-9]*)?"
    rf"|[{mark}][0-9]+)([eE][-+]?[0-9]+)?"
    for mark, others in _GROUPING.items()
}
_PATTERNS = {mark: re.compile(grammar) for mark, grammar in _GRAMMAR.items()}


@dataclass(frozen=True)
class Numbers:
    """A column's `values`, which are NaN where a cell is missing or is `unreadable` text."""

    values: NDArray[np.float64]
    unreadable: NDArray[np.bool_]


def _plain(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    cell = _plain(cell[:400])
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def rough_number(cell: str) -> float:
    """A cell's value, good enough to see the layout of a file, or NaN."""
    cell = _plain(cell[:400])
    for mark, pattern in _PATTERNS.items():
        if pattern.fullmatch(cell):
            return float(re.sub(f"[{_GROUPING[mark]}]", "", cell).replace(",", "."))
    return np.nan


def holds_numbers(column: pd.Series) -> bool:
    """Whether most of a column's filled cells are numbers."""
    if column.dtype.kind in "iufbMmc":
        return column.dtype.kind in "iufb"
    cells = [cell for cell in text_of(column.iloc[spread(column, 100)]).to_pylist() if cell]
    cells = [cell for cell in cells if cell.lower() not in ("nan", "na", "n/a")]
    if not cells and (filled := ~blanks_in(column)).any() and not filled.all():
        return holds_numbers(column[filled])
    return 2 * sum(map(is_number, cells)) > len(cells)


def is_missing(cells: pa.Array) -> NDArray[np.bool_]:
    """Which cells are empty, or spell out that they are."""
    return mask_of(pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING), cells.type)))


def blanks_in(column: pd.Series) -> NDArray[np.bool_]:
    """Which cells of a column of any type are missing."""
    return is_missing(text_of(column)) if column.dtype.kind == "O" else column.isna().to_numpy()


def without_placeholders(
    table: Table, values: NDArray[np.float64], quantity: Quantity
) -> NDArray[np.float64]:
    """A column's numbers with NaN in place of codes such as 999, and a note if there were any."""
    found = placeholders(values, quantity)
    if not found.any():
        return values
    codes = ", ".join(f"{code:g}" for code in np.unique(values[found]))
    table.notes.append(
        f"Took {codes} for a missing value, {counted(int(found.sum()), 'time')}, "
        f"the first at {table.where(int(np.argmax(found)))}."
    )
    return np.where(found, np.nan, values)


def read_numbers(table: Table, name: str, options: Options) -> Numbers:
    """A column as numbers. Raises if "1,234" could mean two things."""
    column = table.frame[name]
    none = np.zeros(len(column), dtype=bool)
    if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
        return Numbers(column.to_numpy(np.float64, na_value=np.nan), none)
    cells = text_of(column)
    mark = options.decimal or _decimal_mark(table, name, cells)
    if mark == ".":
        try:
            return Numbers(pc.cast(cells, pa.float64()).to_numpy(), none)
        except pa.ArrowInvalid:
            pass
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
    valid = pc.match_substring_regex(cells, f"^({_GRAMMAR[mark]})$")
    digits = pc.replace_substring_regex(pc.if_else(valid, cells, "nan"), f"[{_GROUPING[mark]}]", "")
    values = pc.cast(pc.replace_substring(digits, ",", "."), pa.float64()).to_numpy()
    note = "Commas in numbers were read as decimal marks."
    if mark == "," and note not in table.notes and pc.any(valid).as_py():
        table.notes.append(note)
    return Numbers(values, ~mask_of(valid) & ~is_missing(cells))


def _evidence(cells: list[str]) -> str | None:
    """The decimal mark under which more of the cells are numbers."""
    plain = [_plain(cell[:400].strip()) for cell in cells]
    point, comma = (sum(bool(_PATTERNS[mark].fullmatch(c)) for c in plain) for mark in ".,")
    return None if point == comma else "." if point > comma else ","


def _decimal_mark(table: Table, name: str, cells: pa.Array) -> str:
    """A column's decimal mark, from its own cells, or else from the other columns."""
    sample = cells.take(spread(cells)).to_pylist()
    if mark := _evidence(sample):
        return mark
    marked = cells.filter(pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ",")))
    marked = marked.take(spread(marked)).to_pylist()
    if mark := _evidence(marked):
        return mark
    doubtful = [cell for cell in marked if is_number(cell)]
    if not doubtful:
        return "."
    others = table.frame.iloc[spread(cells, 20), :50].select_dtypes(["string", "object"])
    neighbours = [str(cell) for cell in others.to_numpy().ravel()]
    if mark := _evidence(neighbours):
        return mark
    if "." in doubtful[0] and any(re.search(r":\d\d\.\d", cell) for cell in neighbours):
        return "."
    # Every mark stands before three digits. Beside 987, "1.023" is not just over one.
    whole = max((float(cell) for cell in sample if re.fullmatch("[0-9]{1,3}", cell)), default=0.0)
    largest = max(abs(rough_number(cell.replace(",", "."))) for cell in doubtful)
    if all(table.decimal in cell for cell in doubtful) and whole < max(100, 2 * largest):
        return table.decimal
    row = pc.index(cells, doubtful[0]).as_py()
    raise InputError(
        f"The mark in {quoted(doubtful[0])} ({table.where(row)} of {quoted(name)}) could set off "
        f"decimals or thousands; give the decimal mark, '.' or ',', with {option('decimal')}."
    )
