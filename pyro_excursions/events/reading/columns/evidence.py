"""Decide which columns hold the events: by positive evidence, or else by asking."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pyro_excursions.errors import InputError, listed, option, quoted
from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.columns.dropouts import agreement
from pyro_excursions.events.reading.columns.pieces import find_pieces, holds_dates, pieces_asked
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.names import means
from pyro_excursions.events.reading.parsing import shapes
from pyro_excursions.events.reading.parsing.moments import COMPACT_STAMP, Pieces, Source, columns_of

# A column with more blanks than this share describes only some of the rows.
_SPARSE = 0.1


# Ones that are rarer than this among zeros look like events in bins, rather than like marks.
_RARE = 0.1
# Beside evenly spaced times, commoner ones than this may still be a mark, such as a side.
_AS_COMMON_AS_A_MARK = 0.4


class Evidence(IntEnum):
    """Why a column may hold the events, from the weakest reason to the strongest."""

    ORDER = 1  # Numbers in order, and no other column that could be the events.
    VAGUE_NAME = 2  # "rt", "gap", or a "rise time" that is in no order.
    CALENDAR = 3  # Numbers in order that are moments since 1970, or years with fractions.
    TIMESTAMPS = 4
    INTERVAL_NAME = 5
    TIME_NAME = 6


_BY_NAME = (Evidence.VAGUE_NAME, Evidence.INTERVAL_NAME, Evidence.TIME_NAME)


@dataclass(frozen=True)
class Candidate:
    """A place where the events may be. Of equal evidence, the plainer name wins."""

    source: Source
    evidence: Evidence
    plainness: int = 0
    intervals: bool = False


def _find_candidates(survey: Survey, free: list[str], pieces: list[Pieces]) -> list[Candidate]:
    """The `free` columns, and the timestamps in `pieces`, that have any evidence."""
    joined = {name for one in pieces if one.certain for name in one.columns}
    singles = {name: _weigh(survey, name) for name in free if name not in joined}
    found = [_demoted_if_sparse(survey, one) for one in singles.values() if one]
    for one in pieces:
        ranks = [names.plainness(name) for name in one.columns if names.kind_of(name) == "times"]
        evidence = Evidence.TIME_NAME if ranks else Evidence.TIMESTAMPS
        if one.certain:
            found.append(Candidate(one, evidence, sum(ranks) + _is_universal(one)))
        else:
            # A doubtful reading ties with the best of its parts, so that the user is asked.
            parts = [(c.evidence, c.plainness) for n in one.columns if (c := singles.get(n))]
            found.append(Candidate(one, *max(parts, default=(evidence, 0))))
    # A constant, such as the date of a session, is no rival to a column that changes.
    changing = [one for one in found if any(map(survey.varies, columns_of(one.source)))]
    if any(one.evidence > Evidence.ORDER for one in changing):
        return changing
    named = [one for one in found if one.evidence >= Evidence.TIMESTAMPS]
    # Order alone does not outweigh a name or a timestamp, so the two tie.
    tied = [*changing, *(Candidate(one.source, Evidence.ORDER) for one in named)]
    return tied if changing else named or found


def _demoted_if_sparse(survey: Survey, one: Candidate) -> Candidate:
    """A log's "Retrieval_Time", which only some rows have, must not outrank their timestamps."""
    blank = np.isnan(survey.numbers.get(str(one.source), np.zeros(1))).mean()
    if blank > _SPARSE and not one.plainness:
        return replace(one, evidence=min(one.evidence, Evidence.VAGUE_NAME))
    return one


def _is_universal(pieces: Pieces) -> int:
    """A date and time that are both in UTC outrank local ones, whose clocks may change."""
    universal = all({"utc", "gmt"} & set(names.stem(name).split()) for name in pieces.columns)
    return 10 * universal


