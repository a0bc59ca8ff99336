"""A study's progress, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def showing_progress(total: int, done: int, shown: bool) -> Iterator[Callable[[bool], None]]:
    """Yields `advance(failed)`. Without a terminal, it prints a line at each tenth."""
    console = Console(stderr=True, quiet=not shown, highlight=False)
    live = shown and (console.is_terminal or console.is_jupyter) and done < total
    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=console.is_jupyter,
        redirect_stdout=False,
    )
    line, failures = bar.add_task("Running", total=total, completed=done), 0

    def advance(failed: bool) -> None:
        nonlocal done, failures
        done, failures = done + 1, failures + failed
        note = f", {failures} failed" if failures else ""
        bar.update(line, completed=done, description=f"Running{note}")
        if not live and 10 * done // total > 10 * (done - 1) // total:
            console.print(f"  {done} of {total}{note}")

    console.print(f"Runs to do: {total - done}" + (f"; already stored: {done}" if done else ""))
    if live:
        with bar:
            yield advance
    else:
        yield advance
