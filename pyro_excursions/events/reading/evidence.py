"""The one decision on which columns hold the events: by positive evidence, or else by asking."""

from dataclasses import dataclass

import numpy as np

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading import names, shapes
from pyro_excursions.events.reading.candidates import (
    MOSTLY_RISING,
    Candidate,
    Evidence,
    find_candidates,
    strongest,
)
from pyro_excursions.events.reading.dropouts import agreement
from pyro_excursions.events.reading.moments import Pieces, Source, columns_of
from pyro_excursions.events.reading.pieces import find_pieces, holds_dates, pieces_asked
from pyro_excursions.events.reading.survey import Survey
from pyro_excursions.events.reading.wording import listed, quoted

# Ones that are rarer than this among zeros look like events in bins, rather than like marks.
_RARE = 0.1
# Beside evenly spaced times, commoner ones than this may still be a mark, such as a side.
_AS_COMMON_AS_A_MARK = 0.4


_BY_NAME = (Evidence.VAGUE_NAME, Evidence.INTERVAL_NAME, Evidence.TIME_NAME)


@dataclass(frozen=True)
class Choice:
    """Where the events are.

    Attributes:
        source: The column of times, intervals or counts, or the pieces of a timestamp.
        partner: The intervals beside times, or the times beside intervals or counts.
        counts: Whether the evidence says that `source` holds counts in bins.
    """

    source: Source
    partner: Source | None = None
    counts: bool = False


def choose_events(survey: Survey, free: list[str]) -> Choice:
    """The place of the events among the `free` columns. Raises unless one place stands out."""
    options, table = survey.options, survey.table
    if table.bare and len(table.names) == 1 and free and not options.column:
        return Choice(free[0])
    pieces = find_pieces(survey, free)
    candidates = find_candidates(survey, free, pieces)
    if asked := options.column or table.time:
        source = _asked(survey, asked, pieces)
    elif not free:
        raise InputError(
            "The data have only trials, marks or cells, and no column that could hold the times; "
            f"if one does, name it with {option(_setting(survey))}."
        )
    elif len(free) == 1 and not (names.names_other_things(free[0]) and not options.stimulus):
        source = free[0]
    elif not options.stimulus and (binned := _bins_beside_axis(survey, free, candidates)):
        return binned
    else:
        source = _decide(survey, free, candidates)
    return Choice(source, None if options.stimulus else _partner(survey, free, source, candidates))


def _setting(survey: Survey) -> str:
    return "time_column" if survey.options.stimulus else "column"


def _asked(survey: Survey, asked: str, pieces: list[Pieces]) -> Source:
    columns = names.pick_several(survey.table.names, asked, _setting(survey))
    if len(columns) > 1:
        return pieces_asked(survey, tuple(columns), _setting(survey))
    completed = [one for one in pieces if one.certain and one.clock == tuple(columns)]
    return completed[0] if len(completed) == 1 else columns[0]


def _informative(survey: Survey, free: list[str]) -> list[str]:
    """The columns of numbers that are neither constants, counters nor ids."""
    return [
        name
        for name in free
        if name in survey.numbers and survey.varies(name) and not names.names_ids(name)
        if not shapes.is_counter(survey.leading(name))
    ]


def _decide(survey: Survey, free: list[str], candidates: list[Candidate]) -> Source:
    kind = survey.options.kind
    if kind == "intervals":
        named = [one for one in candidates if one.evidence in _BY_NAME]
        candidates = [one for one in named if one.intervals] or named
    elif kind == "counts":
        candidates = []
    if not candidates:
        return _only_column(survey, free)
    best = strongest(candidates)
    rivals: list[Source] = [one.source for one in best]
    if len(best) == 1 and best[0].evidence in (Evidence.ORDER, Evidence.CALENDAR):
        rivals += [] if survey.options.stimulus else _rivals(survey, free, best[0])
    if best[0].intervals and names.names_response_times(str(best[0].source)) and not kind:
        rivals += [one.source for one in candidates if one.evidence == Evidence.ORDER]
    if len(rivals) > 1:
        raise _undecided(survey, rivals)
    intervals = [one for one in candidates if one.evidence == Evidence.INTERVAL_NAME]
    if best[0].evidence == Evidence.TIME_NAME and not (kind or survey.options.stimulus):
        for interval in strongest(intervals)[:1]:
            _check_agreement(survey, best[0].source, str(interval.source))
    return best[0].source


