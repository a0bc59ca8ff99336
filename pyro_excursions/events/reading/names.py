"""What a column's name says about its content, and which name an option asks for."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from pyro_excursions.errors import InputError, listed, option, quoted
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.units import unit_named

_TIME_WORDS = frozenset(
    {"time", "times", "timestamp", "timestamps", "datetime", "date", "spiketime", "spiketimes"}
    | {"onset", "onsets", "zeit", "datum", "temps", "tiempo", "fecha"}
)
_TIME_NAMES = _TIME_WORDS | {"t", "ts", "spikes", "time stamp", "date time"}
_INTERVAL_WORDS = frozenset(
    {"interval", "intervals", "rr", "rri", "ibi", "isi", "isis", "iei", "interarrival", "waiting"}
)
# These have other meanings too: a catalogue's "gap" is an angle.
VAGUE_NAMES = frozenset({"nn", "dt", "gap", "gaps"})
_INTERVAL_NAMES = _INTERVAL_WORDS | VAGUE_NAMES | {"nni", "r r", "inter arrival time"}
_SPIKE_SAMPLES = re.compile(r"spike (indexes|indices|samples|frames)( seg\d+)?")
_SINCE_LAST = re.compile(r"\bsince (last|prev|previous)\b")

_LENGTH_WORDS = frozenset({"duration", "dur", "elapsed", "length", "dauer", "durée", "duración"})
_NUMBER = r"( ?(id|ids|no|nr|num|number|index|idx|label|name))?"

_SCALE = "m(?:w[a-z]?|l[a-z]?|b|d|c|s|j|jma)"
_MEANINGS = {
    "trials": r"(trial|sweep)s?( ?(id|no|nr|num|number|index|idx))?",
    "marks": r"marks?",
    "event types": r"type event",  # EasyTPP's name for the marks.
    "response times": r"(.* )?(rts?|latency|(reaction|response) ?times?)",
    "dates": r"(.* )?(date|datum|fecha)( .*)?",
    "counts": r"(spike |event )?counts?|((n|num) ?)?spikes|(n|num) ?events|spike",
    "samples": r"samples?|frame",
    "starts": r"(t ?|time )?(start|begin|entry)( ?(time|date))?",
    "stops": r"(t ?|time )?(stop|end|exit)( ?(time|date))?",
    "numbered times": r"t(ime)? ?[012]",
    "statuses": r"(event )?(status|observed)|event|e|dead|died|death|fail(ed|ure)?",
    "censored": r"(is |right )?cens(or(ed|ing)?)?",
    "durations": r"dur(ation)?s?|(fu|surv|life|gap)time|survival|follow ?up|(day|week|month)s",
    "physiological intervals": r"(.* )?(rri?|r r|nni?|ibi|isis?)( .*)?",
    "subjects": r"p?id|u?subjid|(subject|patient|participant|animal|unit|machine)( ?(id|no|nr))?",
    "magnitudes": rf"m|(pref(erred)? |{_SCALE} )?mag(nitud[eo]?)?( value| {_SCALE})?|{_SCALE}",
    "bands": r"(frequency )?band|freq(uency)?( k?hz)?",
    "stimulus values": r"values?|stimulus|stim|signal",
}

# From the finest to the coarsest.
_CELLS = (
    re.compile(
        rf"(spike )?(unit|cell|neuron|cluster|clust|clu|sender|gid)s?{_NUMBER}"
        r"|spike (label|template)s?( seg\d+)?|node ids?"
    ),
    re.compile(rf"(channel|chan|ch|electrode|tetrode){_NUMBER}"),
    re.compile(rf"(subject|subj|participant|patient|animal){_NUMBER}"),
)
_IDS = re.compile(
    r"(.* )?(ids?|uid|idx|index|no|nr|num|number|seq|sequence|serial|row|counter)"
    r"|(ev|event|or|order|trade|cusp|object)id|id .*"
)
_MEASURES = frozenset(
    {"lat", "latitude", "lon", "long", "longitude", "depth", "mag", "magnitude", "distance"}
    | {"price", "size", "qty", "quantity", "volume", "amount", "bid", "ask"}
    | {"amplitude", "voltage", "temperature", "age", "dose", "weight"}
)
_PIECES = {
    spelling: piece
    for piece, spellings in {
        "year": "year,yr,yyyy,yy,año,ano,anno,année,annee,jahr",
        "month": "month,mon,mo,mes,mês,mese,mois,monat",
        "day": "day,dy,dd,día,dia,giorno,jour,tag",
        "day of year": "day of year,doy,jday,julian day,julday",
        "hour": "hour,hours,hr,hh,hora,ora,heure,stunde",
        "minute": "minute,minutes,min,mi,mn,minuto",
        "second": "second,seconds,sec,secs,ss,segundo,secondo,seconde,sekunde",
    }.items()
    for spelling in spellings.split(",")
}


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


def means(name: str, *meanings: str) -> bool:
    """Whether a name is a usual one for any of these."""
    return any(re.fullmatch(_MEANINGS[meaning], stem(name)) for meaning in meanings)


def named(names: Iterable[str], *meanings: str) -> list[str]:
    """The names that are usual for any of these."""
    return [name for name in names if means(name, *meanings)]


def kind_of(name: str) -> str | None:
    """Whether a name speaks of "times" or of "intervals"."""
    bare = stem(name)
    if bare in _INTERVAL_NAMES or _INTERVAL_WORDS & {*bare.split()} or _SINCE_LAST.search(bare):
        return "intervals"
    if bare in _TIME_NAMES or _TIME_WORDS & {*bare.split()} or _SPIKE_SAMPLES.fullmatch(bare):
        return "times"
    return None


def plainness(name: str) -> int:
    """How plainly a name speaks: "time" beats "t", which beats "bid time"."""
    return (stem(name) == "time") + (stem(name) in _TIME_NAMES | _INTERVAL_NAMES)


def best_named(names: Iterable[str], kind: str) -> list[str]:
    """The names that speak most plainly of `kind`."""
    ranks = {name: plainness(name) for name in names if kind_of(name) == kind}
    best = max(ranks.values(), default=0)
    return [name for name, rank in ranks.items() if rank == best]


def means_lengths(name: str) -> bool:
    """Whether a name says how long something took, rather than when it happened."""
    lengths = bool(_LENGTH_WORDS.intersection(_words(name)))
    return lengths or means(name, "response times") or kind_of(name) == "intervals"


def means_a_unit(name: str) -> bool:
    """Whether a name is just a unit in which times are counted."""
    return bool(unit_named(name) and unit_in(name)) or means(name, "samples")


def means_ids(name: str) -> bool:
    """Whether a name is one for ids or row numbers. A "peak index" is a time in samples."""
    samples = {"sample", "frame", "peak", "peaks", "spike"}.intersection(_words(name))
    numbered = samples and _words(name)[-1] not in ("id", "ids")
    return bool(_IDS.fullmatch(" ".join(_words(name)))) and not numbered and not kind_of(name)


def means_no_time(name: str) -> bool:
    """Whether a name is one for ids, or for a quantity that is no time."""
    return means_ids(name) or (not kind_of(name) and bool(_MEASURES.intersection(_words(name)[:1])))


def cell_rank(name: str) -> int:
    """1 for a name of cells, 2 of channels and 3 of subjects, and 0 for any other."""
    spaced = " ".join(_words(name))
    return next((rank for rank, form in enumerate(_CELLS, 1) if form.fullmatch(spaced)), 0)


def piece_named(name: str) -> str | None:
    """The piece of a timestamp that a name stands for, such as "month"."""
    return _PIECES.get(" ".join(word for word in _words(name) if word not in ("utc", "gmt")))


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


def only(found: Sequence[str], what: str, setting: str) -> str | None:
    """The one name that was found, if any. Among several `what`, the user must choose."""
    if len(found) > 1:
        raise InputError(f"Choose one of the {what} {listed(found)} with {option(setting)}.")
    return found[0] if found else None


def pick_several(names: list[str], wanted: str, setting: str) -> list[str]:
    """The names that an option asks for, joined by commas."""
    whole = [name for name in names if name.casefold() == wanted.casefold()]
    parts = [wanted] if whole else wanted.split(",")
    return [pick(names, part.strip(), setting) for part in parts]


def pick_cell(labels: list[str], options: Options) -> str:
    """The label that `cell` asks for, or else `sheet`."""
    wanted = options.cell or options.sheet or ""
    # Where cells are numbered, a number that is absent must not be taken for a position.
    if options.cell and any(label[:1].isdigit() for label in labels) and wanted not in labels:
        raise InputError(
            f"{option('cell')} is {quoted(wanted)}, but must be one of {listed(labels, 12)}."
        )
    return pick(labels, wanted, "cell" if options.cell else "sheet")


def distinct(names: Iterable[object]) -> list[str]:
    """Trimmed names, with a position for each blank and a number on each repeat."""
    result: dict[str, None] = {}
    for position, given in enumerate(names, 1):
        name = " ".join(str(given).split()) or f"column {position}"
        while name in result:
            name = f"{name} {position}"
        result[name] = None
    return list(result)
