"""Simulation-based calibration of delta, w and eta.

The drift is -x + w exp(-lag / eta), where the lag is the age, or the time since the last pulse of
a Poisson input of rate 0.5. Each run draws its truth from the priors and simulates 300 intervals.

    python inference/calibration.py [history] [exogenous] [history_svi] [--quick] [--workers N]
"""

import numpy as np
import pyro.distributions as dist
from common import keep, parser_for, run_options, stop_if_failed

import pyro_excursions as px

NUTS = {
    "sampler": "nuts",
    "method": "grid",
    "chains": 1,
    "warmup": 25,
    "draws": 99,
    "target_accept": 0.8,
}
STUDIES = {
    "history": ("history", NUTS),
    "exogenous": ("exogenous", NUTS | {"target_accept": 0.7}),
    "history_svi": ("history", {"sampler": "svi", "method": "importance"}),
}


def drift(kind, w, eta):
    kernel = px.drifts.History if kind == "history" else px.drifts.Pulses
    return px.drifts.OrnsteinUhlenbeck(1.0) + kernel(w, eta)


def model(kind):
    w = dist.LogNormal(np.log(2), 0.5)
    # Longer pulses would pile up, and hold the path above 0 for very long intervals.
    eta = dist.LogNormal(0.0, 0.4) if kind == "history" else dist.LogNormal(np.log(0.5), 0.3)
    return px.ExcursionProcess(drift(kind, w, eta), dist.LogNormal(np.log(0.5), 0.2))


def simulator(kind):
    def simulate(size, seed, w, eta, delta):
        rng = np.random.default_rng(seed)
        pulses = (
            px.Signal(rng.exponential(2.0, 10 * size).cumsum()) if kind == "exogenous" else None
        )
        return px.simulate(
            drift(kind, w, eta), delta, num_events=size + 1, stimulus=pulses, seed=rng
        )

    return simulate


def main():
    parser = parser_for(__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    options = parser.parse_args()
    for name in options.studies:
        kind, settings = STUDIES[name]
        if options.quick:
            settings = settings | {"warmup": 10, "draws": 20, "steps": 20}
        study = px.studies.calibrate(
            model(kind),
            40 if options.quick else 300,
            simulate=simulator(kind),
            runs=2 if options.quick else 200,
            fit_options=settings,
            **run_options(options, f"calibration_{name}"),
        )
        table = study.calibration()
        by_parameter = study.table.groupby("parameter")
        table["median_ess"] = table.parameter.map(by_parameter.ess.median())
        table["divergences"] = table.parameter.map(by_parameter.divergences.sum())
        print(name, table.round(3).to_string(index=False), sep="\n")
        keep(options, f"calibration_{name}", table, study.plot_ranks())
        stop_if_failed(study.table)


if __name__ == "__main__":
    main()
