"""Any function, over a grid of settings and seeds, into one table."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any, TypedDict, Unpack

import joblib
import pandas as pd

from pyro_excursions.errors import InputError, check_count, warn
from pyro_excursions.studies import backends
from pyro_excursions.studies.folder import Folder
from pyro_excursions.studies.progress import showing_progress
from pyro_excursions.studies.tasks import RUNNER_COLUMNS, Outcome, Task, plain, seed_for

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]


class Execution(TypedDict, total=False):
    """The options that every kind of study takes. None of them changes a result.

    Attributes:
        folder: Where each finished run is kept. A later call does only the runs that it lacks.
        workers: How many processes, by default one to a core. With 1, runs are in this process.
        client: A Dask client, to use in place of local processes.
        retry: Whether to repeat the folder's failed runs.
        force: Whether to accept a folder that was made by different code or options.
        progress: Whether to show progress on standard error, as by default.
    """

    folder: str | PathLike[str] | None
    workers: int | None
    client: Any
    retry: bool
    force: bool
    progress: bool


def run(
    job: Callable[..., Any],
    grid: Grid | None = None,
    *,
    runs: int = 1,
    seed: int = 0,
    paired: Collection[str] = (),
    **execution: Unpack[Execution],
) -> pd.DataFrame:
    """Call `job(seed=..., **settings)` for every combination of settings, in parallel.

    Args:
        job: Returns a dict, a list of dicts or a DataFrame, of numbers, text and lists.
        grid: Each setting's values, which are crossed; or a list of cells, each a dict.
        runs: How many times to repeat each cell.
        seed: A run's seed comes from this, its settings and its number.
        paired: Settings that leave the seed alone, so that their cells can see the same data.
        **execution: `folder` keeps finished runs, so that a later call does only the missing
            ones. `workers` is the number of processes, or `client` a Dask client. `retry` repeats
            failed runs, `force` accepts a folder that other code made, and `progress=False`
            hides the progress.

    Returns:
        The settings, `run`, `seed`, the job's columns, `seconds`, `warnings` and `failure`. The
        last two are missing where there is none. A failed run has one row.

    Raises:
        InputError: If the grid is malformed, or the folder belongs to another study.

    Example:
        >>> def job(seed, size):
        ...     return {"mean": np.random.default_rng(seed).normal(size=size).mean()}
        >>> table = px.studies.run(job, {"size": [10, 100]}, runs=2, workers=1, progress=False)
        >>> table["size"].tolist()
        [10, 10, 100, 100]
    """
    if not callable(job):
        raise InputError("job must be a function of seed and the settings.")
    tasks = plan(job, cells_of(grid), runs, seed, paired)
    return execute(tasks, {"job": job}, execution)


def cells_of(grid: Grid | None) -> list[dict[str, Any]]:
    """The settings of each cell. In a mapping, a lone value is a list of one."""
    cells: list[Any]
    if grid is None or isinstance(grid, Mapping):
        axes = {name: values_of(values) for name, values in (grid or {}).items()}
        cells = [dict(zip(axes, one, strict=True)) for one in itertools.product(*axes.values())]
    else:
        cells = values_of(grid)
    if not all(isinstance(c, Mapping) and all(isinstance(n, str) for n in c) for c in cells):
        raise InputError("A grid is a dict from names to lists of values, or a list of dicts.")
    if not cells:
        raise InputError("The grid is empty: give each setting at least one value.")
    return [dict(cell) for cell in cells]


def values_of(values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    return list(values) if several else [values]


def plan(
    job: Callable[..., Any],
    cells: Sequence[Mapping[str, Any]],
    runs: int,
    seed: int,
    paired: Collection[str] = (),
) -> list[Task]:
    check_count("runs", runs)
    check_count("seed", seed, 0)
    names, paired = {name for cell in cells for name in cell}, set(values_of(paired))
    if taken := names & {*RUNNER_COLUMNS, "seconds"}:
        raise InputError(f"The table has its own column {min(taken)!r}: rename that setting.")
    if unknown := paired - names:
        raise InputError(f"paired names {min(unknown)!r}, which is not a setting of the grid.")
    tasks = []
    for cell, number in itertools.product(cells, range(runs)):
        own = seed_for(seed, number, {k: v for k, v in cell.items() if k not in paired})
        tasks.append(Task(partial(job, seed=own, **cell), {**cell, "run": number, "seed": own}))
    if len({task.key for task in tasks}) < len(tasks):
        raise InputError("The grid has the same cell twice: raise runs to repeat a cell.")
    return tasks


def execute(tasks: Sequence[Task], identity: Mapping[str, Any], options: Execution) -> pd.DataFrame:
    """Do the tasks that the folder lacks. `identity` is all else that decides the results."""
    if unknown := set(options) - set(Execution.__annotations__):
        raise InputError(
            f"A study has no option {min(unknown)!r}. Options of the fit go in fit_options, and "
            "settings of a job in its grid."
        )
    backend, folder = _backend(options.get("workers"), options.get("client")), None
    outcomes: dict[str, Outcome] = {}
    if (path := options.get("folder")) is not None:
        folder = Folder(path, identity, options.get("force", False))
        for task in tasks:
            if (stored := folder.load(task)) and not (stored.failure and options.get("retry")):
                outcomes[task.key] = stored
    # Run by run, so that an interrupted study has some of every cell.
    pending = [task for task in tasks if task.key not in outcomes]
    pending.sort(key=lambda task: task.labels.get("run", 0))
    with showing_progress(len(tasks), len(outcomes), options.get("progress", True)) as advance:

        def finish(task: Task, outcome: Outcome) -> None:
            if folder is not None:
                folder.save(task, outcome)
            outcomes[task.key] = outcome
            advance(outcome.failure is not None)

        backend(pending, finish)
    if failures := [outcomes[task.key].failure for task in tasks if outcomes[task.key].failure]:
        warn(f"Some runs failed, as the `failure` column shows. The first: {failures[0]}")
    return _table(tasks, outcomes)


def _backend(workers: int | None, client: Any) -> Callable[[Sequence[Task], backends.Finish], None]:
    if client is not None:
        if workers is not None:
            raise InputError("Give workers or client, not both.")
        if not hasattr(client, "nthreads"):
            raise InputError("client must be a dask.distributed.Client.")
        return partial(backends.on_dask, client=client)
    if workers is not None:
        check_count("workers", workers)
    if workers == 1:
        return backends.in_this_process
    return partial(backends.on_processes, workers=workers or joblib.cpu_count())


def _table(tasks: Sequence[Task], outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    rows = []
    for task in tasks:
        outcome, labels = outcomes[task.key], plain(task.labels)
        notes = {"warnings": "\n".join(outcome.warnings) or None, "failure": outcome.failure}
        rows += [
            {"seconds": outcome.seconds} | row | labels | notes for row in outcome.rows or [{}]
        ]
    table, last = pd.DataFrame(rows), ["seconds", "warnings", "failure"]
    first = list(dict.fromkeys(name for task in tasks for name in task.labels))
    return table[[*first, *(name for name in table if name not in first + last), *last]]
