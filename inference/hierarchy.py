"""Simulation-based calibration of `history` with `w ~ 1 + dose + (1|cell)`, under wide priors.

Each run draws its truth from the priors, and simulates 40 intervals of each of six cells at each of
two doses. The sampler is the default one, with one short chain.

    python inference/hierarchy.py [--quick] [--workers N]
"""

import numpy as np
import pyro.distributions as dist
from common import calibrated, parser_for, run_options

import pyro_excursions as px

CELLS, INTERVALS = 6, 40
PRIORS = {"w_dose": dist.Normal(0.0, 0.5), "w_1|cell_sigma": dist.HalfNormal(0.5)}


def design():
    """Its events only set the unit of time, to which the built-in priors are scaled."""
    times = np.arange(INTERVALS + 1.0)
    rows = [{"cell": cell, "dose": dose} for cell in range(CELLS) for dose in (0, 1)]
    return px.Events([px.Trial(times, covariates=row) for row in rows])


def main():
    options = parser_for(__doc__).parse_args()
    length = {"warmup": 10, "draws": 20} if options.quick else {"draws": 120}
    study = px.studies.calibrate(
        px.Model("history", PRIORS, "w ~ 1 + dose + (1|cell)"),
        INTERVALS,
        like=design(),
        runs=2 if options.quick else 60,
        fit_options={"chains": 1} | length,
        **run_options(options, "calibration_hierarchy"),
    )
    calibrated(options, "calibration_hierarchy", study)


if __name__ == "__main__":
    main()
