"""Repeated trials of one stimulus that nobody recorded: a free curve of time stands in for it.

    pyro-excursions fit spikes.csv --out result --model models/unseen_input.py

`px.checks.recovered_stimulus(fit).input` is then the estimate. Each trial's clock starts at 0.
"""

import math

import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts

KNOTS_AN_INTERVAL = 4


def model(events):
    typical = events.mean_interval
    root = math.sqrt(typical)
    duration = max(trial.times[-1] for trial in events.trials if trial.times.size)
    # A free input can undo any leak, so the spikes hardly fix its time. A membrane's is assumed.
    leak = drifts.OrnsteinUhlenbeck(3 / typical) + drifts.Constant(dist.Normal(0.0, 5 / root))
    refractory = drifts.History(
        dist.LogNormal(math.log(20 / root), 0.7), dist.LogNormal(math.log(0.2 * typical), 0.5)
    )
    heights = torch.zeros(round(KNOTS_AN_INTERVAL * duration / typical) + 4)
    unseen = drifts.Trend(dist.Normal(heights, 8 / root), (0.0, duration))
    return px.ExcursionProcess(
        leak + refractory + unseen,
        dist.LogNormal(math.log(0.6 * root), 0.5),
        outliers=px.Outliers(dist.Beta(2.0, 200.0), typical),
    )
