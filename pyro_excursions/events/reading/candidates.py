"""Weigh what speaks for each column as the place of the events."""

import re
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pyro_excursions.events.reading import names, shapes
from pyro_excursions.events.reading.moments import COMPACT_STAMP, Pieces, Source, columns_of
from pyro_excursions.events.reading.survey import Survey

# Times that restart in each trial still rise in at least this share of their steps.
MOSTLY_RISING = 0.75


class Evidence(IntEnum):
    """Why a column may hold the events, from the weakest reason to the strongest."""

    ORDER = 1  # Numbers in order, and no other column that could be the events.
    VAGUE_NAME = 2  # "rt", "gap", or a "rise time" that is in no order.
    CALENDAR = 3  # Numbers in order that are moments since 1970, or years with fractions.
    TIMESTAMPS = 4
    INTERVAL_NAME = 5
    TIME_NAME = 6


@dataclass(frozen=True)
class Candidate:
    """A place where the events may be. Of equal evidence, the plainer name wins."""

    source: Source
    evidence: Evidence
    plainness: int = 0
    intervals: bool = False


def find_candidates(survey: Survey, free: list[str], pieces: list[Pieces]) -> list[Candidate]:
    """The `free` columns, and the timestamps in `pieces`, that have any evidence."""
    joined = {name for one in pieces if one.certain for name in one.columns}
    singles = {name: _weigh(survey, name) for name in free if name not in joined}
    found = [one for one in singles.values() if one]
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
    return (
        [*changing, *(Candidate(one.source, Evidence.ORDER) for one in named)]
        if changing
        else named or found
    )


def _is_universal(pieces: Pieces) -> int:
    """A date and time that are both in UTC outrank local ones, whose clocks may change."""
    universal = all({"utc", "gmt"} & set(names.stem(name).split()) for name in pieces.columns)
    return 10 * universal


def _weigh(survey: Survey, name: str) -> Candidate | None:
    """The evidence that one column gives by itself."""
    kind, plainness = names.kind_of(name), names.plainness(name)
    stamps, numbers = name in survey.stamps, name in survey.numbers
    dated = stamps and not all(cell.split(":")[0].isdigit() for cell in survey.texts(name))
    if (kind == "intervals" or names.names_response_times(name)) and not dated:
        vague = kind != "intervals" or names.is_vague(name)
        if not (stamps or numbers or (plainness and not vague)):
            return None
        evidence = Evidence.VAGUE_NAME if vague else Evidence.INTERVAL_NAME
        return Candidate(name, evidence, plainness, intervals=True)
    values = survey.finite(name) if numbers else np.empty(0)
    if not survey.options.stimulus and shapes.is_binary(values):
        return None
    if kind == "times" and (stamps or numbers or plainness):
        unordered = shapes.share_in_order(values) < MOSTLY_RISING and not shapes.epoch_unit(values)
        vague = unordered and not plainness
        return Candidate(name, Evidence.VAGUE_NAME if vague else Evidence.TIME_NAME, plainness)
    if stamps:
        return Candidate(name, Evidence.TIMESTAMPS)
    if not numbers:
        return None
    ordered, whole = shapes.is_ordered(values), shapes.is_whole(values)
    if survey.options.stimulus:
        return Candidate(name, Evidence.ORDER) if ordered else None
    if names.names_other_things(name) or shapes.is_counter(survey.leading(name)):
        return None
    epoch = shapes.epoch_unit(values) or shapes.epoch_unit(values / 1e9)
    compact = values.size and values.min() > 1e13 and re.match(COMPACT_STAMP, survey.texts(name)[0])
    if (epoch or compact) and shapes.share_in_order(values) >= MOSTLY_RISING:
        return Candidate(name, Evidence.CALENDAR)
    if not ordered:
        return None
    if shapes.are_years(values) and not whole:
        return Candidate(name, Evidence.CALENDAR)
    # Whole numbers in order are as often ids, unless they are named for a unit of time.
    return Candidate(name, Evidence.ORDER) if not whole or names.names_a_unit(name) else None


def strongest(candidates: list[Candidate]) -> list[Candidate]:
    """The candidates that no other outranks."""
    top = max(((one.evidence, one.plainness) for one in candidates), default=None)
    return [one for one in candidates if (one.evidence, one.plainness) == top]
