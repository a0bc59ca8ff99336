"""`fit` and `refine`."""

import math
from collections.abc import Callable
from functools import partial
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
    OwnModel,
    Priors,
    Saved,
    changed,
    grouped,
    time_left,
)
from pyro_excursions.cli.reading import account, inputs_for, stimulus_for
from pyro_excursions.cli.results import FIT, REPORT, SUMMARY, Results
from pyro_excursions.cli.terminal import INTERRUPTED, say, tell
from pyro_excursions.files import printable
from pyro_excursions.interrupts import deadline_after
from pyro_excursions.progress import Reporter

_MOST_ROWS = 12

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]


def run_and_report(
    work: Callable[..., "px.Fit"],
    events: "px.Events",
    results: Results,
    as_json: bool,
    deadline: float = math.inf,
) -> None:
    from pyro_excursions.report import write_summary

    try:
        result = work(checkpoint=results.save_checkpoint, **time_left(deadline))
    except px.FitInterrupted as interrupt:
        path = results.save(interrupt.fit, interrupted=True)
        tell(f"What there was is saved in {path}, and refine goes on from it.")
        raise typer.Exit(INTERRUPTED) from None
    out = results.save(result).parent
    tell(*(note for note in result.events.notes if note not in events.notes), f"Saved {out / FIT}.")
    with Reporter(True, deadline).stage("Writing the report"):
        write_summary(result, out / SUMMARY)
        px.write_report(result, out / REPORT)
    if as_json:
        print((out / SUMMARY).read_text(), end="")
    else:
        _show(result)
        say("", f"Report: {out / REPORT}")


def _show(result: "px.Fit") -> None:
    from pyro_excursions.report.answers import answers

    say("", *str(px.checks.verdict(result)).split("\n"))
    for table in (answers(result).table, result.summary(decided_by=True)):
        if not (table := table.dropna(axis=1, how="all").rename(index=printable)).empty:
            say("", *table.head(_MOST_ROWS).to_string(float_format="{:.4g}".format).split("\n"))
        if len(table) > _MOST_ROWS:
            say(f"and {len(table) - _MOST_ROWS:,} more in {SUMMARY}")
    if (score := result.heldout_score) is not None:
        say("", f"Held-out score: {score.mean:.4f} ± {score.standard_error:.4f} nats an interval")


@grouped(stimulus_options=STIMULUS, sampling=SAMPLING, reader=READER)
def fit(
    file: File,
    out: Out,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE.py",
            help="history, ou, hitting, stimulus, inputs, heartbeat, rhythm, aftershocks, "
            "population, neural, signed, drawdown, bid_ask, signs, multivariate, ddm, angle, "
            "weibull, ornstein, or your own file. By default inputs or stimulus if those are "
            "given, ddm for choices, heartbeat for a steady rhythm, and else history.",
        ),
    ] = None,
    holdout: Annotated[
        float | None, typer.Option(help="The share of the intervals to keep back and score.")
    ] = None,
    sampler: Annotated[
        str, typer.Option(help="auto, nuts, svi, map, or prior to fit nothing.")
    ] = "auto",
    method: Annotated[str, typer.Option(help="auto, importance or grid.")] = "auto",
    tolerance: Annotated[
        float | None, typer.Option(help="The grid's error in nats. Lower it if the audit fails.")
    ] = None,
    ties: Annotated[str, typer.Option(help="merge, or keep, which needs --tick.")] = "merge",
    rounding: Annotated[
        str, typer.Option(help="auto allows for a coarse clock; ignore takes times as exact.")
    ] = "auto",
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    max_time: MaxTime = None,
    inputs: Inputs = None,
    priors: Priors = None,
    formulas: Formulas = None,
    *,
    stimulus_options: dict[str, Any],
    sampling: dict[str, Any],
    reader: dict[str, Any],
) -> None:
    """Fit a model, and write fit.nc, summary.json and report.html."""
    results, deadline = Results(out, overwrite), deadline_after(max_time)
    events = px.read_events(file, **reader)
    tell(*account(events))
    stimulus = stimulus_for(events, stimulus_options)
    named = inputs_for(events, inputs)
    from pyro_excursions.fitting.preparation import suitable_model

    if model is None or model == "auto":
        model = suitable_model(events, stimulus, named)
    tell(f"Fitting the model {model}.")
    choices: dict[str, Any] = {
        "model": changed(model, priors, formulas),
        "sampler": sampler,
        "method": method,
        "holdout": holdout,
        "ties": ties,
    }
    choices |= {"rounding": rounding, "tolerance": tolerance, "inputs": named}
    run_and_report(
        partial(px.fit, events, stimulus=stimulus, **choices, **sampling),
        events,
        results,
        as_json,
        deadline,
    )


@grouped(sampling={key: SAMPLING[key] for key in ("draws", "processes")})
def refine(
    saved: Saved,
    out: Out,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    max_time: MaxTime = None,
    *,
    sampling: dict[str, Any],
) -> None:
    """Make an approximate fit exact, finish one that was stopped, or add draws."""
    results, deadline = Results(out, overwrite), deadline_after(max_time)
    from pyro_excursions.fitting.storage import latest_in

    if saved.is_dir() and (saved := latest_in(saved)).name != FIT:
        tell(f"Going on from {saved}.")
    earlier = px.load_fit(saved, model)
    work = partial(earlier.refine, **sampling)
    run_and_report(work, earlier.events, results, as_json, deadline)
