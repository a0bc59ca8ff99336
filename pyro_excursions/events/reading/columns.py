"""Give each column of a table its role."""

from dataclasses import dataclass

from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.evidence import choose_events
from pyro_excursions.events.reading.grouping import (
    Grouping,
    cell_columns,
    find_grouping,
    trial_columns,
)
from pyro_excursions.events.reading.moments import Source, columns_of
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.survey import Survey
from pyro_excursions.events.reading.table import Table


@dataclass(frozen=True)
class Roles:
    """The columns with a meaning. `Choice` explains `time`, `partner` and `counts`."""

    time: Source
    partner: Source | None
    counts: bool
    grouping: Grouping
    mark: str | None
    others: list[str]


def find_roles(table: Table, options: Options) -> Roles:
    """The roles that the options, the names and the content give."""
    trials, mark = trial_columns(table, options), _mark_column(table, options)
    taken = [*trials, mark, *cell_columns(table, options)]
    choice = choose_events(Survey(table, options), [n for n in table.names if n not in taken])
    grouping = find_grouping(table, trials, mark, choice.source, options)
    used = [*columns_of(choice.source), *grouping.columns, mark]
    others = [name for name in table.names if name not in used]
    return Roles(choice.source, choice.partner, choice.counts, grouping, mark, others)


def _mark_column(table: Table, options: Options) -> str | None:
    asked = options.mark_column
    if asked == "cell" and not names.matching(table.names, asked):
        asked = next(iter(cell_columns(table, options)), asked)
    if asked is not None:
        return names.pick(table.names, asked, "mark_column") if asked else None
    found = names.only_usual(table.names, names.names_marks, "mark_column")
    return found or names.only_usual(table.names, names.names_event_types, "mark_column")
