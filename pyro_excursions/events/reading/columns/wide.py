"""Tables that have a whole train in each column, as times or as a raster."""

from dataclasses import replace

import numpy as np

from pyro_excursions.errors import listed
from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.columns.lists import with_lists_unpacked
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.objects.matrices import table_of_lines, table_of_raster
from pyro_excursions.events.reading.objects.trains import Train, table_of_cells
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing import shapes
from pyro_excursions.events.reading.parsing.moments import finite_numbers
from pyro_excursions.events.reading.parsing.numbers import blanks_in
from pyro_excursions.events.reading.table import TEXT, Table


def arranged(table: Table, options: Options) -> Table:
    """The table with its trains one below the other, if they stood side by side."""
    if table.trials:
        return table
    table = with_lists_unpacked(_with_truths(table, options), options)
    if table.trials:
        return table
    keyed = options.trial_column or names.named(table.names, "trials")
    if len(table.names) > 1 and not keyed and not table.cells and options.layout != "table":
        survey = Survey(table, options)
        if found := _raster(survey) or (None if options.layout else _padded_trains(survey)):
            return found
    if options.layout != "columns":
        return table
    columns = [table.frame[name] for name in table.names]
    found = table_of_lines(columns, "column", table.notes, table.names * table.named)
    kept = ("decimal", "unit", "kind", "bare", "settled")
    return replace(found, **{fact: getattr(table, fact) for fact in kept})


def _with_truths(table: Table, options: Options) -> Table:
    """Beside evenly spaced times, the words true and false are ones and zeros."""
    first = table.frame.iloc[:1].to_numpy(object).ravel()
    spelled = [
        name
        for name, cell in zip(table.names, first, strict=False)
        if isinstance(cell, str) and cell.strip().lower() in ("true", "false")
    ]
    if not spelled or options.stimulus or options.mark_column:
        return table
    survey = Survey(table, options)
    clocks = (survey.leading_times(name) for name in names.best_named(table.names, "times"))
    if not any(times is not None and shapes.is_axis(times) for times in clocks):
        return table
    words = {name: table.frame[name].astype(TEXT).str.strip().str.lower() for name in spelled}
    truths = {
        name: (cells == "true").to_numpy(bool)
        for name, cells in words.items()
        if cells.isin(["true", "false"]).all()
    }
    return replace(table, frame=table.frame.assign(**truths))


def _raster(survey: Survey) -> Table | None:
    """Columns of zeros and ones, perhaps after the times of their bins."""
    table, options = survey.table, survey.options
    unwanted = options.column or options.mark_column or options.stimulus
    if unwanted or options.kind in ("times", "intervals") or table.names != list(survey.numbers):
        return None
    first, *others = table.names
    timed = names.kind_of(first) == "times" or not table.named
    timed = timed and shapes.is_axis(survey.leading(first))
    columns = others if timed else table.names
    labelled = any(names.means(name, "marks") or names.cell_rank(name) for name in columns)
    if len(columns) < 2 or len(table.frame) < 2 or labelled or any(map(names.means_ids, columns)):
        return None
    if options.kind != "counts" and not all(
        np.isin(survey.finite(n), (0, 1)).all() for n in columns
    ):
        return None
    counts = [finite_numbers(table, name, options) for name in columns]
    if options.kind != "counts" and sum(map(shapes.is_binary, counts)) < 2:
        return None
    axis = finite_numbers(table, first, options) if timed else None
    if table.named or timed:
        options = replace(options, layout="columns")
    found = table_of_raster(np.column_stack(counts), axis, options)
    if table.named:
        pairs = zip(found.trials, columns, strict=True)
        found.trials = [replace(trial, label=name) for trial, name in pairs]
    found.unit = table.unit_of(first) if timed else found.unit
    found.notes, found.settled = table.notes + found.notes, table.settled | found.settled
    return found


def _padded_trains(survey: Survey) -> Table | None:
    """Columns of rising times that end on different rows, as NeuroExplorer exports cells."""
    table, options = survey.table, survey.options
    if options.kind not in (None, "times") or options.mark_column not in (None, "", "cell"):
        return None
    columns = [name for name in table.names if not _is_no_train(survey, name)]
    asked = options.cell or options.column or options.mark_column
    if len(columns) < 2 or (not asked and any(map(names.kind_of, columns))):
        return None
    if any(names.cell_rank(name) for name in table.names):
        return None
    lengths = {}
    for name in columns:
        if name in survey.numbers and (np.diff(survey.finite(name)) < 0).any():
            return None
        filled = ~blanks_in(table.frame[name])
        lengths[name] = int(filled.sum())
        if not filled[: lengths[name]].all() or (lengths[name] and name not in survey.numbers):
            return None
    padded = len(set(lengths.values()) - {0}) > 1
    if not (padded or options.cell or options.mark_column):
        return None
    if options.column:
        chosen = names.pick(table.names, options.column, "column")
        if chosen not in columns or names.plainness(chosen):
            return None
        columns = [chosen]
    trains = [
        Train(finite_numbers(replace(table, frame=table.frame[[n]][: lengths[n]]), n, options), n)
        for n in columns
    ]
    notes = [*table.notes, "The columns hold rising times, and each was read as a cell."]
    if unused := [name for name in table.names if name not in columns]:
        notes.append(f"Did not use the columns {listed(unused)}.")
    units = {table.unit_of(name) for name in columns}
    if len(units) > 1:
        return None
    found = table_of_cells(trains, units.pop(), options, notes)
    found.settled |= table.settled | {"column"}
    return found


def _is_no_train(survey: Survey, name: str) -> bool:
    """Whether a full column is one of ids, constants or measurements."""
    values = survey.numbers.get(name)
    if values is None or np.isnan(values[-1:]).all():
        return False
    counter = shapes.is_counter(survey.leading(name))
    return counter or names.means_no_time(name) or shapes.is_constant(values)
