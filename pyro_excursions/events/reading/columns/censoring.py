"""Tables of survival analysis: a row for each stretch at risk, which may have ended in no event."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, listed, option, quoted
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.names import kind_of, means, named, pick, pick_several, stem
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing import shapes
from pyro_excursions.events.reading.parsing.labels import Labels, read_labels
from pyro_excursions.events.reading.table import Table

_TRUTHS = {"true": "1", "yes": "1", "y": "1", "t": "1", "false": "0", "no": "0", "n": "0", "f": "0"}
_FATES = re.compile(r".*cens.*|alive|dead|died|death|event")
# A status has at most this many codes: censoring, and a few competing kinds of event.
_MOST_CODES = 5


@dataclass(frozen=True)
class FollowUp:
    """The columns of such a table.

    Attributes:
        source: When each row ends if `kind` is "times", and how long it lasts if "intervals".
        start: When each row begins, if a column says so.
        status: The column that tells events from `censored` rows.
        subject: The column of ids, unless trials or cells already part the rows.
    """

    source: str
    kind: str
    start: str | None
    status: str | None
    censored: NDArray[np.bool_]
    subject: str | None


def find_follow_up(survey: Survey, free: list[str], groups: list[str]) -> FollowUp | None:
    """The table's meaning as follow-up, if it has one. `groups` name its trials or cells."""
    table, options = survey.table, survey.options
    if options.stimulus or options.censored == "" or options.kind == "counts":
        return None
    status = _status_column(survey, free)
    parted = groups or table.trials or options.trial_column == ""
    subject = None if parted else next(iter(named(free, "subjects")), None)
    groups = [subject] if subject else groups
    start, source = _start_and_stop(survey, free, status is not None, bool(groups))
    kind: str | None = "times"
    if source is None and status is not None:
        source = _length_column(survey, [n for n in free if n not in (status, subject)], status)
        kind = source and _kind_beside_status(survey, source, status, groups)
    if source is None or kind is None:
        if options.censored:
            raise InputError(f"Name the column of times or durations with {option('column')}.")
        return None
    censored = np.zeros(len(table.frame), dtype=bool)
    if status is not None:
        censored = _censored_rows(table, status, options)
    return FollowUp(source, kind, start, status, censored, subject)


def _codes(table: Table, name: str, options: Options) -> Labels:
    labels = read_labels(table, name, options)
    return Labels(labels.codes, [_TRUTHS.get(one.lower(), one.lower()) for one in labels.names])


def _could_be_marks(status: str) -> bool:
    return stem(status) in ("event", "e")


def _status_column(survey: Survey, free: list[str]) -> str | None:
    table, options = survey.table, survey.options
    if options.censored:
        return pick(table.names, options.censored.partition("=")[0].strip(), "censored")
    found = []
    for name in named(free, "censored") + named(free, "statuses"):
        codes = set(_codes(survey.sample, name, options).names) - {""}
        coded = all(code.isdigit() for code in codes) or any(map(_FATES.fullmatch, codes))
        found += [name] * (coded and 0 < len(codes) <= _MOST_CODES)
    return next(iter(found), None)


def _start_and_stop(
    survey: Survey, free: list[str], has_status: bool, has_subjects: bool
) -> tuple[str, str] | tuple[None, None]:
    """The columns of the counting-process format. Without a status, its rows must join up."""
    table, options = survey.table, survey.options
    timed = [name for name in free if name in survey.numbers or name in survey.stamps]
    numbered = sorted(named(timed, "numbered times"), key=lambda name: stem(name)[-1])
    pair = (named(timed, "starts") or numbered)[:1] + (named(timed, "stops") or numbered)[-1:]
    if len(set(pair)) < 2 or options.kind == "intervals":
        return None, None
    start, stop = pair
    if options.column and pick_several(table.names, options.column, "column") != [stop]:
        return None, None
    if has_status:
        return start, stop
    if has_subjects and start in survey.numbers and stop in survey.numbers:
        starts, stops = survey.whole_column(start), survey.whole_column(stop)
        # A blank is reported later, with its line.
        later = starts[starts > np.fmin.reduce(starts)]
        if later.size and not (starts > stops).any() and np.isin(later, stops).mean() > 0.5:
            return start, stop
    return None, None


