"""One run: what identifies it, and how it is carried out wherever it lands."""

import hashlib
import json
import os
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
from threadpoolctl import ThreadpoolController

from pyro_excursions.errors import InputError, holding_warnings
from pyro_excursions.interrupts import interruptible
from pyro_excursions.workers import ONE_THREAD

RUNNER_COLUMNS = ("run", "seed", "warnings", "failure")

# Python hides these by default. Most come with an import, so from a worker's first run only.
_HIDDEN = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
# Pyro's handlers, torch's generator and the warning filters belong to the whole process.
_ONE_RUN_AT_A_TIME = threading.RLock()


def plain(value: Any) -> Any:
    """`value` as it comes back from JSON, so that fresh and stored runs are alike."""

    def convert(other: Any) -> Any:
        if other is pd.NA:
            return None
        if isinstance(other, os.PathLike):
            return os.fspath(other)
        if hasattr(other, "tolist"):
            return other.tolist()
        raise InputError(
            f"A study stores numbers, text and lists of them, not a {type(other).__name__}."
        )

    return json.loads(json.dumps(value, default=convert))


def _digest(value: Any) -> str:
    def number(text: str) -> float:
        return int(float(text)) if float(text).is_integer() else float(text)

    # A setting of 1 and one of 1.0 are the same cell.
    canonical = json.loads(json.dumps(plain(value)), parse_float=number)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()


def seed_for(*identity: Any) -> int:
    """A 32-bit seed that depends on nothing else."""
    return int(_digest(identity)[:8], 16)


@dataclass(frozen=True)
class Task:
    """A run to do.

    Attributes:
        labels: The first columns of its rows.
        inputs: Stands for any data that the labels do not show.
        file: What it writes besides its rows.
    """

    call: Callable[[], Any]
    labels: dict[str, Any]
    inputs: str = ""
    file: Path | None = None

    @property
    def key(self) -> str:
        return _digest([self.labels, self.inputs])[:24]


@dataclass(frozen=True)
class Outcome:
    """What a run gave."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    traceback: str | None = None


def attempt(task: Task) -> Outcome:
    """Carry out a run on one thread, and keep its warnings and any error."""
    rows, failure, trace = [], None, None
    with (
        _ONE_RUN_AT_A_TIME,
        _one_thread(),
        warnings.catch_warnings(record=True) as caught,
        holding_warnings() as held,
    ):
        warnings.simplefilter("always")
        for category in _HIDDEN:
            warnings.simplefilter("ignore", category)
        began = time.perf_counter()
        try:
            with interruptible():
                rows = _rows(task.call(), task.labels)
        except (Exception, SystemExit) as error:
            failure, trace = f"{type(error).__name__}: {error}", traceback.format_exc()
        seconds = time.perf_counter() - began
    messages = dict.fromkeys([*held, *(str(one.message) for one in caught)])
    return Outcome(rows, seconds, list(messages), failure, trace)


def _rows(result: Any, labels: Mapping[str, Any]) -> list[dict[str, Any]]:
    if isinstance(result, pd.DataFrame):
        result = result.reset_index(drop=not any(result.index.names)).to_dict("records")
    elif isinstance(result, Mapping):
        result = [result]
    elif isinstance(result, Iterator):
        result = list(result)
    if not isinstance(result, list | tuple) or not all(isinstance(r, Mapping) for r in result):
        raise InputError("A job must return a dict, a list of dicts or a DataFrame.")
    rows, taken = plain([dict(row) for row in result]), plain(dict(labels))
    for row in rows:
        for name, value in row.items():
            if name in (*taken, *RUNNER_COLUMNS) and value != taken.get(name):
                raise InputError(f"The table already has a column {name!r}: rename the job's.")
    return rows


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded, and by the environment those that the run loads."""
    environment = {name: os.environ.get(name) for name in ONE_THREAD}
    torch_threads = sys.modules["torch"].get_num_threads() if "torch" in sys.modules else None
    before = ThreadpoolController()
    os.environ.update(ONE_THREAD)
    try:
        with before.limit(limits=1):
            if torch_threads:
                sys.modules["torch"].set_num_threads(1)
            yield
    finally:
        for name, value in environment.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        asked = environment["OMP_NUM_THREADS"] or ""
        usual = int(asked) if asked.isdigit() and int(asked) else joblib.cpu_count()
        known = {library.filepath for library in before.lib_controllers}
        for library in ThreadpoolController().lib_controllers:
            if library.filepath not in known:
                library.set_num_threads(usual)
        if "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(torch_threads or usual)
