"""This tree against the first release, in CPU time: python -m benchmarks.release [DATA]

It takes the release from git history. `DATA` is a folder that holds the cortex cell's files.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.cases import program_of
from benchmarks.timed import HANDWRITTEN, cpu_seconds, handwritten, target_at

RELEASE, LAST_RELEASE = "10f0607", "360509b"
ROOT = Path(__file__).parents[1]


@contextmanager
def _worker(tree: Path, folder: str) -> Iterator[Callable[..., Any]]:
    command, pipe = [sys.executable, "-m", "benchmarks.timed", folder], subprocess.PIPE
    settings = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        command, cwd=tree, env=settings, stdin=pipe, stdout=pipe, text=True
    ) as job:

        def ask(kind: str, name: str, mode: list[float] | None = None) -> Any:
            print(json.dumps([kind, name, mode]), file=job.stdin, flush=True)
            return json.loads(job.stdout.readline())

        yield ask


@contextmanager
def released(commit: str = RELEASE) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(name, filter="data")
        for shared in ("cases.py", "timed.py"):
            shutil.copy(ROOT / "benchmarks" / shared, Path(name, "benchmarks"))
        yield Path(name)


def _row(work: str, turns: list[tuple[float, float]]) -> None:
    old, new = 1e3 * np.median(turns, 0)
    print(
        f"| {work} | {old:.1f} | {new:.1f} | {np.median([a / b for a, b in turns]):.2f} |",
        flush=True,
    )


def _compare(old: Callable[..., Any], new: Callable[..., Any], folder: str) -> dict[str, Any]:
    """Prints the table, and returns each model's mode by the release and by this tree."""
    print("| work | release, ms | now, ms | times faster |\n|---|---|---|---|")
    for name, options in HANDWRITTEN.items():
        # Each is set against the release's plain call.
        turns = [
            (old("handwritten", options["method"]), new("handwritten", name)) for _ in range(11)
        ]
        _row(f"handwritten {name}", turns)
    modes = {}
    for name in ("history", "exogenous", "stimulus", *["cortex"] * bool(folder)):
        # The small searches are done twice, so that all kernels are compiled before they are timed.
        for _ in range(2 if name in ("history", "exogenous") else 1):
            times, modes[name] = zip(old("search", name), new("search", name), strict=True)
        _row(f"search {name}", [times])
        question, count = ("gradient", name, modes[name][0]), 1 if name == "cortex" else 11
        _row(f"gradient {name}", [(old(*question), new(*question)) for _ in range(count)])
    return modes


@torch.no_grad()
def _errors(name: str, folder: str, mode: torch.Tensor) -> str:
    """Of each interval, against steps a sixteenth as long."""
    program = program_of(name, folder)
    likelihood, process = target_at(program, mode).likelihood, program.at(mode).process
    engine, values = likelihood.engine, []
    for refinement in (1, 2, 4, 16):
        likelihood.solvers = (
            replace(likelihood.solvers[0], engine=replace(engine, refinement=refinement)),
        )
        # Otherwise the longest intervals would go to the grid, which is no reference.
        with patch("pyro_excursions.engines.leaky.engine._MOST_STEPS", 20_000 * refinement):
            values.append(likelihood(process).numpy())
    errors = abs(np.array(values[:-1]) - values[-1])
    middle, high = np.quantile(errors[0], [0.5, 0.99])
    worst = ", ".join(f"{one:.2g}" for one in errors.max(1))
    return f"{name}: median {middle:.2g}, 99% {high:.2g}; worst, as the step halves, {worst}"


def _growth(small: Callable[[], object], large: Callable[[], object]) -> str:
    """Memory is the peak of NumPy's and Python's allocations, which torch's own are not among."""
    times, peaks = [cpu_seconds(work, 5) for work in (small, large)], []
    for work in (small, large):
        tracemalloc.start()
        work()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return f"{times[1] / times[0]:.1f} times the time, {peaks[1] / peaks[0]:.1f} times the memory"


def main(folder: str) -> None:
    torch.set_num_threads(1)
    with released() as tree, _worker(tree, folder) as old, _worker(ROOT, folder) as new:
        both = _compare(old, new, folder)
    modes = {name: torch.tensor(pair[1], dtype=torch.float64) for name, pair in both.items()}
    print("\nErrors in nats, at the mode")
    for name in modes.keys() - {"history"}:
        print(_errors(name, folder, modes[name]), flush=True)
    print("\nThe log-posterior at this tree's mode, less that at the release's")
    for name, mode in modes.items():
        target = target_at(program_of(name, folder), mode)
        print(f"{name}: {float(target(mode) - target(mode.new_tensor(both[name][0]))):.1f}")
    print("\nA gradient at ten times the size")
    for name in ("history", "exogenous", "stimulus"):
        targets = (target_at(program_of(name, times=times), modes[name]) for times in (1, 10))
        print(f"{name}: {_growth(*(partial(t.value_and_gradient, modes[name]) for t in targets))}")
    for method in ("grid", "importance"):
        print(f"handwritten {method}: {_growth(handwritten(method), handwritten(method, 3000))}")


if __name__ == "__main__":
    main(str(Path(sys.argv[1]).resolve()) if sys.argv[1:] else "")