def _weigh(survey: Survey, name: str) -> Candidate | None:
    """The evidence that one column gives by itself."""
    kind, plainness = names.kind_of(name), names.plainness(name)
    stamps, numbers = name in survey.stamps, name in survey.numbers
    dated = stamps and not all(cell.split(":")[0].isdigit() for cell in survey.texts(name))
    if (kind == "intervals" or names.means(name, "response times")) and not dated:
        vague = kind != "intervals" or names.stem(name) in names.VAGUE_NAMES
        if not (stamps or numbers or (plainness and not vague)):
            return None
        evidence = Evidence.VAGUE_NAME if vague else Evidence.INTERVAL_NAME
        return Candidate(name, evidence, plainness, intervals=True)
    values = survey.finite(name) if numbers else np.empty(0)
    if not survey.options.stimulus and shapes.is_binary(values):
        return None
    if kind == "times" and (stamps or numbers or plainness):
        unordered = shapes.share_in_order(values) < shapes.MOSTLY_RISING and not shapes.epoch_unit(
            values
        )
        vague = unordered and not plainness
        return Candidate(name, Evidence.VAGUE_NAME if vague else Evidence.TIME_NAME, plainness)
    if stamps:
        return Candidate(name, Evidence.TIMESTAMPS)
    if not numbers:
        return None
    ordered, whole = shapes.is_ordered(values), shapes.is_whole(values)
    if survey.options.stimulus:
        return Candidate(name, Evidence.ORDER) if ordered else None
    if names.means_no_time(name) or shapes.is_counter(survey.leading(name)):
        return None
    epoch = shapes.epoch_unit(values) or shapes.epoch_unit(values / 1e9)
    compact = values.size and values.min() > 1e13 and re.match(COMPACT_STAMP, survey.texts(name)[0])
    if (epoch or compact) and shapes.share_in_order(values) >= shapes.MOSTLY_RISING:
        return Candidate(name, Evidence.CALENDAR)
    if not ordered:
        return None
    if shapes.are_years(values) and not whole:
        return Candidate(name, Evidence.CALENDAR)
    # Whole numbers in order are as often ids, unless they are named for a unit of time.
    return Candidate(name, Evidence.ORDER) if not whole or names.means_a_unit(name) else None


def _strongest(candidates: list[Candidate]) -> list[Candidate]:
    """The candidates that no other outranks."""
    top = max(((one.evidence, one.plainness) for one in candidates), default=None)
    return [one for one in candidates if (one.evidence, one.plainness) == top]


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
    candidates = _find_candidates(survey, free, pieces)
    if asked := options.column or table.time:
        source = _asked(survey, asked, pieces)
    elif not free:
        raise InputError(
            "The data have only trials, marks or cells, and no column that could hold the times; "
            f"if one does, name it with {option(_setting(survey))}."
        )
    elif len(free) == 1 and not (names.means_no_time(free[0]) and not options.stimulus):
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
        if name in survey.numbers and survey.varies(name) and not names.means_ids(name)
        if not shapes.is_counter(survey.leading(name))
    ]


def _decide(survey: Survey, free: list[str], candidates: list[Candidate]) -> Source:
    kind = survey.options.kind
    if kind == "intervals":
        named = [one for one in candidates if one.evidence in _BY_NAME]
        candidates = [one for one in named if one.intervals] or named
    elif kind == "counts":
        candidates = []
    if not survey.table.named and all(one.evidence < Evidence.CALENDAR for one in candidates):
        _check_rows_alike(survey, free)
    if not candidates:
        return _only_column(survey, free)
    best = _strongest(candidates)
    if onsets := _onsets_beside_offsets(survey, best):
        return onsets
    rivals: list[Source] = [one.source for one in best]
    if len(best) == 1 and best[0].evidence in (Evidence.ORDER, Evidence.CALENDAR):
        rivals += [] if survey.options.stimulus else _rivals(survey, free, best[0])
    if best[0].intervals and names.means(str(best[0].source), "response times") and not kind:
        rivals += [one.source for one in candidates if one.evidence == Evidence.ORDER]
    if len(rivals) > 1:
        raise _undecided(survey, rivals)
    intervals = [one for one in candidates if one.evidence == Evidence.INTERVAL_NAME]
    if best[0].evidence == Evidence.TIME_NAME and not (kind or survey.options.stimulus):
        for interval in _strongest(intervals)[:1]:
            _check_agreement(survey, best[0].source, str(interval.source))
    return best[0].source


def _onsets_beside_offsets(survey: Survey, best: list[Candidate]) -> str | None:
    """The first of two tied columns, if they are when each event begins and ends."""
    pair = [str(one.source) for one in best if one.source in survey.numbers]
    if len(pair) != 2 or len(best) != 2 or survey.options.kind == "intervals":
        return None
    pair.sort(key=lambda name: means(name, "stops"))
    begin, end = (survey.numbers[name] for name in pair)
    labelled = len(survey.numbers) == 2 < len(survey.table.names) and begin.size >= shapes.ENOUGH
    called_so = means(pair[0], "starts") and means(pair[1], "stops")
    if not (called_so or (labelled and not survey.table.named)) or (begin > end).any():
        return None
    survey.table.notes.append(
        f"The events are the starts of stretches that end at {quoted(pair[1])}."
    )
    return pair[0]


