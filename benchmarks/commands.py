"""Whole commands: python -m benchmarks.commands DATA [--importance] [ROW ...]

They are set against the last release's, or with `--importance`, `history` by importance sampling
against the same on the grid, each in one process.
Times are CPU seconds, with the workers'. Only the demo's include compiling the kernels.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np

import pyro_excursions as px
from benchmarks.cases import MODELS, PULSED_TRUTH, pulsed
from benchmarks.release import LAST_RELEASE, ROOT, released

_CUT, _ADAPTED = 200, 6.0
_CELLS = "grasshopper_late", "grasshopper", "nerve", "cortex_200"
_CUT_FROM = "grasshopper1_spikes", "nerve", "quakes_phuket", "cortex_spikes"


def _column(path: Path, times: np.ndarray) -> Path:
    np.savetxt(path, times, "%.10g", header="time", comments="")
    return path


def _rows(data: Path, folder: Path) -> dict[str, list[object]]:
    spikes, events = data / "grasshopper1_spikes.csv", pulsed().trials[0]
    files = {"grasshopper": spikes, "nerve": data / "nerve.csv", "coal": data / "coal.csv"}
    shipped = px.datasets.grasshopper().trials[0].times
    files["grasshopper_late"] = _column(folder / "late.csv", shipped[shipped > _ADAPTED])
    for name in _CUT_FROM:
        times = px.read_events(data / f"{name}.csv").trials[0].times[:_CUT]
        files[f"{name.split('_')[0]}_{_CUT}"] = _column(folder / f"{name}.csv", times)
    pulses = _column(folder / "pulses.csv", events.stimulus.times)
    driven = _column(folder / "driven.csv", events.times)
    return {name: ["fit", file, "--model", "history"] for name, file in files.items()} | {
        "exogenous": ["fit", driven, "--stimulus", pulses, "--model", MODELS / "exogenous.py"],
        "stimulus": ["fit", spikes, "--stimulus", data / "grasshopper1_stimulus.csv"],
        "demo": ["demo"],
    }


def cpu_seconds(tree: Path, arguments: list[object], out: Path, **settings: str) -> float:
    command = [sys.executable, "-m", "pyro_excursions", *map(str, arguments), "--out", str(out)]
    settings = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"} | settings
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, cwd=tree, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed in {tree}:\n{done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _outcome(out: Path, name: str) -> str:
    fit = px.load_fit(out)
    if fit.sampler != "nuts":
        return fit.sampler
    # Every site counts, those that the summary hides too.
    draws = fit.idata.posterior
    r_hat, ess = az.rhat(draws).to_dataarray().max(), az.ess(draws).to_dataarray().min()
    diverged = fit.idata.sample_stats["diverging"].sum()
    outcome = f"R-hat {float(r_hat):.3f}, ESS {float(ess):.0f}, {int(diverged)} divergences"
    if name == "exogenous":
        misses = [(draws[k].mean() - v) / draws[k].std() for k, v in PULSED_TRUTH.items()]
        outcome += f"; the truth is within {max(abs(float(one)) for one in misses):.1f} sd"
    return outcome


def main(data: Path, names: list[str]) -> None:
    with released(LAST_RELEASE) as old, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows, trees = _rows(data, folder), {"old": old, "new": ROOT}
        for side, tree in trees.items():
            for row in ("grasshopper", "coal", "exogenous") if names != ["demo"] else ():
                cpu_seconds(tree, [*rows[row], "--sampler", "map"], folder / f"warm_{side}_{row}")
        print("| row | release, s | now, s | times faster | release | now |\n" + "|---" * 6 + "|")
        for row in names or rows:
            outs, times = [folder / f"{side}_{row}" for side in trees], []
            for tree, out in zip(trees.values(), outs, strict=True):
                cold = {"NUMBA_CACHE_DIR": f"{out}_cache"} if row == "demo" else {}
                times.append(cpu_seconds(tree, rows[row], out, **cold))
            cells = [row, *(f"{one:.0f}" for one in times), f"{times[0] / times[1]:.2f}"]
            print(f"| {' | '.join(cells + [_outcome(out, row) for out in outs])} |", flush=True)


def by_importance(data: Path, names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = _rows(data, folder)

        def seconds(row: str, method: str, *options: object) -> float:
            arguments = [*rows[row], "--method", method, "--processes", 1, "--overwrite", *options]
            return cpu_seconds(ROOT, arguments, folder / method)

        seconds("grasshopper_late", "importance", "--draws", 10)
        print("| row | grid, s | importance, s | ratio | importance | audit |\n" + "|---" * 6 + "|")
        for row in names or _CELLS:
            grid, paths = seconds(row, "grid"), seconds(row, "importance")
            audit = px.load_fit(folder / "importance").audit
            assert audit is not None
            checked = f"{'passed' if audit.passed else 'FAILED'}, sd {audit.log_weight_sd:.2f} nats"
            cells = row, f"{grid:.0f}", f"{paths:.0f}", f"{paths / grid:.2f}"
            print(
                "", *cells, _outcome(folder / "importance", row), checked, "", sep=" | ", flush=True
            )


if __name__ == "__main__":
    run = by_importance if "--importance" in sys.argv else main
    run(Path(sys.argv[1]).resolve(), [one for one in sys.argv[2:] if one != "--importance"])
