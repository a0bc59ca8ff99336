"""A leaky path, pushed by a kernel that each event restarts.

    pyro-excursions fit spikes.csv --out result --model models/history.py

Priors are in the file's time unit. Drifts scale as 1 / sqrt(time), and delta as sqrt(time).
"""

import math

import pyro.distributions as dist

import pyro_excursions as px


def model(events):
    typical = events.mean_interval
    root = math.sqrt(typical)
    drift = (
        px.drifts.OrnsteinUhlenbeck(theta=dist.LogNormal(math.log(4 / typical), 0.5))
        + px.drifts.Constant(bias=dist.Normal(0.0, 2 / root))
        + px.drifts.History(
            w=dist.LogNormal(math.log(6 / root), 0.7),
            eta=dist.LogNormal(math.log(0.3 * typical), 0.5),
        )
    )
    return px.ExcursionProcess(drift, delta=dist.LogNormal(math.log(0.5 * root), 0.3))
