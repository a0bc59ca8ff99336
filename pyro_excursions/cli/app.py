"""The program: its commands, and how it ends."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import pyro_excursions as px
from pyro_excursions.cli import asking, comparing, demo, fitting, reading, using
from pyro_excursions.cli.terminal import INTERRUPTED, say, tell
from pyro_excursions.interrupts import interruptible

_TRACEBACK = "PYRO_EXCURSIONS_TRACEBACK"

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo.demo,
    reading.inspect,
    fitting.fit,
    fitting.refine,
    comparing.compare,
    using.score,
    using.simulate,
    asking.effects,
    asking.contrast,
    asking.sensitivity,
    asking.evidence,
    asking.predictive,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"pyro-excursions {px.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit event times as the returns of a hidden diffusion. Begin with demo, or inspect FILE."""


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    tell(f"Warning: {_one_line(message)}")


def _explained(error: Exception, arguments: Sequence[str]) -> str:
    if isinstance(error, px.InputError):
        return str(error)
    fault = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}".rstrip(": .")
    models = {argument.removeprefix("--model=") for argument in arguments}
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if any(Path(model) == Path(frame.filename) for model in models):
            return f"The model file {frame.filename} failed at line {frame.lineno}: {fault}."
    return f"{fault} (set {_TRACEBACK}=1 to see where)."


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Torch and its kin make a million lasting objects, and scanning those takes seconds."""
    before = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit code."""
    if arguments is None:
        # The process is ours, and need not scan those objects as it exits either.
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings(), _seldom_collecting():
        warnings.simplefilter("default", px.ExcursionWarning)
        warnings.showwarning = _show_warning
        try:
            with interruptible():
                code = app(arguments, prog_name="pyro-excursions", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            code = INTERRUPTED
        except Exception as error:
            # Typer's usage errors have no public class that all its versions share.
            if hasattr(error, "format_message"):
                tell(f"Error: {_one_line(error.format_message())}")
                return 2
            if os.environ.get(_TRACEBACK):
                raise
            tell(f"Error: {_one_line(_explained(error, arguments))}")
            return 1
    if code == INTERRUPTED:
        tell("Interrupted.")
    return code
