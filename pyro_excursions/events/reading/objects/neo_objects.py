"""Neo's objects, and other arrays with units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pyro_excursions.errors import InputError, listed
from pyro_excursions.events.reading.names import matching, only, pick
from pyro_excursions.events.reading.objects.matrices import table_of_matrix
from pyro_excursions.events.reading.objects.trains import Train, numbered_apart, table_of_cells
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.shapes import is_binary
from pyro_excursions.events.reading.table import Table, is_flat, table_of_channels
from pyro_excursions.events.units import unit_named


def is_container(item: Any) -> bool:
    """Whether one of Neo's objects is a Block, a Segment or a Group."""
    return hasattr(item, "segments") or hasattr(item, "spiketrains")


def is_signal(item: Any) -> bool:
    """Whether an array with units is one of Neo's sampled signals."""
    return hasattr(item, "times") and item.ndim == 2


def unit_of(quantity: Any) -> str | None:
    """The name of a quantity's unit, if that is one of time."""
    name = quantity.dimensionality.string
    return (unit_named(name) or name) if str(quantity.dimensionality.simplified) == "s" else None


def _time_unit(quantity: Any) -> str:
    if unit := unit_of(quantity):
        return unit
    name = quantity.dimensionality.string
    raise InputError(f"Event times cannot be in {name}, which is no unit of time.")


def _train(source: Any, unit: Any, **facts: Any) -> Train:
    """A spike train, an Event, an Epoch or a plain quantity, in `unit`."""
    if is_signal(source):
        raise InputError(
            "These are sampled signals, not events; give them as the stimulus, or to read_stimulus."
        )
    if not is_flat(source.shape):
        raise InputError(f"A train must be one-dimensional, not of shape {source.shape}.")

    def plain(quantity: Any) -> Any:
        _time_unit(quantity)
        factor = float(quantity.units.rescale(unit).magnitude)
        return np.asarray(quantity.magnitude, dtype=np.float64) * factor

    columns = {
        name: np.asarray(cells)
        for name, cells in getattr(source, "array_annotations", {}).items()
        if name not in ("time", "cell") and np.asarray(cells).dtype.kind in "iuf"
    }
    if len(labels := getattr(source, "labels", ())):
        columns["mark"] = np.asarray(labels).astype(str)
    if hasattr(source, "durations"):
        columns["duration"] = plain(source.durations)
    if hasattr(source, "t_start"):
        facts |= {"start": float(plain(source.t_start)), "end": float(plain(source.t_stop))}
    return Train(plain(source).ravel(), columns=columns, **facts)


def _table(trains: list[Train], unit: Any, options: Options, notes: list[str]) -> Table:
    # A spike train has a window, and holds times whatever their order. A plain quantity may not.
    trains = [train if train.end is None else train.in_order(notes) for train in trains]
    table = table_of_cells(trains, _time_unit(unit), options, notes)
    table.bare, table.time = True, "time"
    return table


def table_of_quantity(source: Any, options: Options) -> Table:
    """One signal, one train, or a matrix with a trial in each row."""
    if is_signal(source):
        return _table_of_signal(source, options)
    if source.ndim != 2:
        return table_of_quantities([source], options)
    table = table_of_matrix(np.asarray(source.magnitude), options, by_row=options.layout != "table")
    table.kind, table.unit, table.bare = "times", _time_unit(source), True
    return table


def table_of_quantities(sources: Sequence[Any] | Mapping[str, Any], options: Options) -> Table:
    """A trial for each array with units, all in the unit of the first."""
    if not isinstance(sources, Mapping):
        sources = dict(zip(_labels(sources), sources, strict=True))
    unit = next(iter(sources.values())).units
    if options.cell or options.sheet or options.mark_column == "cell":
        trains = [_train(source, unit, cell=label) for label, source in sources.items()]
    else:
        trains = [_train(source, unit, trial=label) for label, source in sources.items()]
    return _table(trains, unit, options, [])


def _labels(items: Sequence[Any]) -> list[str]:
    """Each item's name, or else its position if there are several."""
    names = [getattr(one, "name", None) or at * (len(items) > 1) for at, one in enumerate(items, 1)]
    return numbered_apart([str(name or "") for name in names])


def segments_in(containers: Sequence[Any]) -> list[Any]:
    """The segments of Blocks, and other containers as they are."""
    parts = ([one] if _is_group(one) else getattr(one, "segments", [one]) for one in containers)
    return list(chain.from_iterable(parts))


def _is_group(container: Any) -> bool:
    return hasattr(container, "walk")


