"""CPU times under whichever package is on the path, for `benchmarks.release`.

Each line of input names a piece of work, and gets a line of output, so that two packages can take
turns on a machine whose speed drifts.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch

import pyro_excursions as px
from benchmarks.cases import program_of
from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting import search
from pyro_excursions.fitting.target import Target

HANDWRITTEN: dict[str, dict[str, Any]] = {
    "grid": {"method": "grid"},
    "importance": {"method": "importance"},
    "grid, tuned": {"method": "grid", "tuned": True},
    "importance, tuned": {"method": "importance", "tuned": True},
    "importance, 8 paths": {"method": "importance", "num_paths": 8},
}


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median, after one call that compiles and warms up."""
    times = []
    for _ in range(repeats + 1):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return median(times[1:])


def start_of(program: Any) -> Any:
    if hasattr(search, "search"):
        return search.search(program, "grid", 0)
    from pyro_excursions.fitting.plan import Options

    return search.Searcher(program, Options(method="grid")).start()


def target_at(program: Any, vector: torch.Tensor) -> Target:
    process = program.at(vector, scoring=False).process
    target = Target(program, process.likelihood(program.events, method="grid", seed=0))
    # A release that has `near` needs it to run at its usual speed.
    return replace(target, near=vector) if hasattr(target, "near") else target


def handwritten(
    method: str, count: int = 300, tuned: bool = False, **options: Any
) -> Callable[[], None]:
    lengths = torch.from_numpy(np.random.default_rng(0).gamma(2.0, 1.2, count) + 0.1)

    def law() -> Any:
        rate, w = (torch.tensor(1.0, requires_grad=True) for _ in range(2))
        return px.ExcursionLength(
            lambda x, t: -rate * x + w * torch.exp(-t / 2), 0.5, method=method, **options
        )

    if tuned:
        options["tuning"] = law().tune(lengths)
    return lambda: law().log_prob(lengths).sum().backward()


def serve(folder: str) -> None:
    works: dict[str, Callable[[], object]] = {}
    for line in sys.stdin:
        kind, name, mode = json.loads(line)
        if kind == "search":
            program, began = program_of(name, folder), time.process_time()
            start = start_of(program)
            centre = (getattr(start, "frame", None) or start.whitening).centre
            answer: Any = time.process_time() - began, centre.tolist()
        else:
            if name not in works and kind == "handwritten":
                works[name] = handwritten(**HANDWRITTEN[name])
            elif name not in works:
                point = torch.tensor(mode, dtype=torch.float64)
                works[name] = partial(
                    target_at(program_of(name, folder), point).value_and_gradient, point
                )
            answer = cpu_seconds(works[name], 1 if name in ("stimulus", "cortex") else 5)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    # Both packages get one core, since the cores of a shared machine differ in speed.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with holding_warnings():
        serve(sys.argv[1])
