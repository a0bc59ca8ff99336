"""`inspect`, and the reading that other commands share."""

import json
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pyro_excursions as px
from pyro_excursions.cli.options import READER, AsJson, File, grouped
from pyro_excursions.cli.terminal import say, tell
from pyro_excursions.errors import counted, listed


def account(events: "px.Events") -> list[str]:
    """What was read and assumed."""
    from pyro_excursions.events import describe

    facts = describe(events)
    unit = f" {events.unit}" if events.unit else ""
    counts = f"{counted(facts['events'], 'event')} in {counted(facts['sequences'], 'sequence')}"
    rows = {
        "duration": f"{facts['duration']:.6g}{unit}",
        "unobserved": facts["unobserved"] and f"{facts['unobserved']:.6g}{unit}",
        "mean interval": facts["mean_interval"] is not None
        and f"{facts['mean_interval']:.6g}{unit}",
        "CV": facts["cv"] is not None and f"{facts['cv']:.3g}",
        "ties": f"{facts['ties']:,}",
        "unit": not events.unit and "not stated; results are in the file's own",
        "clock step": facts["tick"]
        and f"{facts['tick']:.6g}{unit}" + ("" if events.tick else " (detected)"),
        "time 0": facts["origin"],
        "marks": ", ".join(f"{mark} ({count:,})" for mark, count in (facts["marks"] or {}).items())
        or facts["distinct_marks"],
        "other columns": ", ".join(dict.fromkeys(facts["values"] + facts["covariates"])),
    }
    if facts["choices"]:
        counts = (
            f"{counted(facts['choices'], 'choice')} in {counted(facts['sequences'], 'sequence')}"
        )
        rows = {"mean time": rows["mean interval"], "responses": rows["marks"]}
    lines = [f"  {name:14} {value}" for name, value in rows.items() if value]
    return [f"{events.source}: {counts}", *lines, *(f"  {note}" for note in events.notes)]


def _size_of(signal: "px.Signal") -> str:
    size = counted(signal.times.size, "event" if signal.values is None else "sample")
    channels = f" in the channels {listed(signal.channels)}" if signal.channels else ""
    return size + channels + (f", with {counted(len(signal.gaps), 'gap')}" * bool(signal.gaps.size))


def stimulus_for(events: "px.Events", given: dict[str, Any]) -> Any:
    """The stimulus that the options name, on the clock of `events`, or None."""
    if "stimulus" not in given:
        if given:
            raise px.InputError("A stimulus option was given, but no --stimulus file.")
        return None
    found = px.read_stimulus(
        given["stimulus"],
        column=given.get("stimulus_column"),
        time_column=given.get("stimulus_time_column"),
        cell=given.get("stimulus_cell"),
        rate=given.get("stimulus_rate"),
        kind=given.get("stimulus_kind"),
        unit=events.unit,
        origin=events.origin,
    )
    first, *others = found if isinstance(found, list) else [found]
    more = f", and {len(others)} more for the other trials" if others else ""
    tell(f"{given['stimulus'].name}: a stimulus of {_size_of(first)}{more}")
    return found


def _read_input(events: "px.Events", name: str, source: str) -> Any:
    rate = None
    if (timed := re.fullmatch(r"(.+)@(\d+\.?\d*)", source)) and not Path(source).exists():
        source, rate = timed[1], float(timed[2])
    read = partial(px.read_stimulus, unit=events.unit, origin=events.origin, rate=rate)
    path, _, column = source.rpartition(":")
    if path and not Path(source).exists() and Path(path).exists():
        try:
            return read(Path(path), column=column)
        except px.InputError as error:
            raise px.InputError(f"The input {name} cannot be read. {error}") from error
    with suppress(px.InputError):
        # A number would be taken for a column's position.
        if not name.isdigit():
            return read(Path(source), column=name)
    try:
        return read(Path(source))
    except px.InputError as error:
        hint = f" For an input, name the column as --input {name}=FILE:COLUMN."
        if "--stimulus-rate" in str(error):
            hint = f" For an input, give the rate as --input {name}=FILE@RATE."
        raise px.InputError(f"{error}{hint * ('column' in str(error))}") from error


def inputs_for(events: "px.Events", given: list[str] | None) -> dict[str, Any] | None:
    """The inputs that the options name, on the clock of `events`, or None."""
    found: dict[str, Any] = {}
    for text in given or ():
        name, _, source = text.partition("=")
        if not (name and source):
            raise px.InputError(f"--input must be NAME=FILE or NAME=FILE:COLUMN, not {text!r}.")
        if name in found:
            raise px.InputError(f"Two inputs are named {name!r}.")
        found[name] = _read_input(events, name, source)
        first = found[name][0] if isinstance(found[name], list) else found[name]
        tell(f"{Path(source).name}: the input {name}, of {_size_of(first)}")
    return found or None


@grouped(reader=READER)
def inspect(file: File, as_json: AsJson = False, *, reader: dict[str, Any]) -> None:
    """Show what a file holds, and what was assumed in reading it."""
    from pyro_excursions.events import describe

    events = px.read_events(file, **reader)
    if as_json:
        print(json.dumps(describe(events), indent=2, allow_nan=False))
    else:
        say(*account(events))
