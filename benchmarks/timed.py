"""CPU times under whichever package is on the path, for `benchmarks.release`."""

import json
import sys
import time
from collections.abc import Callable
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
    return Target(program, process.likelihood(program.events, method="grid", seed=0))


def handwritten(method: str, count: int = 300) -> Callable[[], None]:
    lengths = torch.from_numpy(np.random.default_rng(0).gamma(2.0, 1.2, count) + 0.1)

    def work() -> None:
        rate, w = (torch.tensor(1.0, requires_grad=True) for _ in range(2))
        law = px.ExcursionLength(lambda x, t: -rate * x + w * torch.exp(-t / 2), 0.5, method=method)
        law.log_prob(lengths).sum().backward()

    return work


def measure(folder: str, modes: dict[str, list[float]]) -> dict[str, Any]:
    """Gradients are timed at `modes` where these are given, and else at this package's own."""
    found: dict[str, Any] = {"modes": {}}
    for method in ("grid", "importance"):
        found[f"handwritten {method}"] = cpu_seconds(handwritten(method), 40)
    for name in ("history", "exogenous", "stimulus", *["cortex"] * bool(folder)):
        program = program_of(name, folder)
        if name in ("history", "exogenous"):
            start_of(program)
        began = time.process_time()
        own = start_of(program).whitening if modes else start_of(program).frame
        found[f"search {name}"] = time.process_time() - began
        found["modes"][name] = own.centre.tolist()
        mode = torch.tensor(modes.get(name, found["modes"][name]), dtype=torch.float64)
        work = partial(target_at(program, mode).value_and_gradient, mode)
        found[f"gradient {name}"] = cpu_seconds(work, {"cortex": 1, "stimulus": 9}.get(name, 60))
    return found


if __name__ == "__main__":
    torch.set_num_threads(1)
    with holding_warnings():
        print(json.dumps(measure(sys.argv[1], json.loads(sys.argv[2]))))
