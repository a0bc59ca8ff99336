"""How well the times of sign changes give the coefficient w of a history or an input.

The paper's settings: the drift is -x + w exp(-(t - S) / eta), where S is the last sign change
(eta = 2) or the last of 100 pulses uniform on (0, 40) (eta = 1), with a step of 0.05 up to T = 50.
The signs are hidden, and w is the only unknown.

    python inference/coefficients.py [--quick] [--workers N]
"""

import numpy as np
import pyro.distributions as dist
from common import keep, parser_for, run_options, stop_if_failed
from matplotlib.figure import Figure

import pyro_excursions as px
from pyro_excursions import studies

VALUES = (0.5, 1.0, 2.0)
# Mean squared errors in the paper's table, for each of VALUES.
PAPER = {
    ("history", "excursion"): (0.099, 0.067, 0.903),
    ("history", "bridge"): (0.247, 0.999, 3.996),
    ("input", "excursion"): (0.148, 0.069, 1.301),
    ("input", "bridge"): (0.248, 0.997, 3.786),
}
GIVEN = "w >= 0 by a HalfNormal(2) prior; the estimate is the posterior mode of log w"


def process(kind, w, estimator="excursion"):
    push = px.drifts.History(w, 2.0) if kind == "history" else px.drifts.Pulses(w, 1.0)
    return px.SignChangeProcess(px.drifts.OrnsteinUhlenbeck(1.0) + push, 0.05, estimator=estimator)


def job(seed, kind, w, estimator):
    rng = np.random.default_rng([seed, 1])
    pulses = px.Signal(np.sort(rng.uniform(0, 40, 100))) if kind == "input" else None
    events, _ = process(kind, w).simulate_with_path(50.0, seed=seed, stimulus=pulses, signs=False)
    model = process(kind, dist.HalfNormal(2.0), estimator)
    fit = px.fit(events, model, sampler="map", checks=False, progress=False)
    estimate = fit.posterior["w"].item()
    return {"events": len(events), "estimate": estimate, "squared_error": (estimate - w) ** 2}


def summarise(runs):
    errors = runs.groupby(["kind", "estimator", "w"]).squared_error
    table = errors.agg(runs="count", mean_squared_error="mean", standard_error="sem").reset_index()
    table["paper"] = [PAPER[r.kind, r.estimator][VALUES.index(r.w)] for r in table.itertuples()]
    table["given"] = GIVEN
    return table


def plot(runs):
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for ax, (kind, rows) in zip(
        figure.subplots(1, 2, sharey=True), runs.groupby("kind"), strict=True
    ):
        for shift, estimator in ((-0.05, "excursion"), (0.05, "bridge")):
            own = rows[rows.estimator == estimator]
            ax.plot(own.w + shift, own.estimate, ".", alpha=0.5, label=estimator)
        ax.axline((0, 0), slope=1, color="0.4", linewidth=1, label="truth")
        ax.set(title=kind, xlabel="true w", ylabel="estimate", xticks=VALUES)
    figure.axes[0].legend()
    return figure


def main():
    options = parser_for(__doc__).parse_args()
    runs = studies.run(
        job,
        {"kind": ["history", "input"], "w": VALUES, "estimator": ["excursion", "bridge"]},
        runs=1 if options.quick else 40,
        paired=["estimator"],
        **run_options(options, "coefficients"),
    )
    stop_if_failed(runs)
    table, figure = summarise(runs), plot(runs)
    print(table.drop(columns="given").round(3).to_string(index=False))
    print(table.groupby("estimator")[["mean_squared_error", "paper"]].mean().round(3))
    keep(options, "coefficients", table, figure)


if __name__ == "__main__":
    main()
