"""Options that several commands share."""

import inspect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

import pyro_excursions as px
from pyro_excursions.errors import InputError
from pyro_excursions.files import written_whole

Group = dict[str, tuple[type, str]]

READER: Group = {
    "column": (str, "The column of times, intervals or counts, by name or position from 1."),
    "kind": (str, "times, intervals, counts in bins, or choices."),
    "unit": (str, "The unit of time, such as s or ms. A file that declares another is converted."),
    "trial_column": (str, "The column that names trials, or an NWB table of them; '' for none."),
    "mark_column": (str, "The column that labels events; '' for none."),
    "date_order": (str, "dmy, mdy or ymd."),
    "decimal": (str, "The decimal mark: . or ,"),
    "encoding": (str, "The encoding of a text file."),
    "sheet": (str, "The sheet, variable or zipped file to read."),
    "layout": (str, "table, or rows or columns if each of those is one trial."),
    "cell": (str, "The one cell, channel or subject to read."),
    "bin_width": (float, "The length of a bin, for counts that have no time axis."),
    "start": (float, "When the observation of every trial began."),
    "end": (float, "When the observation of every trial stopped."),
    "crop": (bool, "Leave out the events before --start and after --end."),
    "trials": (str, "Every trial, so that the empty ones are kept: 8, 0-7 or a,b,c."),
    "missing": (str, "What a row without a time means: gap or skip."),
    "censored": (str, "The column and code of rows without an event, as status=0; '' for none."),
    "tick": (str, "The step of the clock that times were rounded to, or auto."),
}
STIMULUS: Group = {
    "stimulus": (Path, "A file with a sampled signal, or another train's event times."),
    "stimulus_column": (str, "The stimulus file's column of values, or several: low,high."),
    "stimulus_time_column": (str, "The stimulus file's column of times."),
    "stimulus_cell": (str, "The stimulus file's cell, whose events are the input."),
    "stimulus_rate": (float, "The samples in a second, for a stimulus file without times."),
    "stimulus_kind": (str, "times or intervals, for a stimulus file of another train."),
}
SAMPLING: Group = {
    "chains": (int, "NUTS: how many chains."),
    "draws": (int, "Draws for each chain of NUTS, or from SVI's guide."),
    "warmup": (int, "NUTS: warm-up steps for each chain."),
    "target_accept": (float, "NUTS: raise it towards 1 against divergences."),
    "processes": (int, "NUTS: how many chains run at once. By default one to a core."),
    "steps": (int, "SVI: the most steps."),
    "seed": (int, "Makes the run repeatable. By default 0."),
}

File = Annotated[Path, typer.Argument(metavar="FILE", help="Event times or intervals.")]
Saved = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a fit, or its fit.nc.")]
OwnModel = Annotated[
    str | None, typer.Option(metavar="FILE.py", help="The model file, if the fit used your own.")
]
Inputs = Annotated[
    list[str] | None,
    typer.Option(
        "--input",
        metavar="NAME=FILE[:COLUMN]",
        help="A named input: a sampled signal, or a train. Repeat it for more. By default the "
        "column is NAME, if the file has it. For samples without times, end it with @RATE.",
    ),
]
Priors = Annotated[
    list[str] | None,
    typer.Option(
        "--prior",
        metavar="NAME=PRIOR",
        help="Another prior, as eta=LogNormal(-6.5,0.5), or a fixed value, as theta=900. Repeat "
        "it for more.",
    ),
]
Formulas = Annotated[
    list[str] | None,
    typer.Option(
        "--formula",
        metavar="FORMULA",
        help="Let a parameter vary, as 'w ~ 1 + dose + (1|cell)'. Repeat it for more.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the result, as .png, .svg or .pdf.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
MaxTime = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="Stop fitting about then, with the best so far."),
]


def changed(model: str, priors: list[str] | None, formulas: list[str] | None) -> Any:
    """The model with what --prior and --formula say, if anything."""
    given: dict[str, str] = {}
    for text in priors or ():
        name, _, prior = (part.strip() for part in text.partition("="))
        if not (name and prior):
            raise InputError(f"--prior looks like eta=LogNormal(-6.5,0.5) or theta=900: {text!r}.")
        if name in given:
            raise InputError(f"--prior gives {name} twice.")
        given[name] = prior
    return px.Model(model, given, formulas) if given or formulas else model


def time_left(deadline: float) -> dict[str, Any]:
    """The option `max_time`, less what loading and reading have taken."""
    return {} if deadline == math.inf else {"max_time": max(deadline - time.perf_counter(), 1e-3)}


@contextmanager
def drawing(plot: Path | None, overwrite: bool) -> Iterator[Callable[[Callable[[], Any]], None]]:
    """Gives what saves a figure, if one was asked for. A bad path is refused before any work."""
    if plot is None:
        yield lambda make: None
        return
    if (kind := plot.suffix[1:].lower()) not in ("png", "svg", "pdf"):
        raise InputError(f"--plot must end in .png, .svg or .pdf, which {plot.name} does not.")
    with written_whole(plot, overwrite=overwrite) as picture:
        picture.touch()
        yield lambda make: make().savefig(picture, format=kind, dpi=150)


def grouped(**groups: Group) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command each group's options. It receives those that were set, as one dictionary."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def gathered(**given: Any) -> None:
            packed = {
                name: {key: value for key in group if (value := given.pop(key)) is not None}
                for name, group in groups.items()
            }
            command(**given, **packed)

        own = inspect.signature(command).parameters.values()
        parameters = [one for one in own if one.name not in groups] + [
            inspect.Parameter(
                key,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[kind | None, typer.Option(help=text)],
            )
            for group in groups.values()
            for key, (kind, text) in group.items()
        ]
        gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gathered.__annotations__ = {one.name: one.annotation for one in parameters}
        return gathered

    return decorate