def _check_rows_alike(survey: Survey, free: list[str]) -> None:
    """Where rows are of several kinds, a column means something else in each."""
    mixed = [name for name in survey.table.names if survey.is_mixed(name)]
    if len(mixed) > 1 or mixed == survey.table.names[:1]:
        raise _undecided(survey, [name for name in free if name in survey.numbers], mixed[0])


def _rivals(survey: Survey, free: list[str], best: Candidate) -> list[Source]:
    """The other columns that could be the events, where only its numbers speak for `best`."""
    rivals: list[Source] = []
    others = [name for name in _informative(survey, free) if name != best.source]
    for name in others:
        if names.means_no_time(name):
            continue
        values = survey.finite(name)
        rising = (
            values.size >= shapes.ENOUGH and shapes.share_in_order(values) >= shapes.MOSTLY_RISING
        )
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
    possible = [name for name in informative if not names.means_no_time(name)]
    if len(informative) == len(possible) == 1:
        values = survey.finite(possible[0])
        groups = shapes.share_in_order(values) == 1 and not shapes.is_ordered(values)
        # Rows with ids are records, whose other numbers are no likelier to be intervals than not.
        records = not shapes.is_ordered(values) and any(
            names.means_ids(name) and not shapes.is_counter(survey.leading(name))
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


def _undecided(survey: Survey, sources: list[Source], mixed: str | None = None) -> InputError:
    """The question of which column to read. It offers only those that can be read."""
    usable = [one for one in sources if not any(map(survey.is_mixed, columns_of(one)))]
    spelled = listed([",".join(columns_of(source)) for source in usable], width=120)
    if mixed or not usable:
        choose = f", or name one of {spelled} with {option(_setting(survey))}" if usable else ""
        return InputError(
            f"The rows are of several kinds, as {quoted(mixed or sources[0])} has both numbers and "
            f"words, and the format is unknown; save one row for each event as CSV{choose}."
        )
    several = any(isinstance(source, Pieces) for source in sources)
    layout = "" if several else f", or give {option('layout')} if each row or column is a trial"
    return InputError(
        f"Any of the columns {spelled} could hold the times; choose one with "
        f"{option(_setting(survey))}{layout}."
    )


def _bins_beside_axis(
    survey: Survey, free: list[str], candidates: list[Candidate]
) -> Choice | None:
    """Evenly spaced times are no events, but the axis of what stands beside them."""
    best = _strongest(candidates)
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
    columns = {name: values[~np.isnan(values)] for name, values in columns.items()}
    counts = [n for n, v in columns.items() if shapes.is_binary(v) or shapes.could_be_counts(v)]
    counts = [name for name in columns if names.means(name, "counts")] or counts
    counts = counts or (list(columns) if survey.options.kind == "counts" else [])
    if not counts:
        survey.table.notes.append(
            "The times are evenly spaced, like the samples of a signal rather than events; "
            f"if another column counts events, name it with {option('column')}."
        )
        return None
    unnamed_axis = best[0].evidence == Evidence.ORDER and (survey.table.named or axis != free[0])
    called_so = survey.options.kind or names.means(counts[0], "counts")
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
        times = _strongest([one for one in others if not one.intervals])
        if len(times) == 1 and times[0].evidence > Evidence.VAGUE_NAME:
            return times[0].source
        axes = [str(one.source) for one in times if one.evidence == Evidence.ORDER]
        if survey.options.column and len(axes) == 1 and shapes.is_axis(survey.leading(axes[0])):
            return axes[0]
        ordered = [name for name in _informative(survey, free) if name != source]
        ordered = [name for name in ordered if shapes.is_ordered(survey.finite(name))]
        return next((name for name in ordered if _agree(survey, name, source)), None)
    lengths = [str(one.source) for one in others if one.intervals]
    lengths = [name for name in lengths if not names.means(name, "response times")]
    if not survey.table.named:
        varying = [name for name in _informative(survey, free) if name not in columns_of(source)]
        lengths = [name for name in varying if _could_be_intervals(survey.finite(name))]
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
    return kind == "times" if kind else shapes.share_in_order(values) >= shapes.MOSTLY_RISING
