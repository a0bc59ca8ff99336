"""A look at some rows of a table, which is enough to judge its columns whatever its length."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.moments import LARGEST, Source, read_moments
from pyro_excursions.events.reading.parsing.numbers import (
    holds_numbers,
    is_missing,
    is_number,
    read_numbers,
)
from pyro_excursions.events.reading.parsing.shapes import Values, is_constant
from pyro_excursions.events.reading.parsing.timestamps import holds_stamps
from pyro_excursions.events.reading.table import Table, spread, text_of

_LEADING = 500
# Up to this share of a column's cells may be stray ones.
_MANY = 0.1


class Survey:
    """A table's leading rows, and others evenly spread to its end."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self._times: dict[Source, Values | None] = {}

    @cached_property
    def sample(self) -> Table:
        """Those rows. Notes that are added to it go nowhere."""
        rows = self.table.frame.iloc[spread(self.table.frame, _LEADING)]
        return Table(rows, self.table.place, units=self.table.units, decimal=self.table.decimal)

    @cached_property
    def stamps(self) -> list[str]:
        """The names of the columns of dates, clock times or both."""
        others = [name for name in self.table.names if name not in self.numbers]
        return [name for name in others if holds_stamps(self.sample.frame[name])]

    @cached_property
    def numbers(self) -> dict[str, Values]:
        """The columns of numbers, with NaN where a cell holds none."""
        numeric = [name for name in self.table.names if holds_numbers(self.sample.frame[name])]
        return {name: self._numbers(self.sample, name) for name in numeric}

    def _numbers(self, table: Table, name: str) -> Values:
        try:
            values = read_numbers(table, name, self.options).values
        except InputError:
            # A doubtful decimal mark is asked about later, if the column is used.
            values = read_numbers(table, name, replace(self.options, decimal=table.decimal)).values
        return np.where(np.abs(values) < LARGEST, values, np.nan)

    def finite(self, name: str) -> Values:
        """A column's sampled numbers, without those that are missing."""
        return self.numbers[name][np.isfinite(self.numbers[name])]

    def leading(self, name: str) -> Values:
        """The numbers in a column's first rows, which are neighbours."""
        values = self.numbers[name][:_LEADING]
        return values[np.isfinite(values)]

    def leading_times(self, source: Source) -> Values | None:
        """The times in the first rows. A fault in them is reported later, if they are used."""
        if source not in self._times:
            rows = replace(self.sample, frame=self.sample.frame.iloc[:_LEADING])
            try:
                self._times[source] = read_moments(rows, source, self.options).values
            except InputError:
                self._times[source] = None
        return self._times[source]

    def whole_column(self, name: str) -> Values:
        """All of a column's numbers, for what a sample can miss."""
        return self._numbers(replace(self.table, notes=[]), name)

    def texts(self, name: str) -> list[str]:
        """Some filled cells of a column."""
        column = self.sample.frame[name]
        cells = text_of(column.iloc[spread(column, 20)])
        return cells.filter(~is_missing(cells)).to_pylist()

    def is_mixed(self, name: str) -> bool:
        """Whether a column has many numbers, and many words too."""
        cells = self.texts(name)
        share = sum(map(is_number, cells)) / max(len(cells), 1)
        return _MANY < share < 1 - _MANY

    def varies(self, name: str) -> bool:
        """Whether a column's cells differ."""
        if name in self.numbers and not is_constant(self.finite(name)):
            return True
        tables = self.sample, self.table
        return any(len(text_of(table.frame[name]).unique()) > 1 for table in tables)
