"""Studies as a user of the first release wrote them.

With commit 10f0607 installed, under Python 3.11, `python tests/studies/released_studies.py FOLDER`
made the folders in tests/data/studies.
"""

import sys
from pathlib import Path

import numpy as np
import pyro.distributions as dist

import pyro_excursions as px

SPREAD = 2.0
LEAK = px.drifts.OrnsteinUhlenbeck(2.0)
QUICK = {"sampler": "map", "method": "grid"}


def job(seed, size):
    return {"mean": np.mean([SPREAD * x for x in np.random.default_rng(seed).normal(size=size)])}


def simulate(size, seed, delta):
    return px.simulate(LEAK, delta, num_events=size, seed=seed)


def plain(folder, job=job):
    return px.studies.run(job, {"size": [5]}, runs=2, folder=folder, workers=1, progress=False)


def recovery(folder, fit_options=QUICK):
    model = px.ExcursionProcess(LEAK, dist.LogNormal(0.0, 0.5))
    options = {"fit_options": fit_options, "folder": folder, "workers": 1, "progress": False}
    return px.studies.recover(simulate, model, {"delta": [0.5]}, 30, runs=1, **options).table


def each(folder):
    times = np.arange(30) ** 1.25 // 0.25
    recordings = {"array": times, "events": px.Events([px.Trial(times)])}
    options = {"fit_options": QUICK, "folder": folder, "workers": 1, "progress": False}
    return px.studies.fit_each(recordings, "ou", **options)


if __name__ == "__main__":
    for study in (plain, recovery, each):
        study(Path(sys.argv[1]) / study.__name__)