def table_of_containers(containers: Sequence[Any], options: Options) -> Table:
    """The spike trains of Blocks, Segments or Groups. Segments are trials, and trains are cells."""
    parts, notes = segments_in(containers), list[str]()
    held = next((kind for kind in ("spiketrains", "events") if _all_in(parts, kind)), None)
    if held is None:
        signals = "; give its signals to read_stimulus" if _all_in(parts, "analogsignals") else ""
        raise InputError(f"The Neo object holds no spike trains or events{signals}.")
    for kind in ("events", "epochs"):
        if kind != held and (unused := _all_in(parts, kind)):
            notes.append(f"Did not use the {kind} {listed(dict.fromkeys(_labels(unused)))}.")
    unit = _all_in(parts, held)[0].units
    if any(map(_is_group, parts)):
        return _table(_trains_of_groups(parts, held, unit), unit, options, notes)
    by_segment = [list(getattr(part, held)) for part in parts]
    if not all(by_segment):
        notes.append("Left out the segments that have no trains.")
    labels, trains = _cell_labels(by_segment), []
    for trial, sources, cells in zip(_labels(parts), by_segment, labels, strict=True):
        facts = {"trial": trial, "covariates": {"trial": trial}} if len(parts) > 1 else {}
        trains += [
            _train(one, unit, cell=c, **facts) for one, c in zip(sources, cells, strict=True)
        ]
    return _table(trains, unit, options, notes)


def _all_in(parts: Sequence[Any], *kinds: str) -> list[Any]:
    """The objects of some kinds in containers, and in the groups within them."""
    holders = [one for part in parts for one in (part.walk() if _is_group(part) else [part])]
    found = {id(item): item for kind in kinds for one in holders for item in getattr(one, kind)}
    return list(found.values())


def _cell_labels(by_segment: list[list[Any]]) -> list[list[str]]:
    """A cell is known by its name, or by its position if no name comes back in another segment."""
    labels = [_labels(trains) for trains in by_segment]
    every = [label for some in labels for label in some]
    if len(by_segment) > 1 and len(set(every)) == len(every):
        labels = [_labels([None] * len(some)) for some in labels]
    several = max(map(len, labels), default=0) > 1
    return [[label or "1" * several for label in some] for some in labels]


def _trains_of_groups(groups: Sequence[Any], kind: str, unit: Any) -> list[Train]:
    """A group is one cell in several segments, unless some of its trains share a segment."""
    trains: list[Train] = []
    trials: dict[int, str] = {}
    for name, group in zip(_labels(groups), groups, strict=True):
        by_trial: dict[str, list[Any]] = {}
        for source in _all_in([group], kind):
            trial = trials.setdefault(id(source.segment), str(len(trials) + 1))
            by_trial.setdefault(trial, []).append(source)
        labels = _cell_labels(list(by_trial.values()))
        for (trial, sources), cells in zip(by_trial.items(), labels, strict=True):
            prefix = f"{name}:" * (len(groups) > 1)
            for source, cell in zip(sources, cells, strict=True):
                label = prefix + cell if len(sources) > 1 else name
                trains.append(_train(source, unit, cell=label, trial=trial))
    return trains if len(trials) > 1 else [replace(train, trial="") for train in trains]


def signal_in(container: Any, options: Options) -> tuple[Any, Options]:
    """A segment's one signal, or the one that is named, and the options left to apply to it."""
    signals = _all_in([container], "analogsignals", "irregularlysampledsignals")
    labels = _labels(signals)
    trains = _labels(_all_in([container], "spiketrains"))
    if not signals or options.cell or matching(trains, options.sheet or "\0"):
        return container, options
    if options.sheet:
        chosen = pick(labels, options.sheet, "sheet")
        return signals[labels.index(chosen)], options.without("sheet")
    if options.values and (found := matching(labels, options.values)):
        return signals[labels.index(found[0])], options.without("values")
    only(labels, "signals", "sheet")
    return signals[0], options


def _table_of_signal(signal: Any, options: Options) -> Table:
    """The samples of a signal, with a column for each channel."""
    channels = np.asarray(signal.magnitude)
    regular = hasattr(signal, "sampling_rate")
    if regular and not (
        options.stimulus or options.column or options.kind or is_binary(channels.ravel())
    ):
        raise InputError(
            "This is a sampled signal, not events; give it as the stimulus, or to read_stimulus."
        )
    times = signal.times.rescale(signal.t_start.units)
    return replace(table_of_channels(times.magnitude, channels, _time_unit(times)), time=None)
