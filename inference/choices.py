"""Simulation-based calibration of the model `angle`, under wide priors.

Each run draws its truth from the priors, and simulates 200 choices with a deadline of 3 s. The
sampler is the default one, with one short chain.

    python inference/choices.py [--quick] [--workers N]
"""

import numpy as np
import pandas as pd
import pyro.distributions as dist
from common import calibrated, parser_for, run_options

import pyro_excursions as px

PRIORS = {
    "v": dist.Normal(0.0, 2.0),
    "a": dist.LogNormal(0.2, 0.5),
    "z": dist.Beta(3.0, 3.0),
    "t": dist.LogNormal(np.log(0.3), 0.5),
    "theta": dist.Uniform(-0.1, 1.2),
    "p_outlier": 0.0,
}
ROWS = pd.DataFrame({"rt": 1.0, "response": [1, -1] * 100, "deadline": 3.0})


def main():
    options = parser_for(__doc__).parse_args()
    study = px.studies.calibrate(
        px.Model("angle", PRIORS),
        len(ROWS),
        like=ROWS,
        runs=2 if options.quick else 60,
        fit_options={"chains": 1}
        | ({"warmup": 10, "draws": 20} if options.quick else {"draws": 120}),
        **run_options(options, "calibration_angle"),
    )
    calibrated(options, "calibration_angle", study)


if __name__ == "__main__":
    main()
