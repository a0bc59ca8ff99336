"""What a column's name says about its content."""

import re
import unicodedata
from collections.abc import Iterable

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.units import unit_named
from pyro_excursions.events.reading.wording import listed, quoted

_TIME_WORDS = frozenset(
    {"time", "times", "timestamp", "timestamps", "datetime", "date", "spiketime", "spiketimes"}
    | {"onset", "onsets", "zeit", "datum", "temps", "tiempo", "fecha"}
)
_TIME_NAMES = _TIME_WORDS | {"t", "ts", "spikes", "time stamp", "date time"}
_INTERVAL_WORDS = frozenset(
    {"interval", "intervals", "rr", "rri", "ibi", "isi", "isis", "iei", "interarrival", "waiting"}
)
_INTERVAL_NAMES = _INTERVAL_WORDS | {"nn", "nni", "dt", "gap", "gaps", "r r", "inter arrival time"}
_TRIAL = re.compile(r"(trial|sweep)s?( ?(id|no|nr|num|number|index|idx))?")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:200]))
    return re.findall(r"[^\W_]+", spaced.lower())


def unit_in(name: str) -> str | None:
    """The unit in a name such as "time (ms)" or "rr_ms"."""
    words = _words(name)
    # On its own, "HR" is a heart rate.
    return None if words in ([], ["hr"], ["h"], ["d"]) else unit_named(words[-1])


def stem(name: str) -> str:
    """A name in lower case, without its punctuation and unit."""
    words = _words(name)
    return " ".join(words[:-1] if len(words) > 1 and unit_in(name) else words)


def kind_of(name: str) -> str | None:
    """Whether a name speaks of "times" or of "intervals"."""
    bare = stem(name)
    if bare in _INTERVAL_NAMES or _INTERVAL_WORDS.intersection(bare.split()):
        return "intervals"
    if bare in _TIME_NAMES or _TIME_WORDS.intersection(bare.split()):
        return "times"
    return None


def best_named(names: Iterable[str], kind: str) -> list[str]:
    """The names that speak most plainly of `kind`: "time" beats "t", which beats "bid time"."""
    usual = _TIME_NAMES | _INTERVAL_NAMES
    ranks = {n: (stem(n) == "time") + (stem(n) in usual) for n in names if kind_of(n) == kind}
    best = max(ranks.values(), default=0)
    return [name for name, rank in ranks.items() if rank == best]


def names_trials(name: str) -> bool:
    """Whether a name is a usual one for the trial column."""
    return bool(_TRIAL.fullmatch(stem(name)))


def names_marks(name: str) -> bool:
    """Whether a name is a usual one for the mark column."""
    return stem(name) in ("mark", "marks")


def matching(names: list[str], wanted: str) -> list[str]:
    """The names that equal `wanted` exactly, or else in any case, or else without a unit."""
    return (
        [name for name in names if name == wanted]
        or [name for name in names if name.casefold() == wanted.casefold()]
        or [name for name in names if stem(name) == " ".join(_words(wanted)) != ""]
    )


def pick(names: list[str], wanted: str, setting: str) -> str:
    """The one name that an option asks for, by name or by position from 1."""
    found = matching(names, wanted)
    if not found and re.fullmatch(r"[1-9][0-9]{0,8}", wanted):
        found = names[int(wanted) - 1 : int(wanted)]
    if len(found) != 1:
        raise InputError(
            f"{option(setting)} is {quoted(wanted)}, but must be one of {listed(names, 12)}."
        )
    return found[0]


def distinct(names: Iterable[object]) -> list[str]:
    """Trimmed names, with a position for each blank and a number on each repeat."""
    result: dict[str, None] = {}
    for position, given in enumerate(names, 1):
        name = " ".join(str(given).split()) or f"column {position}"
        while name in result:
            name = f"{name} {position}"
        result[name] = None
    return list(result)
