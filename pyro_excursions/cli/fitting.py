"""`fit` and `refine`."""

import tempfile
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
    Inputs,
    Overwrite,
    OwnModel,
    Saved,
    grouped,
)
from pyro_excursions.cli.reading import account, inputs_for, stimulus_for
from pyro_excursions.cli.terminal import INTERRUPTED, say, tell
from pyro_excursions.files import printable

FIT, _SUMMARY, _REPORT = _RESULTS = "fit.nc", "summary.json", "report.html"
_MOST_ROWS = 12

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]


def check_folder(out: Path, overwrite: bool) -> None:
    """Refuse now what would fail after the fit. No folder is made yet."""
    try:
        nearest = next(
            one for one in (out, *out.absolute().parents) if one.exists() or one.is_symlink()
        )
        with tempfile.TemporaryFile(dir=nearest):
            found = [out / name for name in _RESULTS if (out / name).exists()]
    except OSError as error:
        raise px.InputError(f"Cannot write to {out}: {error.strerror or error}.") from error
    for path in found:
        if path.is_dir():
            raise px.InputError(f"Cannot write {path}: it is a folder.")
    if found and not overwrite:
        raise px.InputError(f"{found[0]} exists: choose another --out, or give --overwrite.")


def _keep(result: "px.Fit", out: Path, info: dict[str, Any]) -> None:
    result._with({}, **info).save(out / FIT, overwrite=True)
    # An earlier fit's report must not stay beside this fit, whatever happens next.
    for name in (_SUMMARY, _REPORT):
        (out / name).unlink(missing_ok=True)


def run_and_report(
    work: Callable[[], "px.Fit"], events: "px.Events", out: Path, as_json: bool, **info: Any
) -> None:
    from pyro_excursions.report import write_summary

    try:
        result = work()
    except px.FitInterrupted as interrupt:
        _keep(interrupt.fit, out, info)
        tell(f"What had finished is saved in {out / FIT}.")
        raise typer.Exit(INTERRUPTED) from None
    _keep(result, out, info)
    tell(*(note for note in result.events.notes if note not in events.notes))
    tell(f"Saved {out / FIT}. Writing the report...")
    write_summary(result, out / _SUMMARY)
    px.write_report(result, out / _REPORT)
    if as_json:
        print((out / _SUMMARY).read_text(), end="")
    else:
        _show(result)
        say("", f"Report: {out / _REPORT}")


def _show(result: "px.Fit") -> None:
    table = result.summary().dropna(axis=1, how="all").rename(index=printable)
    say("", *str(px.checks.verdict(result)).split("\n"), "")
    say(*table.head(_MOST_ROWS).to_string(float_format="{:.4g}".format).split("\n"))
    if len(table) > _MOST_ROWS:
        say(f"and {len(table) - _MOST_ROWS:,} more in {_SUMMARY}")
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
            "population, neural, signed, drawdown, bid_ask, signs, multivariate, or your own file. "
            "By default inputs or stimulus if those are given, heartbeat for a steady rhythm, and "
            "else history.",
        ),
    ] = None,
    holdout: Annotated[
        float | None, typer.Option(help="The share of the intervals to keep back and score.")
    ] = None,
    sampler: Annotated[str, typer.Option(help="auto, nuts, svi or map.")] = "auto",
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
    inputs: Inputs = None,
    *,
    stimulus_options: dict[str, Any],
    sampling: dict[str, Any],
    reader: dict[str, Any],
) -> None:
    """Fit a model, and write fit.nc, summary.json and report.html."""
    check_folder(out, overwrite)
    events = px.read_events(file, **reader)
    tell(*account(events))
    stimulus = stimulus_for(events, stimulus_options)
    named = inputs_for(events, inputs)
    from pyro_excursions.fitting.preparation import suitable_model

    if model in (None, "auto"):
        model = suitable_model(events, stimulus, named)
    tell(f"Fitting the model {model}.")
    choices: dict[str, Any] = {
        "sampler": sampler,
        "method": method,
        "holdout": holdout,
        "ties": ties,
    }
    choices |= {"rounding": rounding, "tolerance": tolerance, "inputs": named}
    run_and_report(
        partial(px.fit, events, model=model, stimulus=stimulus, **choices, **sampling),
        events,
        out,
        as_json,
    )


@grouped(sampling={key: SAMPLING[key] for key in ("draws", "processes")})
def refine(
    saved: Saved,
    out: Out,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    *,
    sampling: dict[str, Any],
) -> None:
    """Make an approximate fit exact, finish an interrupted one, or add draws, by NUTS."""
    check_folder(out, overwrite)
    earlier = px.load_fit(saved, model)
    run_and_report(partial(earlier.refine, **sampling), earlier.events, out, as_json)
