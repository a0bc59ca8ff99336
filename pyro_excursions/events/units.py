"""Units of time: their spellings and lengths, and recordings in another one."""

from dataclasses import replace
from functools import cache
from typing import Any

from pyro_excursions.errors import InputError, option, quoted
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.signal import Signal

_UNITS = {
    "ns": (1, "nsec nanos nanosecond nanoseconds"),
    "µs": (10**3, "us μs usec µsec μsec micros microsecond microseconds"),
    "ms": (10**6, "msec msecs millis millisecond milliseconds"),
    "s": (10**9, "sec secs second seconds"),
    "min": (60 * 10**9, "mins minute minutes"),
    "h": (3_600 * 10**9, "hr hrs hour hours"),
    "days": (86_400 * 10**9, "d day"),
    "weeks": (604_800 * 10**9, "week"),
    "years": (31_557_600 * 10**9, "yr year"),
}
_NAMES = {
    spelling: name for name, (_, others) in _UNITS.items() for spelling in (name, *others.split())
}


def unit_named(text: str) -> str | None:
    """The usual name of the unit that `text` spells, with or without brackets."""
    return _NAMES.get(text.strip("()[] ").lower())


def is_longer(unit: str | None, other: str) -> bool:
    """Whether `unit` is a known one, and longer than `other`."""
    return unit in _UNITS and _UNITS[unit][0] > _UNITS[other][0]


def parts_of_a_second(text: str) -> int | None:
    """How many of the unit that `text` spells make a second, if it is a shorter one."""
    unit = unit_named(text)
    return _UNITS["s"][0] // _UNITS[unit][0] if unit and is_longer("s", unit) else None


def unit_ratio(declared: str, wanted: str) -> tuple[float, float]:
    """The factor and the divisor that convert between two units. One of them is 1."""
    if declared not in _UNITS or wanted not in _UNITS:
        raise InputError(
            f"The times are in {quoted(declared)} and cannot be converted to {quoted(wanted)}; "
            f"leave out {option('unit')}."
        )
    old, new = _UNITS[declared][0], _UNITS[wanted][0]
    return (old / new, 1.0) if old >= new else (1.0, new / old)


def in_unit(events: Events, unit: str) -> Events:
    """A recording with its windows, gaps, inputs and tick in `unit`. Without one, it gets that."""
    unit, declared = unit_named(unit) or unit, unit_named(events.unit or "") or events.unit
    if declared in (None, unit):
        return events if events.unit == unit else replace(events, unit=unit)
    factor, divisor = unit_ratio(str(declared), unit)

    def scaled(times: Any) -> Any:
        return None if times is None else times * factor / divisor

    @cache
    def signal(one: Signal) -> Signal:
        return Signal(scaled(one.times), one.values, gaps=scaled(one.gaps), channels=one.channels)

    def trial(one: Trial) -> Trial:
        moments = {name: scaled(getattr(one, name)) for name in ("times", "start", "end", "gaps")}
        inputs = {name: signal(each) for name, each in one.inputs.items()}
        stimulus = one.stimulus and signal(one.stimulus)
        return replace(one, **moments, stimulus=stimulus, inputs=inputs)

    notes = (*events.notes, f"Times were converted from {declared} to {unit}.")
    trials = [trial(one) for one in events.trials]
    return replace(events, trials=trials, tick=scaled(events.tick), unit=unit, notes=notes)
