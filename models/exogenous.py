"""A leaky path, pushed by the events of another train.

    pyro-excursions fit spikes.csv --stimulus pulses.csv --out result --model models/exogenous.py

`pulses.csv` has a `time` column alone. A positive w speeds the rise and delays the return.
"""

import math

import pyro.distributions as dist

import pyro_excursions as px


def model(events):
    typical = events.mean_interval
    root = math.sqrt(typical)
    leak = px.drifts.OrnsteinUhlenbeck(theta=dist.LogNormal(math.log(2 / typical), 0.7))
    pulses = px.drifts.Pulses(
        w=dist.Normal(0.0, 4 / root), eta=dist.LogNormal(math.log(0.5 * typical), 0.7)
    )
    return px.ExcursionProcess(leak + pulses, delta=dist.LogNormal(math.log(0.4 * root), 0.5))
