"""Whole commands with formulas: python -m benchmarks.hierarchies DATA [ROW ...]

Each is set against a command without them. Times are CPU seconds, with the workers'.
"""

import math
import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import pyro_excursions as px
from benchmarks.commands import cpu_seconds
from benchmarks.release import ROOT
from pyro_excursions import drifts

# What each row is set against.
BASES = {
    "cells_16": "cells_16_pooled",
    "cells_100": "cells_16",
    "mitral": "history_200",
    "mitral_by_groups": "history_200",
    "hippocampus": "history_200",
}


def _drive(events: px.Events) -> drifts.Drift:
    values = events.trials[0].stimulus.values
    weights = dist.Normal(torch.zeros(3), 40 / values.std())
    return drifts.StimulusFilter(weights, 0.015, baseline=values.mean())


def mitral(events: px.Events) -> px.ExcursionProcess:
    """Do the kick after a spike and the stimulus's gain differ between early and late trials?"""
    leak = drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(250), 0.5), dist.Normal(0.15, 0.1))
    kick = drifts.History(dist.LogNormal(math.log(200), 1.0), dist.LogNormal(math.log(0.004), 0.5))
    gain = drifts.Constant(dist.LogNormal(0.0, 0.3), name="gain")
    return px.ExcursionProcess(leak + kick + drifts.Product(gain, _drive(events)), 0.06)


def mitral_by_groups(events: px.Events) -> px.ExcursionProcess:
    """The same question, without formulas."""
    groups = px.Groups(events, by="phase")
    w = groups.pooled("w", dist.Normal(math.log(200), 1.0), 0.3, log=True)
    gain = drifts.Constant(groups.pooled("gain", 0.0, 0.3, log=True))
    leak = drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(250), 0.5), dist.Normal(0.15, 0.1))
    kick = drifts.History(w, dist.LogNormal(math.log(0.004), 0.5))
    drift = leak + kick + drifts.Product(gain, _drive(events))
    return px.ExcursionProcess(drift, 0.06, groups=groups)


def hippocampus(events: px.Events) -> px.ExcursionProcess:
    """Do the kick and the bias of four place cells differ between running and rest?"""
    kick = drifts.History(dist.Normal(-10.0, 20.0), dist.LogNormal(math.log(0.03), 0.7))
    leak = drifts.OrnsteinUhlenbeck(40.0) + drifts.Constant(dist.Normal(10.0, 6.0))
    return px.ExcursionProcess(leak + kick, 0.12)


def dosed_cells(count: int) -> pd.DataFrame:
    """120 intervals at each of two doses. The dose adds 20% to the kick; cells differ by 15%."""
    rng, trials = np.random.default_rng(0), []
    for cell, offset in enumerate(rng.normal(0.0, 0.15, count)):
        for dose in (0, 1):
            kick = drifts.History(80 * 1.2**dose * math.exp(offset), 0.0034)
            drift = drifts.OrnsteinUhlenbeck(400.0, 0.025) + kick
            times = px.simulate(drift, 0.05, num_events=121, seed=rng).events.trials[0].times
            trials.append(pd.DataFrame({"trial": dose, "cell": cell, "dose": dose, "time": times}))
    return pd.concat(trials)


def commands(data: Path, folder: Path) -> dict[str, list[object]]:
    def fit(name: str, table: pd.DataFrame, *formulas: str) -> list[object]:
        table.to_csv(folder / f"{name}.csv", index=False)
        model: object = "history"
        if name in globals():
            model = folder / f"{name}_model.py"
            model.write_text(f"from benchmarks.hierarchies import {name} as model\n")
        options = [word for formula in formulas for word in ("--formula", formula)]
        return ["fit", folder / f"{name}.csv", "--unit", "s", "--model", model, *options]

    spikes = pd.read_csv(data / "mitral_spikes.csv").query("time < 1 and not 4 < trial < 97")
    spikes["phase"] = np.where(spikes.trial < 50, "early", "late")
    stimulus = ["--stimulus", data / "mitral_stimulus.csv"]
    units = pd.read_csv(data / "hippocampus_spikes.csv").rename(columns={"mark": "cell"})
    units = units.query("cell in (15, 20, 30, 31) and not 900 <= time <= 1000")
    units = units.assign(trial=(units.time > 1000) * 1, rest=(units.time > 1000) * 1)
    units = units.groupby(["cell", "trial"]).head(201)
    cells, by_cell = dosed_cells(100), "w ~ 1 + dose + (1|cell)"
    by_rest = (f"{name} ~ rest + (1|cell)" for name in ("w", "bias"))
    return {
        "history_200": fit("cut", pd.read_csv(data / "grasshopper1_spikes.csv").head(200)),
        "cells_16_pooled": fit("pooled", cells.query("cell < 16")),
        "cells_16": fit("cells_16", cells.query("cell < 16"), by_cell),
        "cells_100": fit("cells_100", cells, by_cell),
        "mitral": fit("mitral", spikes, "w ~ phase", "gain_bias ~ phase") + stimulus,
        "mitral_by_groups": fit("mitral_by_groups", spikes) + stimulus,
        "hippocampus": fit("hippocampus", units, *by_rest),
    }


def _outcome(out: Path) -> str:
    fit = px.load_fit(out)
    if fit.sampler != "nuts":
        return fit.sampler
    draws = fit.posterior
    r_hat = float(az.rhat(draws).max().to_dataarray().max())
    bulk, tail = (az.ess(draws, method=one).min().to_dataarray().min() for one in ("bulk", "tail"))
    return f"R-hat {r_hat:.3f}, ESS {float(bulk):.0f} (tail {float(tail):.0f})"


def main(data: Path, names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), dict[str, float]()
        rows = commands(data, folder)
        # So that no row pays for compiling the kernels.
        for row in ("history_200", "mitral"):
            cpu_seconds(ROOT, [*rows[row], "--sampler", "map"], folder / f"warm_{row}")
        print("| row | s | against | s | ratio | outcome |\n" + "|---" * 6 + "|")
        for row in names or BASES:
            for one in (one for one in (BASES[row], row) if one not in seconds):
                seconds[one] = cpu_seconds(ROOT, rows[one], folder / one)
            own, base = seconds[row], seconds[BASES[row]]
            cells = row, f"{own:.0f}", BASES[row], f"{base:.0f}", f"{own / base:.1f}"
            print("", *cells, _outcome(folder / row), "", sep=" | ", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
