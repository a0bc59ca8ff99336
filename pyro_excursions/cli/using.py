"""`score` and `simulate`: uses of a saved fit."""

import json
import math
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import pyro_excursions as px
from pyro_excursions.cli.options import (
    READER,
    STIMULUS,
    AsJson,
    File,
    Inputs,
    Overwrite,
    OwnModel,
    Saved,
    grouped,
)
from pyro_excursions.cli.reading import account, inputs_for, stimulus_for
from pyro_excursions.cli.terminal import say, tell
from pyro_excursions.files import inert, printable, written_whole
from pyro_excursions.progress import Reporter


@grouped(stimulus_options=STIMULUS, reader=READER)
def score(
    saved: Saved,
    file: File,
    model: OwnModel = None,
    as_json: AsJson = False,
    inputs: Inputs = None,
    *,
    stimulus_options: dict[str, Any],
    reader: dict[str, Any],
) -> None:
    """Score how well a fit predicts the intervals of a file, in nats. Higher is better."""
    fit = px.load_fit(saved, model)
    reader.setdefault("unit", fit.events.unit)
    events = px.read_events(file, **reader)
    tell(*account(events))
    stimulus = stimulus_for(events, stimulus_options)
    if stimulus is None and fit.events.trials[0].stimulus is not None:
        tell("No --stimulus was given, so these events are taken to follow the fitted one.")
    events = events.with_inputs(inputs_for(events, inputs) or {})
    with Reporter(True).stage("Scoring"):
        found = fit.score(events, stimulus=stimulus)
    mean, error, count = found.mean, found.standard_error, len(found.pointwise)
    if as_json:
        figures = {"log_density": mean, "standard_error": error, "intervals": count}
        print(
            json.dumps({k: v if math.isfinite(v) else None for k, v in figures.items()}, indent=2)
        )
    else:
        say(f"{mean:.4f} ± {error:.4f} nats an interval, over {count:,} intervals")


def _cell(text: str) -> str:
    return inert(printable(text))


def _table(recordings: list["px.Events"], fitted: "px.Events") -> Any:
    """The events, in columns that the reader understands."""
    import pandas as pd

    from pyro_excursions.events.spelling import spellings

    marks = spellings(fitted.mark_names)
    labels, frames = spellings(trial.label for trial in fitted.trials if trial.label), []
    for draw, events in enumerate(recordings, 1):
        for place, trial in enumerate(events.trials, 1):
            columns: dict[str, Any] = {}
            if len(recordings) > 1 or len(events.trials) > 1:
                label = trial.label or str(place)
                named = f"{draw}/{label}" if len(events.trials) > 1 else str(draw)
                columns["trial"] = _cell(named) if len(recordings) > 1 else labels.get(label, label)
            columns[_cell(f"time_{events.unit}" if events.unit else "time")] = trial.times
            if trial.marks is not None:
                columns["mark"] = [marks.get(mark) or _cell(mark) for mark in trial.marks]
            frames.append(pd.DataFrame(columns | {_cell(k): v for k, v in trial.values.items()}))
    return pd.concat(frames)


def _choices(recordings: list["px.Events"], fitted: "px.Events") -> Any:
    """As `_table`, with a row for each response."""
    import pandas as pd

    from pyro_excursions.events.choices import table_of_choices
    from pyro_excursions.events.spelling import spellings

    marks, tables = spellings(fitted.mark_names), list(map(table_of_choices, recordings))
    if len(tables) > 1:
        tables = [table.assign(draw=draw) for draw, table in enumerate(tables, 1)]
    table = pd.concat(tables).rename(columns=_cell)
    return table.map(lambda one: marks.get(one) or _cell(one) if isinstance(one, str) else one)


@grouped(stimulus_options=STIMULUS)
def simulate(
    saved: Saved,
    duration: Annotated[
        float | None, typer.Option(help="Of each trial, in the fit's unit. By default as fitted.")
    ] = None,
    draws: Annotated[int, typer.Option(help="Recordings, each from another posterior draw.")] = 1,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")] = None,
    model: OwnModel = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default, standard output.")
    ] = None,
    overwrite: Overwrite = False,
    inputs: Inputs = None,
    *,
    stimulus_options: dict[str, Any],
) -> None:
    """Simulate new events from a fit, as CSV."""

    def write(target: Any) -> None:
        fit = px.load_fit(saved, model)
        stimulus = stimulus_for(fit.events, stimulus_options)
        named = inputs_for(fit.events, inputs)
        with Reporter(True).stage("Simulating"):
            made = fit.simulate(duration, draws=draws, stimulus=stimulus, inputs=named, seed=seed)
        table = (_choices if fit._central.replays_rows else _table)(made, fit.events)
        table.to_csv(target, index=False, lineterminator="\n")

    if out is None:
        write(sys.stdout)
        return
    with written_whole(out, overwrite=overwrite) as temporary:
        temporary.touch()
        write(temporary)