def _length_column(survey: Survey, free: list[str], status: str) -> str | None:
    """The one column of times or durations. With more, the status may be about anything."""
    options = survey.options
    found = [n for n in free if kind_of(n) or means(n, "durations", "response times")]
    found += [name for name in survey.stamps if name not in found]
    if options.column:
        found = pick_several(survey.table.names, options.column, "column")
    if len(found) != 1 or found[0] not in survey.numbers:
        return None
    # Beside heartbeats or responses, a status is a flag of quality.
    flagged = means(found[0], "response times", "physiological intervals")
    return None if flagged and not (options.censored or means(status, "censored")) else found[0]


def _kind_beside_status(survey: Survey, name: str, status: str, groups: list[str]) -> str | None:
    """Whether the numbers are durations or times, or None if the status censors nothing."""
    table, options = survey.table, survey.options
    stated = bool(options.censored) or means(status, "censored")
    codes = _codes(table, status, options)
    lasting = kind_of(name) == "intervals" or means(name, "durations", "response times")
    if options.kind == "intervals" or (lasting and not options.kind):
        # Other codes than 0 and 1 in a column called "event" are kinds of event.
        return "intervals" if stated or not _could_be_marks(status) or "0" in codes.names else None
    values = pd.Series(survey.whole_column(name))
    subjects = [read_labels(table, group, options).codes for group in groups] or [0 * codes.codes]
    steps, last = values.groupby(subjects).diff(), values.groupby(subjects).shift(-1).isna()
    order = np.cumsum(np.append(0, steps.dropna())) if steps.count() else values.to_numpy()
    if not options.kind and shapes.share_in_order(order) < shapes.MOSTLY_RISING:
        # Spikes may be out of order within their trials.
        return "intervals" if stated or not named(groups, "trials") else None
    if stated:
        closing = last[_censored_rows(table, status, options)].all() and steps.count()
        if not (options.kind or closing):
            raise InputError(
                f"The rising numbers in {quoted(name)} could be times, or sorted durations; "
                f"say 'times' or 'intervals' with {option('kind')}."
            )
        return "times"
    # Where one code ends several subjects' rows and stands nowhere else, it ends their follow-up.
    finals = set(codes.codes[last]) - set(codes.codes[~last])
    if steps.count() and any((codes.codes == code).sum() > 1 for code in finals):
        return "times" if "0" in codes.names or not _could_be_marks(status) else None
    if not _could_be_marks(status):
        table.notes.append(f"If {quoted(status)} tells censored rows, give {option('censored')}.")
    return None


def _censored_rows(table: Table, status: str, options: Options) -> NDArray[np.bool_]:
    labels = _codes(table, status, options)
    codes, given = set(labels.names), (options.censored or "").partition("=")[2].lower()
    if "" in codes:
        row = int(np.argmax(labels.codes == labels.names.index("")))
        raise InputError(f"The {quoted(status)} at {table.where(row)} is missing; fill it in.")
    chosen = {_TRUTHS.get(code.strip(), code.strip()) for code in given.split(",") if code.strip()}
    chosen = chosen or {code for code in codes if code.startswith(("cens", "right cens"))}
    # In some data sets a column "cens" is 1 for an event, and in others for none.
    if not chosen and codes <= {"0", "1"} and stem(status) not in ("cens", "censor", "censoring"):
        chosen = {"1" if means(status, "censored") else "0"}
    if not chosen or (given and not chosen & codes and len(codes) > 1):
        example = quoted(f"{status}={min(codes)}")
        raise InputError(
            f"Which of {listed(sorted(codes))} in {quoted(status)} means that a row ended without "
            f"an event? Say so, as in {example}, or '' for none, with {option('censored')}."
        )
    return np.isin(labels.names, list(chosen))[labels.codes]
