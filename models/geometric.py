"""Returns of a positive quantity to 1, each after it has risen by 20%. Its noise grows with it.

    dX = rate X (1 - X) dt + sigma X dW

    pyro-excursions fit FILE --out DIR --model models/geometric.py

For returns to a curve, pass a function of time as `reference`, and `delta` in place of `level`.
"""

import math

import pyro.distributions as dist

import pyro_excursions as px


def growth(x, now, rate):
    return rate * x * (1 - x)


def noise(x, now, sigma):
    return sigma * x


def model(events):
    # Your own priors are in the file's time unit. These follow its mean interval.
    wait = events.mean_interval
    return px.DiffusionProcess(
        px.drifts.Custom(growth, rate=dist.LogNormal(math.log(2 / wait), 1.0)),
        sigma=px.drifts.Custom(noise, sigma=dist.LogNormal(math.log(0.5 / math.sqrt(wait)), 0.7)),
        reference=1.0,
        level=1.2,
        support=(0, math.inf),
    )
