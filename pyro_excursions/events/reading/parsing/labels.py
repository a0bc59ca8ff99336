"""Columns of labels: marks, trial names and groups."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, option, quoted
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.numbers import holds_numbers, is_missing, read_numbers
from pyro_excursions.events.reading.table import TEXT, Table, text_of


@dataclass(frozen=True)
class Labels:
    """The different `names` in a column, and each row's position among them."""

    codes: NDArray[np.intp]
    names: list[str]

    def per_row(self) -> NDArray[np.str_]:
        """Each row's label. NumPy gives every one the room of the longest."""
        check_size(4 * self.codes.size * max(map(len, self.names), default=0), "bytes of marks")
        return np.array(self.names, dtype=str)[self.codes]


def read_labels(table: Table, name: str, options: Options) -> Labels:
    """A column as trimmed text, in which 2, 2.0 and "2,0" are one label, and 007 stays 007."""
    column = table.frame[name]
    codes, different = pd.factorize(
        column.astype(TEXT) if column.dtype == object else column, use_na_sentinel=False
    )
    spellings = pd.Series(different)
    names = [unicodedata.normalize("NFC", name) for name in text_of(spellings).to_pylist()]
    names = [name.replace("\u00a0", " ") for name in names]
    if holds_numbers(spellings) and any(re.search("[.,eE]|^[nN]", cell) for cell in names):
        names = _as_numbers(spellings, names, table, options)
    merged, kept = pd.factorize(np.array(names, dtype=object))
    return Labels(merged[codes], list(kept))


def _as_numbers(
    spellings: pd.Series, names: list[str], table: Table, options: Options
) -> list[str]:
    missing = is_missing(text_of(spellings))
    try:
        small = Table(spellings.to_frame("label"), decimal=table.decimal)
        values = read_numbers(small, "label", options).values
    except InputError:
        return names
    plain = [
        name if np.isnan(value) or name.isdigit() else repr(value).removesuffix(".0")
        for name, value in zip(np.where(missing, "", names).tolist(), values.tolist(), strict=True)
    ]
    # Sessions 1.1 and 1.10 are two labels.
    fractions = [pair for pair in zip(names, plain, strict=True) if "." in pair[1]]
    return plain if len(dict(fractions)) == len({new for _, new in fractions}) else names


def read_trials(table: Table, columns: list[str], options: Options) -> Labels:
    """Each row's trial. Numbered trials are in numerical order, and others as they appear."""
    parts = [read_labels(table, name, options) for name in columns]
    for name, part in zip(columns, parts, strict=True):
        if "" in part.names:
            row = int(np.argmax(part.codes == part.names.index("")))
            raise InputError(
                f"The trial in {quoted(name)} is missing at {table.where(row)}; fill it in, "
                f"or give '' as {option('trial_column')} to read one sequence."
            )
        check_size(len(part.names), "trials")
    trials = parts[0]
    for part in parts[1:]:
        codes, pairs = pd.factorize(trials.codes * len(part.names) + part.codes)
        check_size(len(pairs), "trials")
        positions = zip(*np.divmod(pairs, len(part.names)), strict=True)
        trials = Labels(codes, [f"{trials.names[a]}:{part.names[b]}" for a, b in positions])
    if not all(re.fullmatch(r"-?[0-9]+", name) for name in trials.names):
        return trials
    order = np.argsort([float(name) for name in trials.names], kind="stable")
    return Labels(np.argsort(order)[trials.codes], [trials.names[at] for at in order])
