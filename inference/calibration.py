"""Simulation-based calibration of theta, delta, w and eta, under wide priors.

The drift is -theta x + w exp(-lag / eta), where the lag is the age, or the time since the last
pulse of a Poisson input of rate 0.5. Each run draws its truth from the priors, and simulates 150
intervals. The sampler is the default one, with one short chain, or else SVI.

    python inference/calibration.py [NAME ...] [--quick] [--workers N]
"""

import numpy as np
import pyro.distributions as dist
from common import calibrated, parser_for, run_options

import pyro_excursions as px

EXACT, APPROXIMATE = {"chains": 1, "draws": 120}, {"sampler": "svi"}
STUDIES = {
    "history": ("history", EXACT),
    "exogenous": ("exogenous", EXACT),
    "history_svi": ("history", APPROXIMATE),
    "exogenous_svi": ("exogenous", APPROXIMATE),
}


def drift(kind, theta, w, eta):
    kernel = px.drifts.History if kind == "history" else px.drifts.Pulses
    return px.drifts.OrnsteinUhlenbeck(theta) + kernel(w, eta)


def model(kind):
    """Each positive parameter's central 95% spans a factor of 7 to 16. The push has either sign."""
    theta, eta = dist.LogNormal(0.0, 0.7), dist.LogNormal(np.log(0.7), 0.7)
    wide = drift(kind, theta, dist.Normal(1.0, 2.0), eta)
    return px.ExcursionProcess(wide, dist.LogNormal(np.log(0.5), 0.5))


def simulator(kind):
    def simulate(size, seed, theta, w, eta, delta):
        rng = np.random.default_rng(seed)
        pulses = (
            px.Signal(rng.exponential(2.0, 10 * size).cumsum()) if kind == "exogenous" else None
        )
        return px.simulate(
            drift(kind, theta, w, eta), delta, num_events=size + 1, stimulus=pulses, seed=rng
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
            40 if options.quick else 150,
            simulate=simulator(kind),
            runs=2 if options.quick else 60,
            fit_options=settings,
            **run_options(options, f"calibration_{name}"),
        )
        calibrated(options, f"calibration_{name}", study)


if __name__ == "__main__":
    main()
