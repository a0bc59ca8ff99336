"""MATLAB variables that cannot be read, and must not vanish."""

from dataclasses import dataclass

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.names import cell_rank, names_marks, names_trials, plainness
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.wording import quoted


@dataclass(frozen=True)
class Unreadable:
    """A variable that is there, but of a `kind` that cannot be read."""

    kind: str


def check_aside(name: str, value: Unreadable, options: Options) -> None:
    """A variable that parts the events, or may be their times, must not be passed over."""
    if options.sheet:
        return
    if (names_trials(name) or cell_rank(name)) and options.trial_column is None:
        if value.kind not in ("string", "function_handle"):
            raise cannot_read(name, value, "give '' to do without it", "trial_column")
    elif names_marks(name) and options.mark_column is None:
        raise cannot_read(name, value, "give '' to do without it", "mark_column")
    elif value.kind in ("datetime", "duration") and plainness(name) and not options.column:
        raise cannot_read(name, value, "choose another", "column")


def cannot_read(name: str, value: Unreadable, otherwise: str, setting: str) -> InputError:
    """The error for a variable that is needed, with the way to save it."""
    ways = {
        "datetime": "posixtime(x)",
        "duration": "seconds(x)",
        "string": "cellstr(x)",
        "categorical": "cellstr(x)",
        "table": "CSV with writetable",
        "timetable": "CSV with writetimetable",
    }
    return InputError(
        f"The variable {quoted(name)} is a MATLAB {value.kind}, which cannot be read; save it as "
        f"{ways.get(value.kind, 'real vectors')}, or {otherwise} with {option(setting)}."
    )
