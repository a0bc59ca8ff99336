"""How well the sign changes of a diffusion in several dimensions give its drift.

The paper's settings: a step of 0.01 up to T = 10. Its text has the Ornstein-Uhlenbeck drift -x and
its code -4x, so both are run. The score is the squared error of the estimated drift along the true
path, relative to that of a drift of zero.

    python inference/drift_recovery.py [--quick] [--workers N]
"""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from common import keep, parser_for, run_options, stop_if_failed
from matplotlib.figure import Figure

import pyro_excursions as px
from pyro_excursions import studies
from pyro_excursions.drifts.fields import Coordinatewise, Linear, Network, SharedSpline

STEP = 0.01
# Each case's number of axes and true drift.
CASES = {
    "tanh": (10, Coordinatewise(px.drifts.Tanh())),
    "cubic": (10, Coordinatewise(px.drifts.Polynomial([0, 0, 0, -1]))),
    "circle": (2, Linear([[-1, -1], [5, -1]])),
    "ou": (5, Coordinatewise(px.drifts.OrnsteinUhlenbeck(1.0))),
    "ou4": (5, Coordinatewise(px.drifts.OrnsteinUhlenbeck(4.0))),
}
# Means of the authors' stored results, for their network at T = 10.
PAPER = {"tanh": 6.4, "cubic": 1.5, "circle": 1.2, "ou4": 0.45}
GIVEN = {
    "spline": "no signs; one function shared by all axes; a smooth prior of mean 0",
    "linear": "signs; linearity; a Normal prior of mean 0",
    "network": "signs; 16 tanh units in one layer; a Normal prior of mean 0",
    "network+leak": "the same, plus -theta x on every axis, with one learned theta > 0",
}


def rate_of(events):
    """A rate of return that the events suggest. It sets the scale of every prior."""
    [trial] = events.trials
    gaps = np.concatenate([np.diff(trial.times[trial.marks == m]) for m in events.mark_names])
    return 1.5 * gaps.sum() / (gaps**2).sum()


def prior_field(family, axes, rate):
    length = math.sqrt(2 / rate)
    if family == "spline":
        return SharedSpline(1.5 * length, scale=2 * rate)
    if family == "linear":
        return Linear(dist.Normal(torch.zeros(axes, axes), 3 * rate))
    network = Network(axes, width=16, scale=rate * length, length=length)
    if family == "network":
        return network
    return network + Coordinatewise(
        px.drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(rate), 1.0))
    )


def job(seed, case, duration, family, estimator):
    axes, field = CASES[case]
    truth = px.MultivariateProcess(field, step=STEP, marks=range(axes))
    events, path = truth.simulate_with_path(duration, seed=seed, signs=family != "spline")
    prior = prior_field(family, axes, rate_of(events))
    model = px.MultivariateProcess(prior, step=STEP, marks=range(axes), estimator=estimator)
    sampler = "svi" if (family, estimator) == ("linear", "excursion") else "map"
    options = {"sampler": sampler, "steps": 4000 if sampler == "svi" else 200, "draws": 200}
    fit = px.fit(events, model, checks=False, progress=False, **options)
    x = torch.as_tensor(path.values)
    draws = fit.processes(200 if sampler == "svi" else 1)
    error = sum(process.field(x) for process in draws) / len(draws) - field(x)
    score = float(error.square().sum() / field(x).square().sum())
    return {"events": len(events), "sampler": sampler, "error": score}


def cells(duration, pairs):
    return [
        {"case": case, "duration": duration, "family": family, "estimator": estimator}
        for case, family in pairs
        for estimator in (("excursion",) if family == "network+leak" else ("excursion", "bridge"))
    ]


def summarise(runs):
    groups = runs.groupby(["family", "duration", "case", "estimator", "sampler"])
    table = groups.error.agg(runs="count", median="median", mean="mean", worst="max")
    table = table.assign(runs_with_warnings=groups.warnings.count()).reset_index()
    table["paper"] = table.case.map(PAPER).where(table.duration == 10)
    table["given"] = table.family.map(GIVEN).where(table.estimator == "excursion")
    return table


def plot(runs):
    panels = list(runs.groupby([runs.family.str.startswith("network"), "duration"]))
    figure = Figure(figsize=(2.9 * len(panels), 3.8), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, ((network, duration), rows) in zip(axes, panels, strict=True):
        names = list(rows.case.unique())
        kinds = rows.estimator.mask(rows.family == "network+leak", "with a leak")
        for shift, kind in ((-0.22, "excursion"), (0.22, "bridge"), (0, "with a leak")):
            own = rows[kinds == kind]
            ax.plot(
                [names.index(case) + shift for case in own.case],
                own.error,
                ".",
                alpha=0.6,
                label=kind,
            )
        if duration == 10:
            paper = [PAPER.get(name, np.nan) for name in names]
            ax.plot(paper, "k_", markersize=22, label="paper (mean)")
        ax.axhline(1, color="0.7", linewidth=1)
        ax.set_xticks(range(len(names)), names)
        title = f"{'network' if network else 'spline or linear'}, T = {duration:g}"
        ax.set(title=title, yscale="log", xlim=(-0.6, len(names) - 0.4))
    axes[0].set_ylabel("relative squared error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main():
    options = parser_for(__doc__).parse_args()
    structured = [(case, "linear" if case == "circle" else "spline") for case in CASES]
    networks = [(case, family) for case in CASES for family in ("network", "network+leak")]
    plans = [
        (cells(10, structured + networks), 10),
        (cells(100, [("circle", "linear"), *networks]), 3),
    ]
    if options.quick:
        plans = [(cells(4, [("ou4", "spline"), ("circle", "network")]), 1)]
    execution = run_options(options, "drift_recovery")
    runs = pd.concat(
        [
            studies.run(job, grid, runs=count, paired=["family", "estimator"], **execution)
            for grid, count in plans
        ],
        ignore_index=True,
    )
    stop_if_failed(runs)
    table, figure = summarise(runs), plot(runs)
    print(table.drop(columns="given").round(3).to_string(index=False))
    keep(options, "drift_recovery", table, figure)


if __name__ == "__main__":
    main()
