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
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.cases import program_of
from benchmarks.timed import cpu_seconds, handwritten, target_at

RELEASE = "10f0607"
ROOT = Path(__file__).parents[1]


def _timed(tree: Path, folder: str, modes: dict[str, list[float]]) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.timed", folder, json.dumps(modes)]
    settings = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, cwd=tree, env=settings))


def _released(folder: str) -> dict[str, Any]:
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(name, filter="data")
        for shared in ("cases.py", "timed.py"):
            shutil.copy(ROOT / "benchmarks" / shared, Path(name, "benchmarks"))
        return _timed(Path(name), folder, {})


@torch.no_grad()
def _errors(name: str, folder: str, mode: torch.Tensor) -> str:
    """Of each interval, against steps a sixteenth as long."""
    program = program_of(name, folder)
    likelihood, process = target_at(program, mode).likelihood, program.at(mode).process
    engine, values = likelihood.engine, []
    for refinement in (1, 2, 4, 16):
        likelihood.engine = replace(engine, refinement=refinement)
        values.append(likelihood(process).numpy())
    errors = abs(np.array(values[:-1]) - values[-1])
    middle, high = np.quantile(errors[0], [0.5, 0.99])
    worst = ", ".join(f"{one:.2g}" for one in errors.max(1))
    return (
        f"{name}: median {middle:.2g}, 99% {high:.2g}; worst at 1, 1/2 and 1/4 of the step {worst}"
    )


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
    old = _released(folder)
    new = _timed(ROOT, folder, old["modes"])
    print("| work | release, ms | now, ms | times faster |\n|---|---|---|---|")
    for work in sorted(old.keys() - {"modes"}):
        print(
            f"| {work} | {1e3 * old[work]:.1f} | {1e3 * new[work]:.1f} | {old[work] / new[work]:.2f} |"
        )
    modes = {name: torch.tensor(mode, dtype=torch.float64) for name, mode in new["modes"].items()}
    print("\nErrors in nats, at the mode")
    for name in modes.keys() - {"history"}:
        print(_errors(name, folder, modes[name]), flush=True)
    print("\nThe log-posterior at this tree's mode, less that at the release's")
    for name, mode in modes.items():
        target = target_at(program_of(name, folder), mode)
        print(f"{name}: {float(target(mode) - target(mode.new_tensor(old['modes'][name]))):.1f}")
    print("\nA gradient at ten times the size")
    for name in ("history", "exogenous", "stimulus"):
        targets = (target_at(program_of(name, times=times), modes[name]) for times in (1, 10))
        print(f"{name}: {_growth(*(partial(t.value_and_gradient, modes[name]) for t in targets))}")
    for method in ("grid", "importance"):
        print(f"handwritten {method}: {_growth(handwritten(method), handwritten(method, 3000))}")


if __name__ == "__main__":
    main(str(Path(sys.argv[1]).resolve()) if sys.argv[1:] else "")
