"""Where runs happen. Each backend hands every task's outcome to `finish` as soon as it has it."""

import pickle
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from joblib.externals.loky.backend.reduction import dumps

from pyro_excursions.errors import InputError
from pyro_excursions.studies.tasks import Outcome, Task, attempt
from pyro_excursions.workers import in_workers

Finish = Callable[[Task, Outcome], None]
_DIED = Outcome(failure="The run killed its worker twice: it crashed, or ran out of memory.")


def _packed(task: Task) -> bytes:
    try:
        return bytes(dumps(task))
    except Exception as error:
        raise InputError(
            f"The job cannot be sent to a worker ({error}). Make that object inside the job, or "
            "use workers=1."
        ) from error


def _attempt_packed(packed: bytes) -> Outcome:
    # Unpacked here, so that a missing module is told apart from a worker's death.
    try:
        task = pickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"A worker cannot load the job ({error}). Install what it imports on every worker."
        ) from error
    return attempt(task)


def in_this_process(tasks: Sequence[Task], finish: Finish) -> None:
    for task in tasks:
        finish(task, attempt(task))


def on_processes(tasks: Sequence[Task], finish: Finish, workers: int) -> None:
    calls = ((i, partial(_attempt_packed, _packed(task))) for i, task in enumerate(tasks))
    in_workers(
        lambda: next(calls, None),
        workers,
        lambda i, outcome: finish(tasks[i], outcome),
        died=lambda i: finish(tasks[i], _DIED),
    )


def on_dask(tasks: Sequence[Task], finish: Finish, client: Any) -> None:
    """Dask blames every task on a worker that dies, so those it gives up on run again alone."""
    for suspect in _through_dask(tasks, finish, client):
        if _through_dask([suspect], finish, client):
            finish(suspect, _DIED)


def _through_dask(tasks: Sequence[Task], finish: Finish, client: Any) -> list[Task]:
    """Returns the tasks that Dask gave up on."""
    from distributed import KilledWorker, as_completed

    waiting, suspects = deque(tasks), []
    running: dict[Any, Task] = {}
    completed = as_completed(loop=client.loop)
    try:
        while waiting or running:
            # A short queue keeps workers busy, and lets an adaptive cluster see a need to grow.
            room = 2 * max(len(client.nthreads()), 1)
            while waiting and len(running) < room:
                future = client.submit(_attempt_packed, _packed(waiting[0]), pure=False)
                running[future] = waiting.popleft()
                completed.add(future)
            future = next(completed)
            task = running.pop(future)
            try:
                finish(task, future.result())
            except KilledWorker:
                suspects.append(task)
            future.release()
    finally:
        for future in running:
            future.release()
    return suspects