def _rivals(survey: Survey, free: list[str], best: Candidate) -> list[Source]:
    """The other columns that could be the events, where only its numbers speak for `best`."""
    rivals: list[Source] = []
    others = [name for name in _informative(survey, free) if name != best.source]
    for name in others:
        if names.names_other_things(name):
            continue
        values = survey.finite(name)
        rising = values.size >= shapes.ENOUGH and shapes.share_in_order(values) >= MOSTLY_RISING
        if not shapes.is_whole(values) and (rising or shapes.is_ordered(values)):
            rivals.append(name)
        elif best.evidence == Evidence.ORDER:
            # Times come first by custom, so a lone column before them may be the real events.
            earlier = len(others) == 1 and free.index(name) < free.index(str(best.source))
            lengths = values.size >= shapes.ENOUGH and values.min() >= 0
            peaks = shapes.is_binary(values) and values.mean() < _RARE
            if shapes.is_ordered(values) or peaks or (earlier and lengths):
                rivals.append(name)
    return [name for name in rivals if not _agree(survey, best.source, str(name))]


def _only_column(survey: Survey, free: list[str]) -> str:
    """The one column that says anything, when no column has evidence of its own."""
    numeric = [name for name in free if name in survey.numbers]
    if not numeric:
        raise InputError(
            f"None of the columns {listed(survey.table.names)} holds numbers or timestamps."
        )
    informative = _informative(survey, free) or [n for n in numeric if len(numeric) == 1]
    possible = [name for name in informative if not names.names_other_things(name)]
    if len(informative) == len(possible) == 1:
        values = survey.finite(possible[0])
        groups = shapes.share_in_order(values) == 1 and not shapes.is_ordered(values)
        # Rows with ids are records, whose other numbers are no likelier to be intervals than not.
        records = not shapes.is_ordered(values) and any(
            names.names_ids(name) and not shapes.is_counter(survey.leading(name))
            for name in numeric
        )
        if len(numeric) == 1 or not (groups or records):
            return possible[0]
    if len(possible) > 1:
        raise _undecided(survey, list(possible))
    raise InputError(
        f"Nothing shows that any of the columns {listed(free)} holds times, as ids are in order "
        f"too; if one does, name it with {option(_setting(survey))}."
    )


def _undecided(survey: Survey, sources: list[Source]) -> InputError:
    spelled = [",".join(columns_of(source)) for source in sources]
    several = any(isinstance(source, Pieces) for source in sources)
    layout = "" if several else f", or give {option('layout')} if each row or column is a trial"
    return InputError(
        f"Any of the columns {listed(spelled, width=120)} could hold the times; choose one with "
        f"{option(_setting(survey))}{layout}."
    )


