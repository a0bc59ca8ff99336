"""Whole commands against the first release's: python -m benchmarks.commands DATA [ROW ...]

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
from benchmarks.release import ROOT, released

_CUT = 200
_CUT_FROM = "grasshopper1_spikes", "nerve", "quakes_phuket", "cortex_spikes"


def _column(path: Path, times: np.ndarray) -> Path:
    np.savetxt(path, times, "%.10g", header="time", comments="")
    return path


def _rows(data: Path, folder: Path) -> dict[str, list[object]]:
    spikes, events = data / "grasshopper1_spikes.csv", pulsed().trials[0]
    files = {"grasshopper": spikes, "nerve": data / "nerve.csv", "coal": data / "coal.csv"}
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


def _cpu_seconds(tree: Path, arguments: list[object], out: Path, **settings: str) -> float:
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
    with released() as old, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows, trees = _rows(data, folder), {"old": old, "new": ROOT}
        for side, tree in trees.items():
            for row in ("grasshopper", "coal", "exogenous") if names != ["demo"] else ():
                _cpu_seconds(tree, [*rows[row], "--sampler", "map"], folder / f"warm_{side}_{row}")
        print("| row | release, s | now, s | times faster | release | now |\n" + "|---" * 6 + "|")
        for row in names or rows:
            outs, times = [folder / f"{side}_{row}" for side in trees], []
            for tree, out in zip(trees.values(), outs, strict=True):
                cold = {"NUMBA_CACHE_DIR": f"{out}_cache"} if row == "demo" else {}
                times.append(_cpu_seconds(tree, rows[row], out, **cold))
            cells = [row, *(f"{one:.0f}" for one in times), f"{times[0] / times[1]:.2f}"]
            print(f"| {' | '.join(cells + [_outcome(out, row) for out in outs])} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
