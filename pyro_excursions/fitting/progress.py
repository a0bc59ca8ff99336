"""Progress bars, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


class Reporter:
    """Shows one stage at a time. Without a terminal, it prints a line as each begins."""

    def __init__(self, shown: bool) -> None:
        self.shown, self._quarter = shown, 0
        self._total: int | None = None
        self._bar: Progress | None = None

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[None]:
        if not self.shown:
            yield
            return
        console = Console(stderr=True)
        if not (console.is_terminal or console.is_jupyter):
            self._total, self._quarter = total, 0
            console.print(f"{name}...", markup=False, highlight=False)
            yield
            return
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
        )
        with Progress(*columns, console=console, transient=console.is_jupyter) as bar:
            self._bar, self._task = bar, bar.add_task(name, total=total)
            try:
                yield
                bar.update(self._task, total=1, completed=1)
            finally:
                self._bar = None

    def reach(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(self._task, completed=done)
        elif self.shown and self._total and 4 * done // self._total > self._quarter:
            self._quarter = 4 * done // self._total
            Console(stderr=True).print(f"  {25 * self._quarter}%", highlight=False)
