"""`compare`."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import pyro_excursions as px
from pyro_excursions.cli.options import (
    READER,
    SAMPLING,
    STIMULUS,
    AsJson,
    File,
    Formulas,
    Inputs,
    MaxTime,
    Overwrite,
    Plot,
    Priors,
    changed,
    drawing,
    grouped,
    time_left,
)
from pyro_excursions.cli.reading import account, inputs_for, stimulus_for
from pyro_excursions.cli.terminal import say, tell
from pyro_excursions.files import printable
from pyro_excursions.interrupts import deadline_after


def _listed(models: list[str] | None) -> list[str] | None:
    """A file's name may hold a comma of its own."""
    names = (
        name for one in models or () for name in ([one] if Path(one).is_file() else one.split(","))
    )
    return [name.strip() for name in names if name.strip()] if models else None


def _conclusion(rows: list[dict[str, Any]]) -> str:
    from pyro_excursions.fitting.yardsticks import YARDSTICKS

    best, *others = rows
    close = [row["model"] for row in others if row["difference"] >= -2 * row["standard_error"]]
    text = f"{best['model']} predicts best"
    text += f", though {', '.join(close)} may be as good." if close else "."
    if {best["model"], *close} & set(YARDSTICKS):
        return f"{text} No model is clearly better than the yardsticks."
    simple = next(row for row in others if row["model"] in YARDSTICKS)
    gain = f"{-simple['difference']:.3f} ± {simple['standard_error']:.3f} nats an interval"
    return f"{text} It beats the best yardstick, {simple['model']}, by {gain}."


@grouped(stimulus_options=STIMULUS, sampling=SAMPLING, reader=READER)
def compare(
    file: File,
    model: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            "--models",
            metavar="NAME|FILE.py",
            help="A model to compare; repeat it, or list several with commas. By default those "
            "that suit the data. poisson, gamma and lognormal always take part.",
        ),
    ] = None,
    holdout: Annotated[
        float, typer.Option(help="The share of the intervals, the last ones, to score.")
    ] = 0.3,
    splits: Annotated[
        int, typer.Option(help="Score those in so many blocks, refitting before each.")
    ] = 1,
    sampler: Annotated[str, typer.Option(help="svi, nuts, map or auto.")] = "svi",
    plot: Plot = None,
    inputs: Inputs = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    max_time: MaxTime = None,
    priors: Priors = None,
    formulas: Formulas = None,
    *,
    stimulus_options: dict[str, Any],
    sampling: dict[str, Any],
    reader: dict[str, Any],
) -> None:
    """Find which model best predicts the later intervals, and whether it beats a simple law."""
    deadline, models = deadline_after(max_time), _listed(model)
    if priors or formulas:
        if not models:
            raise px.InputError("Give --model too: it is compared with and without the changes.")
        models += [changed(one, priors, formulas) for one in models]
    with drawing(plot, overwrite) as draw:
        events = px.read_events(file, **reader)
        tell(*account(events))
        table = px.compare(
            events,
            models,
            stimulus=stimulus_for(events, stimulus_options),
            inputs=inputs_for(events, inputs),
            holdout=holdout,
            splits=splits,
            sampler=sampler,
            **sampling,
            **time_left(deadline),
        )
        draw(lambda: px.plots.comparison(table))
    rows = table.to_dict("records")
    if as_json:
        known = [
            {
                k: None if isinstance(v, float) and not math.isfinite(v) else v
                for k, v in row.items()
            }
            for row in rows
        ]
        print(json.dumps(known, indent=2))
        return
    shown = table.drop(columns=["intervals", "warning"]).assign(model=table["model"].map(printable))
    say("", f"Nats an interval, over the last {rows[0]['intervals']:,} intervals:")
    say(*shown.to_string(index=False, float_format="{:.4f}".format).split("\n"))
    say("", _conclusion(rows))