def _bins_beside_axis(
    survey: Survey, free: list[str], candidates: list[Candidate]
) -> Choice | None:
    """Evenly spaced times are no events, but the axis of what stands beside them."""
    best = strongest(candidates)
    if len(best) != 1 or best[0].intervals or survey.options.kind in ("times", "intervals"):
        return None
    axis = best[0].source
    beside = [name for name in _informative(survey, free) if name not in columns_of(axis)]
    times = survey.leading_times(axis) if beside else None
    if times is None or not shapes.is_axis(times):
        return None
    plain = isinstance(axis, str) and axis in survey.numbers
    if plain and not shapes.is_axis(survey.whole_column(str(axis))):
        return None
    lengths = [name for name in beside if names.kind_of(name) == "intervals"]
    columns = {name: survey.whole_column(name) for name in beside if name not in lengths}
    counts = [n for n, v in columns.items() if shapes.is_binary(v) or shapes.could_be_counts(v)]
    counts = [name for name in columns if names.names_counts(name)] or counts
    counts = counts or (list(columns) if survey.options.kind == "counts" else [])
    if not counts:
        survey.table.notes.append(
            "The times are evenly spaced, like the samples of a signal rather than events; "
            f"if another column counts events, name it with {option('column')}."
        )
        return None
    unnamed_axis = best[0].evidence == Evidence.ORDER and (survey.table.named or axis != free[0])
    called_so = survey.options.kind or names.names_counts(counts[0])
    if unnamed_axis or not (called_so or columns[counts[0]].mean() < _AS_COMMON_AS_A_MARK):
        raise _undecided(survey, [*counts, axis])
    if len(counts) > 1:
        raise _undecided(survey, list(counts))
    return Choice(counts[0], axis, counts=True)


def _agree(survey: Survey, time: Source, interval: str) -> bool:
    times = survey.leading_times(time)
    if times is None or interval not in survey.numbers:
        return False
    lengths = survey.numbers[interval][: times.size]
    if (np.diff(times) < 0).sum() > (np.diff(times) > 0).sum():
        times, lengths = times[::-1], lengths[::-1]
    return agreement(np.diff(times), lengths) is not None


def _check_agreement(survey: Survey, time: Source, interval: str) -> None:
    """Beside intervals, a time column may only tell when a device delivered them."""
    comparable = interval in survey.numbers and survey.leading(interval).size > 2
    if comparable and survey.leading_times(time) is not None and not _agree(survey, time, interval):
        raise InputError(
            f"The times in {quoted(','.join(columns_of(time)), 120)} and the intervals in "
            f"{quoted(interval)} disagree; choose one with {option('column')}, which is the "
            "intervals if the times only tell when a device delivered them."
        )


def _partner(
    survey: Survey, free: list[str], source: Source, candidates: list[Candidate]
) -> Source | None:
    others = [one for one in candidates if not {*columns_of(one.source)} & {*columns_of(source)}]
    if isinstance(source, str) and not _could_be_times(survey, source):
        times = strongest([one for one in others if not one.intervals])
        if len(times) == 1 and times[0].evidence > Evidence.VAGUE_NAME:
            return times[0].source
        axes = [str(one.source) for one in times if one.evidence == Evidence.ORDER]
        if survey.options.column and len(axes) == 1 and shapes.is_axis(survey.leading(axes[0])):
            return axes[0]
        ordered = [name for name in _informative(survey, free) if name != source]
        ordered = [name for name in ordered if shapes.is_ordered(survey.finite(name))]
        return next((name for name in ordered if _agree(survey, name, source)), None)
    lengths = [str(one.source) for one in others if one.intervals]
    lengths = [name for name in lengths if not names.names_response_times(name)]
    if not survey.table.named:
        others_vary = [
            name for name in _informative(survey, free) if name not in columns_of(source)
        ]
        lengths = [name for name in others_vary if _could_be_intervals(survey.finite(name))]
    return next((name for name in lengths if _agree(survey, source, name)), None)


def _could_be_intervals(values: shapes.Values) -> bool:
    return bool(np.unique(values).size >= shapes.ENOUGH and values.min() > 0)


def _could_be_times(survey: Survey, name: str) -> bool:
    kind = survey.options.kind or names.kind_of(name)
    if name not in survey.numbers or holds_dates(survey, name):
        return True
    values = survey.finite(name)
    if shapes.could_be_counts(values) or shapes.is_binary(values):
        return False
    return kind == "times" if kind else shapes.share_in_order(values) >= MOSTLY_RISING
